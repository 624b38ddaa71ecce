"""What one file calls its atoms."""

from collections.abc import Sequence
from typing import NamedTuple


class FileLabels(NamedTuple):
    """The names and numbers in a file, exactly as written there, with one entry for each atom of the system.

    A column that the file lacks is None.
    """

    file: str  # its name, for messages
    names: Sequence[str]
    residue_names: Sequence[str]
    residue_numbers: Sequence[int] | None = None
    insertion_codes: Sequence[str] | None = None  # "" for none
    chains: Sequence[str] | None = None
    segments: Sequence[str] | None = None
    serials: Sequence[int] | None = None
