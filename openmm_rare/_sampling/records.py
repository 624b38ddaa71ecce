"""The rows that work units record, which are all that the estimates rest on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._paths.context import Outcome


class Phase(IntEnum):
    """The phases of a run. Only production enters the estimates. The numbers are stored in run directories."""

    PREPARATION = 0
    BURN_IN = 1
    PRODUCTION = 2


class RecordKey(NamedTuple):
    """When and by whom a record was made. In preparation `cycle` counts the rounds."""

    phase: Phase
    cycle: int
    replica: int


@dataclass(frozen=True)
class Table:
    """One kind of record. Every table has the columns of `COMMON`: those of the `RecordKey`, and the MD steps."""

    COMMON: ClassVar[list[tuple[str, str]]] = [("phase", "i1"), ("cycle", "i4"), ("replica", "i4"), ("steps", "i8")]

    columns: list[tuple[str, str]]  # names and NumPy types
    codes: Mapping[str, type[IntEnum]] = field(default_factory=dict)  # of the columns that hold codes

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of its own columns."""
        return tuple(name for name, _ in self.columns)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.COMMON + self.columns)

    @property
    def all_codes(self) -> Mapping[str, type[IntEnum]]:
        return {"phase": Phase, **self.codes}


class MoveCode(IntEnum):
    """The kinds of move. The numbers are stored in run directories: only add to them."""

    SHOOT = 0
    REVERSE = 1
    SWAP = 2
    HOP = 3
    ONE_WAY = 4
    CBMC = 5
    JETS = 6
    WIRE_FENCING = 7
    SHIFT = 8
    DIFFUSE = 9
    USER = 10


_SHOTS = {MoveCode.SHOOT, MoveCode.ONE_WAY, MoveCode.CBMC, MoveCode.JETS, MoveCode.WIRE_FENCING, MoveCode.USER}
_IS_SHOT = np.array([code in _SHOTS for code in MoveCode])

# The last three columns describe the ensemble's path after the move: its length, its highest order parameter, and
# the code of the state where it ends. In preparation `ensemble` is -1.
MOVES = Table(
    [("ensemble", "i2"), ("move", "i1"), ("outcome", "i1"), ("frames", "i4"), ("peak", "f8"), ("end", "i1")],
    {"move": MoveCode, "outcome": Outcome},
)


INSIDE = -2  # in the column `ensemble`: within the reactant, or within the overall state A
NO_ENSEMBLE = -1  # in the column `ensemble`: in preparation


def is_shot(moves: Array) -> Array:
    """Return whether each row's move is one that makes an ensemble's new paths."""
    return _IS_SHOT[moves["move"]]


def in_production(records: Array, first_cycle: int = 0) -> Array:
    """Return the records of production, from `first_cycle` on."""
    return records[(records["phase"] == Phase.PRODUCTION) & (records["cycle"] >= first_cycle)]
