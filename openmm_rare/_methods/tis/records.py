"""The record of every move, and the running sums that the estimates need."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from openmm_rare._analysis.blocks import NamedSums
from openmm_rare._model.arrays import Array
from openmm_rare._model.gauge import REACTANT
from openmm_rare._paths.toolkit import Outcome
from openmm_rare._sampling.contract import Phase, Table


class Move(IntEnum):
    """The numbers are stored in run directories: only add to them."""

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


# The last three columns describe the ensemble's path after the move: its length, its highest order parameter, and
# the code of the state where it ends. In preparation `ensemble` is -1 and `cycle` counts the rounds of climbing.
MOVES = Table(
    [("ensemble", "i2"), ("move", "i1"), ("outcome", "i1"), ("frames", "i4"), ("peak", "f8"), ("end", "i1")],
    {"move": Move, "outcome": Outcome},
)
INSIDE = -2  # in the column `ensemble`: within the reactant, or within the overall state A
UNIT = 2**20  # weights are summed as whole multiples of 1 / UNIT, so that their order does not matter


def is_shot(moves: Array) -> Array:
    return (moves["move"] == Move.SHOOT) | ((moves["move"] >= Move.ONE_WAY) & (moves["move"] <= Move.WIRE_FENCING))


def is_reactive(rows: Array, products: int) -> Array:
    return (rows["end"] > REACTANT) & (rows["end"] <= REACTANT + products)


def reaches(rows: Array, products: int) -> Array:
    """The highest interface that each row's path has crossed: all of them if it ends in a product."""
    return np.where(is_reactive(rows, products), np.inf, rows["peak"])


@dataclass(frozen=True)
class Counts:
    """Sums with axes (replica, block). Those over paths have a third axis, the ensemble."""

    flux_frames: Array
    crossings: Array
    shots: Array
    successes: Array  # of the paths in `tried`, those that reach the next interface
    accepted: Array
    steps: Array
    frames: Array
    arrivals: Array  # reactive paths; the third axis is the product
    tried: Array  # the paths that reach the interface
    others: Mapping[str, Array] = field(default_factory=dict)


class PhaseSums:
    """`targets` are what a path of each ensemble has to reach."""

    _SINGLE = ("flux_frames", "crossings")
    _PER_ENSEMBLE = ("shots", "successes", "accepted", "steps", "frames", "tried")

    def __init__(self, targets: tuple[float, ...], products: int) -> None:
        self._targets, self._products = np.array(targets), products
        widths: dict[str, int | None] = dict.fromkeys(self._SINGLE) | dict.fromkeys(self._PER_ENSEMBLE, len(targets))
        self.sums = NamedSums(widths | {"arrivals": products} | self._other_widths())
        self.steps = 0
        self.outcomes = np.zeros(len(Outcome), dtype=np.int64)
        self.highest_inside, self.lowest_outside = -math.inf, math.inf  # order parameters at the reactant's boundary
        self.longest_stride = 0.0

    def _other_widths(self) -> dict[str, int | None]:
        return dict.fromkeys(("exits", "corrected", "improved"))

    def add(self, table: str, records: Array) -> None:
        self.steps += int(records["steps"].sum())
        if table == "flux":
            self.sums.add(records, "flux_frames", 0, records["frames"])
            self.sums.add(records, "crossings", 0, records["crossings"])
        elif table == "surface":
            for name, scale in (("exits", 1), ("corrected", 1), ("improved", UNIT)):
                self.sums.add(records, name, 0, np.rint(scale * records[name]))
            self.highest_inside = max(self.highest_inside, float(records["inside"].max()))
            self.lowest_outside = min(self.lowest_outside, float(records["outside"].min()))
            self.longest_stride = max(self.longest_stride, float(records["stride"].max()))
        elif table == "moves":
            self._add_paths(self._add_moves(records))

    def _add_moves(self, moves: Array) -> Array:
        """Returns the shots."""
        self.outcomes += np.bincount(moves["outcome"], minlength=len(Outcome))
        shots = moves[is_shot(moves) & (moves["ensemble"] >= 0)]
        summed = {"shots": 1, "accepted": shots["outcome"] == Outcome.ACCEPTED, "steps": shots["steps"]}
        for name, values in (summed | {"frames": shots["frames"]}).items():
            self.sums.add(shots, name, shots["ensemble"], values)
        return shots

    def _add_paths(self, shots: Array) -> None:
        self.sums.add(shots, "tried", shots["ensemble"])
        success = reaches(shots, self._products) >= self._targets[shots["ensemble"]]
        self.sums.add(shots, "successes", shots["ensemble"], success)
        reactive = shots[is_reactive(shots, self._products) & (shots["ensemble"] == len(self._targets) - 1)]
        self.sums.add(reactive, "arrivals", reactive["end"] - REACTANT - 1)

    def since(self, cycle: int) -> Counts:
        sums = self.sums.since(cycle)
        return Counts(
            **{name: sums.pop(name) for name in (*self._SINGLE, *self._PER_ENSEMBLE, "arrivals")}, others=sums
        )

    def kept(self) -> Counts:
        return self.since(self.sums.blocks.first_kept_cycle)


class TisTally:
    def __init__(self, products: int, kind: type[PhaseSums] = PhaseSums) -> None:
        self._products, self._kind = products, kind
        self._phases: dict[Phase, PhaseSums] = {}
        self.not_finite = 0

    def add(self, plan: Any, table: str, records: Array) -> None:
        if "not_finite" in (columns := records.dtype.names or ()):
            self.not_finite += int(np.count_nonzero(records["not_finite"]))
        elif "outcome" in columns:
            self.not_finite += int(np.count_nonzero(records["outcome"] == Outcome.NOT_FINITE))
        for phase in (Phase.BURN_IN, Phase.PRODUCTION):
            if table != "frames" and len(rows := records[records["phase"] == phase]):
                self.sums(phase, plan).add(table, rows)

    def sums(self, phase: Phase, plan: Any) -> PhaseSums:
        if phase not in self._phases:
            self._phases[phase] = self._kind(plan.targets, self._products)
        return self._phases[phase]
