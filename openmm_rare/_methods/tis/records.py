"""The record of every move, and the running sums that the estimates need."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from openmm_rare._analysis.blocks import BlockSums
from openmm_rare._methods.base import Phase, Table
from openmm_rare._model.arrays import Array
from openmm_rare._model.gauge import REACTANT
from openmm_rare._paths.toolkit import Outcome


class Move(IntEnum):
    """The numbers are stored in run directories: only add to them."""

    SHOOT = 0
    REVERSE = 1
    SWAP = 2
    HOP = 3


# The last three columns describe the ensemble's path after the move: its length, its highest order parameter, and
# the code of the state where it ends. In preparation `ensemble` is -1 and `cycle` counts the rounds of climbing.
MOVES = Table(
    [("ensemble", "i2"), ("move", "i1"), ("outcome", "i1"), ("frames", "i4"), ("peak", "f8"), ("end", "i1")],
    {"move": Move, "outcome": Outcome},
)


def reaches(moves: Array, products: int) -> Array:
    """The highest interface that each row's path has crossed: all of them if it ends in a product."""
    return np.where((moves["end"] > REACTANT) & (moves["end"] <= REACTANT + products), np.inf, moves["peak"])


@dataclass(frozen=True)
class Counts:
    """Sums with axes (replica, block). Those over shots have a third axis, the ensemble."""

    flux_frames: Array
    crossings: Array
    shots: Array
    successes: Array  # paths that reach the next interface
    accepted: Array
    steps: Array
    frames: Array
    arrivals: Array  # the last ensemble's reactive paths; the third axis is the product


class PhaseSums:
    _PER_ENSEMBLE = 5

    def __init__(self, interfaces: tuple[float, ...], products: int) -> None:
        self._targets = np.array([*interfaces[1:], np.inf])
        self._products = products
        self.blocks = BlockSums(2 + self._PER_ENSEMBLE * len(interfaces) + products)
        self.steps = 0
        self.capped = 0

    def add(self, table: str, records: Array) -> None:
        self.steps += int(records["steps"].sum())
        if table == "flux":
            self.blocks.add(records, 0, records["frames"])
            self.blocks.add(records, 1, records["crossings"])
            return
        self.capped += int(np.count_nonzero(records["outcome"] == Outcome.CAPPED))
        shots, ensembles = records[records["move"] == Move.SHOOT], len(self._targets)
        ensemble = shots["ensemble"].astype(np.intp)
        success = reaches(shots, self._products) >= self._targets[ensemble]
        summed = (1, success, shots["outcome"] == Outcome.ACCEPTED, shots["steps"], shots["frames"])
        for kind, values in enumerate(summed):
            self.blocks.add(shots, 2 + kind * ensembles + ensemble, values)
        reactive = shots[success & (ensemble == ensembles - 1)]
        self.blocks.add(reactive, 2 + self._PER_ENSEMBLE * ensembles + reactive["end"].astype(np.intp) - REACTANT - 1)

    def since(self, cycle: int) -> Counts:
        sums = self.blocks.since(cycle)
        edges = len(self._targets) * np.arange(1, self._PER_ENSEMBLE + 1)
        return Counts(sums[..., 0], sums[..., 1], *np.split(sums[..., 2:], edges, axis=2))

    def kept(self) -> Counts:
        return self.since(self.blocks.first_kept_cycle)


class TisTally:
    def __init__(self, products: int) -> None:
        self._products = products
        self._phases: dict[Phase, PhaseSums] = {}
        self.not_finite = 0

    def add(self, plan: Any, table: str, records: Array) -> None:
        failed = records["not_finite"] if table == "flux" else records["outcome"] == Outcome.NOT_FINITE
        self.not_finite += int(np.count_nonzero(failed))
        for phase in (Phase.BURN_IN, Phase.PRODUCTION):
            if len(rows := records[records["phase"] == phase]):
                self.sums(phase, plan.interfaces).add(table, rows)

    def sums(self, phase: Phase, interfaces: tuple[float, ...]) -> PhaseSums:
        if phase not in self._phases:
            self._phases[phase] = PhaseSums(interfaces, self._products)
        return self._phases[phase]
