"""What loading a system has to tell the user."""

from collections.abc import Collection
from dataclasses import dataclass, field

from openmm_rare._errors import InputError


@dataclass
class Remarks:
    """Every difference between the user's files and the system that is run.

    `check` and the report show the notes. The warnings also go into the result.
    """

    may_drop: Collection[str] = ()  # the key system.drop
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        """Add a fact, as a phrase such as "dropped the CMMotionRemover"."""
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        """Add a warning, in whole sentences that end with the remedy."""
        if text not in self.warnings:
            self.warnings.append(text)

    def drop(self, name: str, what: str, why: str) -> None:
        """Note that `what` is left out if system.drop lists `name`, and otherwise raise InputError with `why`."""
        if name.lower() not in {one.lower() for one in self.may_drop}:
            raise InputError(f'{why} To run without it, set system.drop = ["{name}"].')
        self.note(f"dropped {what}")
