"""The tables [sampling.ffs], [sampling.branched-growth] and [sampling.rosenbluth]."""

from enum import IntEnum
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from openmm_rare._errors import InputError
from openmm_rare._systems.physics import Physics

_Whole = Annotated[int, Field(ge=1, le=1_000_000)]
_Share = Annotated[float, Field(gt=0, le=1_000_000)]


class FfsStreamId(IntEnum):
    """Keeps the random streams of a run apart."""

    FLUX = 0
    TRIAL = 1
    CHOICE = 2
    SAMPLE = 3
    PILOT = 4


class FfsSettings(BaseModel):
    """The options of direct FFS."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    trials: Literal["auto"] | _Share | list[_Share] = "auto"
    points: Literal["auto"] | _Whole = "auto"
    store_every: Literal["auto"] | _Whole = "auto"
    replicas: int | None = Field(None, ge=2, le=100_000)

    def given_trials(self, interfaces: int) -> list[float] | None:
        """Return the user's number of trials for each interface, or None for "auto"."""
        if self.trials == "auto":
            return None
        return list(self.trials) if isinstance(self.trials, list) else [self.trials] * interfaces


class BranchingSettings(FfsSettings):
    """The options of branched growth and the Rosenbluth method, whose points fire whole numbers of trials."""

    trials: Literal["auto"] | _Whole | list[_Whole] = "auto"  # type: ignore[assignment]


def check_trials(settings: FfsSettings, interfaces: tuple[float, ...] | None, physics: Physics) -> None:
    if isinstance(settings.trials, list) and (interfaces is None or len(interfaces) != len(settings.trials)):
        raise InputError(
            "a list needs one entry for each of sampling.interfaces. List both, or give one number.", "trials"
        )
