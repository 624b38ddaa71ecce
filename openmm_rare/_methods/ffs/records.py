"""What a finished tree leaves in the records, and the running sums that the estimates need."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from openmm_rare._analysis.blocks import CycleSums
from openmm_rare._engines.frames import ORDER, STATE
from openmm_rare._methods.ffs.rosenbluth import Vote
from openmm_rare._methods.ffs.trials import Shots
from openmm_rare._model.arrays import Array
from openmm_rare._model.gauge import REACTANT
from openmm_rare._paths.tree import Tree
from openmm_rare._sampling.contract import Bench, Phase, Problem, Table
from openmm_rare._tags import stored

# A row for each tree and interface: docs/run-directory.md explains the columns.
_COUNTS = ("points", "trials", "successes", "success_steps", "failure_steps", "accepted", "ancestors", "survivors")
_WEIGHTS = ("weight", "passed", "tried", "pair_weight", "pair_singles", "pair_doubles")
SUMMED = _COUNTS + _WEIGHTS
STAGES = Table(
    [
        ("interface", "i2"),
        *((name, "i8") for name in _COUNTS),
        *((name, "f8") for name in (*_WEIGHTS, "highest_return")),
    ]
)
# A row for each tree and product that it reached, and one with `end` 0 for all products together
ARRIVALS = Table(
    [("end", "i1"), ("points", "i8"), ("ancestors", "i8"), ("weight", "f8"), ("squares", "f8"), ("lowest_order", "f8")]
)
_ARRIVED = ("points", "ancestors", "weight", "squares")


@stored("ffs.stage_costs")
@dataclass
class Costs:
    """Of one stage of one tree."""

    success_frames: int = 0
    failure_frames: int = 0
    highest_return: float = -math.inf  # the order parameter of a trial's first frame in the reactant

    def add(self, shots: Shots) -> None:
        won = int(shots.lengths @ shots.success)
        self.success_frames += won
        self.failure_frames += int(shots.lengths.sum()) - won
        returns = np.where(shots.frames[:, STATE] == REACTANT, shots.frames[:, ORDER], -math.inf)
        self.highest_return = max(self.highest_return, float(returns.max()))


def record_tree(
    tree: Tree, costs: Sequence[Costs], votes: Sequence[Vote] | None, problem: Problem, bench: Bench
) -> None:
    place, steps = (Phase.PRODUCTION, tree.cycle, tree.replica, 0), problem.physics.dynamics.steps_per_frame
    lineages, survivors = tree.lineages(), tree.survivors()
    for number, (level, cost) in enumerate(zip(tree.levels, costs, strict=False)):
        size, weight = len(level.points), float(level.weights.sum())
        passed, tried = (votes[number].total, size) if votes else (float(tree.levels[number + 1].weights.sum()), weight)
        # The chance that two trials from one state both succeed gives the landscape variance (Eq. 56).
        pair_weights = level.weights * (level.trials > 1)
        singles = pair_weights * level.successes / np.maximum(level.trials, 1)
        doubles = float(np.sum(singles * (level.successes - 1) / np.maximum(level.trials - 1, 1)))
        counts = (
            size,
            level.trials.sum(),
            level.successes.sum(),
            cost.success_frames * steps,
            cost.failure_frames * steps,
        )
        kin = (votes[number].accepted if votes else 0, _distinct(lineages[number]), survivors[number])
        weights = (weight, passed, tried, pair_weights.sum(), singles.sum(), doubles)
        bench.record("stages", (*place, number, *counts, *kin, *weights, cost.highest_return))

    last = tree.levels[-1]
    for end in (0, *np.unique(last.points.states).tolist()):
        there = last.points.states == end if end else np.ones(len(last.points), dtype=bool)
        shares = np.bincount(lineages[-1][there], last.weights[there])
        facts = (np.count_nonzero(there), np.count_nonzero(shares), shares.sum(), np.sum(shares**2))
        bench.record("arrivals", (*place, end, *facts, last.points.orders[there].min(initial=math.inf)))


def _distinct(ascending: Array) -> int:
    return int(np.count_nonzero(ascending[1:] != ascending[:-1])) + bool(len(ascending))


@dataclass(frozen=True)
class Counts:
    """Sums with axes (replica, block). A third is the interface in `stages`, and the product in `by_product`."""

    flux_frames: Array
    crossings: Array
    arrived: dict[str, Array]
    by_product: Array
    stages: dict[str, Array]
    trees: int


class FfsTally:
    def __init__(self, products: int) -> None:
        self._products = products
        self._first_stage = 2 + len(_ARRIVED) + products  # columns
        self._sums: CycleSums | None = None
        self.capped = self.not_finite = 0
        self.steps = 0  # of production
        self.reactant_edge, self.product_edge = -math.inf, math.inf  # as values of the order parameter

    def add(self, plan: Any, table: str, records: Array) -> None:
        if table in ("flux", "trials"):
            self.not_finite += int(records["not_finite"].sum())
        if not len(records := records[records["phase"] == Phase.PRODUCTION]):
            return
        sums = self._sums = self._sums or CycleSums(
            plan.replicas, self._first_stage + len(SUMMED) * len(plan.interfaces)
        )
        self.steps += int(records["steps"].sum())
        if table == "flux":
            sums.add(records, 0, records["frames"])
            sums.add(records, 1, records["crossings"])
        elif table == "trials":
            self.capped += int(records["capped"].sum())
        elif table == "stages":
            self.reactant_edge = max(self.reactant_edge, float(records["highest_return"].max()))
            first = self._first_stage + len(SUMMED) * records["interface"].astype(np.intp)
            for column, name in enumerate(SUMMED):
                sums.add(records, first + column, records[name])
        else:
            self.product_edge = min(self.product_edge, float(records["lowest_order"].min()))
            whole, parts = records[records["end"] == 0], records[records["end"] > 0]
            for column, name in enumerate(_ARRIVED, start=2):
                sums.add(whole, column, whole[name])
            sums.add(parts, 2 + len(_ARRIVED) + parts["end"].astype(np.intp) - REACTANT - 1, parts["weight"])
            sums.finish(whole)

    @property
    def first_kept_cycle(self) -> int:
        return self._sums.blocks().first_kept_cycle if self._sums else 0

    def kept(self) -> Counts | None:
        """None until every replica has finished a tree."""
        if self._sums is None or not (blocks := self._sums.blocks()).cycles:
            return None
        sums = blocks.kept()
        arrived = {name: sums[..., column] for column, name in enumerate(_ARRIVED, start=2)}
        stages = {name: sums[..., self._first_stage + column :: len(SUMMED)] for column, name in enumerate(SUMMED)}
        by_product = sums[..., self._first_stage - self._products : self._first_stage]
        trees = len(sums) * (blocks.cycles - blocks.first_kept_cycle)
        return Counts(sums[..., 0], sums[..., 1], arrived, by_product, stages, trees)
