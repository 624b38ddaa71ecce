"""What a finished tree leaves in the records, and the running sums that the estimates need."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import REACTANT
from openmm_rare._frames.layout import ORDER, STATE
from openmm_rare._methods.ffs.plan import FfsPlan
from openmm_rare._methods.ffs.rosenbluth import RosenbluthSums
from openmm_rare._paths.tree import Tree
from openmm_rare._sampling.contract import Accumulator
from openmm_rare._sampling.records import Phase, RecordKey, Table, in_production
from openmm_rare._sampling.task import TaskContext
from openmm_rare._sampling.trials import TrialResults
from openmm_rare._statistics.blocks import CycleSums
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
    """The frames that the trials of one stage of one tree have integrated."""

    success_frames: int = 0
    failure_frames: int = 0
    highest_return: float = -math.inf  # the order parameter of a trial's first frame in the reactant

    def add(self, shots: TrialResults) -> None:
        success_frames = int(shots.lengths @ shots.success)
        self.success_frames += success_frames
        self.failure_frames += int(shots.lengths.sum()) - success_frames
        returns = np.where(shots.frames[:, STATE] == REACTANT, shots.frames[:, ORDER], -math.inf)
        self.highest_return = max(self.highest_return, float(returns.max()))


def record_tree(tree: Tree, costs: Sequence[Costs], sums: Sequence[RosenbluthSums] | None, task: TaskContext) -> None:
    """Add a finished tree to the tables `stages` and `arrivals`. Only the Rosenbluth method has `sums`."""
    key = RecordKey(Phase.PRODUCTION, tree.cycle, tree.replica)
    lineages, survivors = tree.lineages(), tree.survivors()
    for number, (level, cost) in enumerate(zip(tree.levels, costs, strict=False)):
        size, weight = len(level.points), float(level.weights.sum())
        # The chance that two trials from one state both succeed gives the landscape variance (Eq. 56).
        pair_weights = level.weights * (level.trials > 1)
        singles = pair_weights * level.successes / np.maximum(level.trials, 1)
        task.record(
            "stages",
            key,
            interface=number,
            points=size,
            trials=level.trials.sum(),
            successes=level.successes.sum(),
            success_steps=cost.success_frames * task.steps_per_frame,
            failure_steps=cost.failure_frames * task.steps_per_frame,
            accepted=sums[number].accepted if sums else 0,
            ancestors=_distinct(lineages[number]),
            survivors=survivors[number],
            weight=weight,
            passed=sums[number].total if sums else tree.levels[number + 1].weights.sum(),
            tried=size if sums else weight,
            pair_weight=pair_weights.sum(),
            pair_singles=singles.sum(),
            pair_doubles=np.sum(singles * (level.successes - 1) / np.maximum(level.trials - 1, 1)),
            highest_return=cost.highest_return,
        )

    last = tree.levels[-1]
    for end in (0, *np.unique(last.points.states).tolist()):
        there = last.points.states == end if end else np.ones(len(last.points), dtype=bool)
        shares = np.bincount(lineages[-1][there], last.weights[there])
        task.record(
            "arrivals",
            key,
            end=end,
            points=np.count_nonzero(there),
            ancestors=np.count_nonzero(shares),
            weight=shares.sum(),
            squares=np.sum(shares**2),
            lowest_order=last.points.orders[there].min(initial=math.inf),
        )


def _distinct(ascending: Array) -> int:
    """Count the distinct values of a sorted array."""
    return int(np.count_nonzero(ascending[1:] != ascending[:-1])) + bool(len(ascending))


@dataclass(frozen=True)
class FfsCounts:
    """Sums with axes (replica, block). A third is the interface in `stages`, and the product in `by_product`."""

    flux_frames: Array
    crossings: Array
    arrived: dict[str, Array]
    by_product: Array
    stages: dict[str, Array]
    trees: int


class FfsAccumulator(Accumulator):
    """The sums over finished trees, by replica and block of cycles."""

    def __init__(self, products: int) -> None:
        super().__init__()
        self._products = products
        self._first_stage = 2 + len(_ARRIVED) + products  # columns
        self._sums: CycleSums | None = None
        self.reactant_edge, self.product_edge = -math.inf, math.inf  # as values of the order parameter

    def _add(self, plan: FfsPlan, table: str, records: Array) -> None:
        if not len(records := in_production(records)):
            return
        columns = self._first_stage + len(SUMMED) * len(plan.interfaces)
        sums = self._sums = self._sums or CycleSums(plan.replicas, columns)
        sums.replicas_in = plan.replicas_in
        if table == "flux":
            sums.add(records, 0, records["frames"])
            sums.add(records, 1, records["crossings"])
        elif table == "stages":
            self.reactant_edge = max(self.reactant_edge, float(records["highest_return"].max()))
            first = self._first_stage + len(SUMMED) * records["interface"].astype(np.intp)
            for column, name in enumerate(SUMMED):
                sums.add(records, first + column, records[name])
        elif table == "arrivals":
            self.product_edge = min(self.product_edge, float(records["lowest_order"].min()))
            whole, parts = records[records["end"] == 0], records[records["end"] > 0]
            for column, name in enumerate(_ARRIVED, start=2):
                sums.add(whole, column, whole[name])
            sums.add(parts, 2 + len(_ARRIVED) + parts["end"].astype(np.intp) - REACTANT - 1, parts["weight"])
            sums.finish(whole)

    @property
    def first_kept_cycle(self) -> int:
        return self._sums.blocks().first_kept_cycle if self._sums else 0

    def kept(self) -> FfsCounts | None:
        """Return the sums over the cycles that count, or None until every replica has finished a tree."""
        if self._sums is None or not (blocks := self._sums.blocks()).cycles:
            return None
        sums = blocks.kept()
        arrived = {name: sums[..., column] for column, name in enumerate(_ARRIVED, start=2)}
        stages = {name: sums[..., self._first_stage + column :: len(SUMMED)] for column, name in enumerate(SUMMED)}
        by_product = sums[..., self._first_stage - self._products : self._first_stage]
        trees = sum(map(self._sums.replicas_in, range(blocks.first_kept_cycle, blocks.cycles)))
        return FfsCounts(
            flux_frames=sums[..., 0],
            crossings=sums[..., 1],
            arrived=arrived,
            by_product=by_product,
            stages=stages,
            trees=trees,
        )
