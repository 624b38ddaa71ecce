"""The running sums that the estimates need."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import REACTANT
from openmm_rare._paths.context import Outcome
from openmm_rare._sampling.contract import Accumulator
from openmm_rare._sampling.interfaces.plan import TisPlan
from openmm_rare._sampling.records import Phase, is_shot
from openmm_rare._statistics.blocks import NamedSums

UNIT = 2**20  # weights are summed as whole multiples of 1 / UNIT, so that their order does not matter


def is_reactive(rows: Array, products: int) -> Array:
    """Return whether each row's path ends in a product."""
    return (rows["end"] > REACTANT) & (rows["end"] <= REACTANT + products)


def max_progress(rows: Array, products: int) -> Array:
    """Return the highest order parameter of each row's path, or infinity if it ends in a product."""
    return np.where(is_reactive(rows, products), np.inf, rows["peak"])


@dataclass(frozen=True)
class TisCounts:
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
    """The block sums of one phase's records. `targets` are what a path of each ensemble has to reach.

    With `wham`, a path also counts in every higher ensemble whose interface it crosses.
    """

    _SINGLE = ("flux_frames", "crossings")
    _PER_ENSEMBLE = ("shots", "successes", "accepted", "steps", "frames", "tried")

    def __init__(self, targets: tuple[float, ...], products: int, wham: bool = False) -> None:
        self._targets, self._products, self._wham = np.array(targets), products, wham
        widths: dict[str, int | None] = dict.fromkeys(self._SINGLE) | dict.fromkeys(self._PER_ENSEMBLE, len(targets))
        self.sums = NamedSums(widths | {"arrivals": products} | self._other_widths())
        self.outcomes = np.zeros(len(Outcome), dtype=np.int64)

    def _other_widths(self) -> dict[str, int | None]:
        """Return the names of a subclass's further sums, each with the size of its third axis or None."""
        return {}

    def add(self, table: str, records: Array) -> None:
        if table == "flux":
            self.sums.add(records, "flux_frames", 0, records["frames"])
            self.sums.add(records, "crossings", 0, records["crossings"])
        elif table == "moves":
            self._add_paths(self._add_moves(records))

    def _add_moves(self, moves: Array) -> Array:
        """Count the outcomes, add the shots to the sums, and return the shots' rows."""
        self.outcomes += np.bincount(moves["outcome"], minlength=len(Outcome))
        shots = moves[is_shot(moves) & (moves["ensemble"] >= 0)]
        summed = {"shots": 1, "accepted": shots["outcome"] == Outcome.ACCEPTED, "steps": shots["steps"]}
        for name, values in (summed | {"frames": shots["frames"]}).items():
            self.sums.add(shots, name, shots["ensemble"], values)
        return shots

    def _add_paths(self, shots: Array) -> None:
        stages, last = shots["ensemble"], len(self._targets) - 1
        while len(shots):
            success = max_progress(shots, self._products) >= self._targets[stages]
            self.sums.add(shots, "tried", stages)
            self.sums.add(shots, "successes", stages, success)
            reactive = shots[is_reactive(shots, self._products) & (stages == last)]
            self.sums.add(reactive, "arrivals", reactive["end"] - REACTANT - 1)
            goes_on = success & (stages < last) & self._wham
            shots, stages = shots[goes_on], stages[goes_on] + 1

    def since(self, cycle: int) -> TisCounts:
        """Return the sums from a cycle on."""
        sums = self.sums.since(cycle)
        common = {name: sums.pop(name) for name in (*self._SINGLE, *self._PER_ENSEMBLE, "arrivals")}
        return TisCounts(**common, others=sums)

    def kept(self) -> TisCounts:
        """Return the sums over the cycles that enter the estimates."""
        return self.since(self.sums.blocks.first_kept_cycle)


class TisAccumulator(Accumulator):
    """A `PhaseSums` for burn-in, and one for production."""

    def __init__(self, products: int, kind: type[PhaseSums] = PhaseSums) -> None:
        super().__init__()
        self._products, self._kind = products, kind
        self._phases: dict[Phase, PhaseSums] = {}

    def _add(self, plan: TisPlan, table: str, records: Array) -> None:
        for phase in (Phase.BURN_IN, Phase.PRODUCTION):
            if table != "frames" and len(rows := records[records["phase"] == phase]):
                self.sums(phase, plan).add(table, rows)

    def sums(self, phase: Phase, plan: TisPlan) -> PhaseSums:
        if phase not in self._phases:
            self._phases[phase] = self._kind(plan.targets, self._products, plan.wham)
        return self._phases[phase]
