"""The plan of a reactive flux run, its tables, and their running sums."""

import itertools
from collections import Counter
from dataclasses import dataclass

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._methods.reactive_flux.barrier import BINS, Barrier
from openmm_rare._methods.reactive_flux.checks import CHECKS
from openmm_rare._methods.reactive_flux.shots import CURVES
from openmm_rare._sampling.contract import Accumulator, CyclePlan
from openmm_rare._sampling.records import Table, in_production
from openmm_rare._statistics.blocks import CycleSums
from openmm_rare._systems.windows import UmbrellaWindows
from openmm_rare._tags import stored

# Sums of the unbiased weight of samples: below the top, the same from the first node up, times the slab's delta
# function, the same times the mean outward speed, and times the weight of starting points
STATICS = ("reactant", "inner", "slab", "outflow", "starts")
_SINGLE = (*STATICS, *CHECKS, "effective")
_COUNTS = {
    "umbrella": ("passages", "misplaced", "not_finite"),
    "shots": ("shots", "unfinished", "not_finite", "inside"),
}
TABLES = {
    "windows": Table([("centre", "f8"), ("stiffness", "f8")]),
    "umbrella": Table([*((name, "f8") for name in STATICS), *((name, "i4") for name in _COUNTS["umbrella"])]),
    "histogram": Table([("bin", "i2"), ("weight", "f8")]),
    "mean_force": Table([("node", "i2"), ("weight", "f8"), ("slope", "f8")]),
    "shots": Table(
        [("times", "i2"), ("norm", "f8"), ("effective", "f8"), *((name, "i4") for name in _COUNTS["shots"])]
    ),
    "kappa": Table([("time", "i2"), *((name, "f8") for name in CURVES)]),
    "checks": Table([(name, "f8") for name in CHECKS]),
}


@stored("reactive_flux.plan")
@dataclass(frozen=True, kw_only=True, eq=False)
class ReactiveFluxPlan(CyclePlan):
    """The plan of an epoch of reactive flux. Its fields are filled in as the run finds them."""

    umbrella: UmbrellaWindows | None = None
    hops: int = 0  # in a cycle
    stride: int = 1  # between the samples that burn-in keeps
    nodes: Array | None = None  # of the mean force
    barrier: Barrier | None = None
    intensity: float = 0.0  # shots for a unit of the weight of starting points
    horizon: int = 0  # how many times of the grid a short shot sees
    long_share: float = 1.0  # of the shots, which run until they reach a state
    transit: int = 0  # the mean frames of a trajectory from the barrier to a state, once that is known
    check_stride: int = 1  # cycles from one of a replica's checks to the next


class ReactiveFluxAccumulator(Accumulator):
    """The sums of production, by replica and block of cycles."""

    def __init__(self, replicas: int, times: int) -> None:
        super().__init__()
        self._replicas, self._times = replicas, times
        self._sums: CycleSums | None = None
        self._columns: dict[str, slice] = {}
        self.counts: Counter[str] = Counter()  # in production

    def _add(self, plan: ReactiveFluxPlan, table: str, records: Array) -> None:
        records = in_production(records)
        if not len(records):
            return
        sums = self._sums = self._sums or self._begin(plan)

        def add(name: str, values: Array, index: Array | int = 0, rows: Array = records) -> None:
            sums.add(rows, self._columns[name].start + np.asarray(index, dtype=np.intp), values)

        self.counts.update({name: int(records[name].sum()) for name in _COUNTS.get(table, ())})
        self.counts[f"{table}_steps"] += int(records["steps"].sum())
        if table == "umbrella":
            for name in STATICS:
                add(name, records[name])
            sums.finish(records)
        elif table == "histogram":
            add("histogram", records["weight"], records["bin"])
        elif table == "mean_force":
            for name in ("weight", "slope"):
                add(name, records[name], records["node"])
        elif table == "shots":
            self.capped += int(records["unfinished"].sum())
            add("norm", records["norm"], records["times"] - 1)
            add("effective", records["effective"])
            self.counts["long_steps"] += int(records["steps"][records["times"] == self._times].sum())
            self.counts["long_shots"] += int(records["shots"][records["times"] == self._times].sum())
        elif table == "checks":
            for name in CHECKS:
                add(name, records[name])
        elif table == "kappa":
            for name in CURVES:
                add(name, records[name], records["time"])

    def _begin(self, plan: ReactiveFluxPlan) -> CycleSums:
        nodes = 0 if plan.nodes is None else len(plan.nodes)
        widths = dict.fromkeys(_SINGLE, 1) | dict.fromkeys((*CURVES, "norm"), self._times)
        widths |= {"histogram": BINS, "weight": nodes, "slope": nodes}
        ends = [0, *itertools.accumulate(widths.values())]
        self._columns = dict(zip(widths, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))
        return CycleSums(self._replicas, ends[-1])

    @property
    def cycles(self) -> int:
        return self._sums.blocks().cycles if self._sums else 0

    @property
    def first_kept_cycle(self) -> int:
        return self._sums.blocks().first_kept_cycle if self._sums else 0

    def kept(self) -> dict[str, Array]:
        """Return the sums over the cycles that count, with axes (replica, block) and any of bins, nodes or times."""
        assert self._sums is not None
        blocks = self._sums.blocks().kept()
        found = {name: blocks[..., columns] for name, columns in self._columns.items()}
        # A shot counts at every time up to its last.
        found["norm"] = found["norm"][..., ::-1].cumsum(axis=-1)[..., ::-1]
        return found | {name: found[name][..., 0] for name in _SINGLE}
