"""The rate from the plateau of the correlation function's slope: van Erp, Moroni and Bolhuis (2003), Eqs. 6 and 21."""

import math
from functools import reduce
from operator import mul
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import MAX_STATES, REACTANT
from openmm_rare._methods.tps_rate.replica import INTERVALS, TpsRatePlan
from openmm_rare._paths.context import Outcome
from openmm_rare._sampling.contract import Accumulator, MethodResult
from openmm_rare._sampling.diagnostics import RUN_LONGER, convergence_warnings, decay_warnings, missed_products
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import MoveCode, Phase, in_production
from openmm_rare._statistics.blocks import NamedSums
from openmm_rare._statistics.errors import Factor, Mean, as_entry

Sums = dict[str, Array]

_SIGNIFICANT = 3.0  # standard errors
_HARMLESS = 0.05


class TpsRateAccumulator(Accumulator):
    """The sums over the long paths and the windows, for each phase."""

    def __init__(self) -> None:
        super().__init__()
        self._phases: dict[int, NamedSums] = {}
        self.ends = np.zeros(MAX_STATES + 1, dtype=np.int64)  # of the windows' paths in production, by state
        self.free_ends = self.ends.copy()  # the same in the first window, which holds nearly any path

    def _add(self, plan: TpsRatePlan, table: str, records: Array) -> None:
        if table != "windows":
            return
        produced = in_production(records)
        self.ends += np.bincount(produced["end"][produced["ensemble"] > 0], minlength=len(self.ends))
        self.free_ends += np.bincount(produced["end"][produced["ensemble"] == 1], minlength=len(self.ends))
        for phase in (Phase.BURN_IN, Phase.PRODUCTION):
            sums, rows = self.sums(phase, plan), records[records["phase"] == phase]
            shots, passed = rows["move"] == MoveCode.SHOOT, rows["reach"] >= np.array(plan.targets)[rows["ensemble"]]
            summed = {"tried": 1, "passed": passed, "steps": rows["steps"], "shots": shots}
            for name, values in (summed | {"accepted": shots & (rows["outcome"] == Outcome.ACCEPTED)}).items():
                sums.add(rows, name, rows["ensemble"], values)
            long = rows[rows["ensemble"] == 0]
            for name in ("inside", "last"):
                for bit in range(len(plan.marks)):
                    sums.add(long, name, bit, long[name] >> bit & 1)

    def sums(self, phase: Phase, plan: TpsRatePlan) -> NamedSums:
        """Return a phase's running sums, which start empty."""
        if phase not in self._phases:
            widths = dict.fromkeys(("tried", "passed", "steps", "shots", "accepted"), len(plan.kicks))
            self._phases[phase] = NamedSums(widths | dict.fromkeys(("inside", "last"), len(plan.marks)))
        return self._phases[phase]

    def kept(self, phase: Phase, plan: TpsRatePlan) -> Sums:
        """Return a phase's sums over the cycles that count."""
        sums = self.sums(phase, plan)
        return sums.since(sums.blocks.first_kept_cycle)


def _slope(plan: TpsRatePlan, sums: Sums, first: int, last: int, frame_time: float) -> Mean:
    """Return the slope of the correlation function between two points of the grid.

    It counts the paths whose last state was a product, and not those inside one. With states as wide as their basins
    the two are the same. With narrow ones only the first gives the rate.
    """
    span = (plan.marks[last] - plan.marks[first]) * frame_time
    return Mean.ratio((sums["last"][..., last] - sums["last"][..., first]) / span, sums["tried"][..., 0])


def flux_factors(plan: TpsRatePlan, sums: Sums, frame_time: float) -> list[Factor | None]:
    """Return for each set of windows the slope's plateau, over the share of long paths in a product at its time."""
    plateau, counts = _slope(plan, sums, INTERVALS // 2, INTERVALS, frame_time), sums["inside"][..., INTERVALS + 1 :]
    return [
        plateau.factor() / Factor.ratio(counts[..., n], sums["tried"][..., 0])
        if plateau.value > 0 and counts[..., n].any()
        else None
        for n in range(len(plan.window_sets))
    ]


def assess_windows(problem: Problem, plan: TpsRatePlan, sums: Sums) -> MethodResult:
    """Return the rate, as the geometric mean over the sets of windows, with the tests of consistency and plateau."""
    frame_time, unit = problem.physics.dynamics.frame_time, problem.rate_unit
    stages = [
        Factor.ratio(sums["passed"][..., n], sums["tried"][..., n]) if sums["passed"][..., n].any() else None
        for n in range(1, len(plan.kicks))
    ]
    rates, window_sets = [], []
    for window_set, flux in zip(plan.window_sets, flux_factors(plan, sums, frame_time), strict=True):
        own, stages = stages[: len(window_set.levels)], stages[len(window_set.levels) :]
        chance = reduce(mul, filter(None, own)) if all(own) else None
        rates.append(flux and chance and flux * chance)
        entry = {"time": (window_set.length - 1) * frame_time, "windows": [None, *window_set.levels[1:]]}
        entry["window_probabilities"] = [stage and as_entry(stage.estimate()) for stage in own]
        factors = (("correlation", chance, ""), ("frequency", flux, unit), ("rate", rates[-1], unit))
        window_sets.append(entry | {key: factor and as_entry(factor.estimate(one)) for key, factor, one in factors})
    entries: dict[str, Any] = {"path_time": (plan.length - 1) * frame_time, "by_window_time": window_sets}
    entries["correlation_function"] = _curve(plan, sums, frame_time)
    if not (known := [rate for rate in rates if rate]):
        warning = (
            "No rate yet: a window has no success, or no long path is in a product by the windows' time. If that "
            f"lasts, give longer window_lengths. {RUN_LONGER}"
        )
        return MethodResult("sampling, with no success in a stage", entries, [warning])

    # Equal weights, since weights from the measured errors would favour a set that happens to be quiet.
    whole = reduce(mul, known)
    rate = Factor(math.prod(one.value ** (1 / len(known)) for one in known), whole.deviations / len(known))
    estimate, warnings = rate.estimate(unit), convergence_warnings(rate, {"the rate": rate})
    reliable = not warnings and len(known) == len(rates)
    entries |= {"rate": as_entry(estimate), "consistency": None}
    if len(known) > 1:
        ratio = (known[0] / known[-1]).estimate()
        entries["consistency"] = as_entry(ratio)
        if abs(math.log(ratio.value)) > max(_SIGNIFICANT * ratio.relative_error, _HARMLESS):
            reliable = False
            warnings.append(
                f"The windows at two times give rates in the ratio {ratio.value:.2f} +- {ratio.stderr:.2f}, "
                f"so the sampling has not converged, or misses some kind of path. {RUN_LONGER}"
            )
    quarters = [_slope(plan, sums, n * INTERVALS // 4, (n + 1) * INTERVALS // 4, frame_time) for n in (2, 3)]
    change = ((quarters[1] - quarters[0]) / (quarters[0] + quarters[1])).estimate()
    entries["plateau_change"] = as_entry(change)
    # If the slope decays because the product does, the rate is low by six times `change`.
    if abs(change.value) > max(_SIGNIFICANT * change.stderr, _HARMLESS / (2 if change.value > 0 else 6)):
        remedy = "They are too short. Raise sampling.tps-rate.length, and start a new run."
        if change.value < 0:
            remedy = (
                "Either they are too short for recrossings to end, and the rate is high; or so long that the product "
                "decays, and it is low. Try other values of sampling.tps-rate.length, or use retis."
            )
        warnings.append(
            f"The plateau still slopes: it changes by {2 * change.value:+.0%} from the third quarter of the paths to "
            f"the last. {remedy}"
        )
    remedy = "Lower sampling.tps-rate.length in a new run, or use retis or direct."
    warnings += decay_warnings(rate.value, 0.75 * entries["path_time"], remedy)
    return MethodResult("sampling", entries, warnings, estimate.relative_error, reliable)


def state_warnings(problem: Problem, plan: TpsRatePlan, accumulator: TpsRateAccumulator) -> list[str]:
    """Warn of products that no path reached, and of a reactant that is too narrow for weak friction."""
    warnings = missed_products(
        {name: accumulator.ends[code] or None for code, name in enumerate(problem.products, start=REACTANT + 1)}
    )
    dynamics, outside = problem.physics.dynamics, 1 - accumulator.free_ends[REACTANT] / accumulator.free_ends.sum()
    if (
        dynamics.kT
        and dynamics.inertial
        and dynamics.friction * dynamics.frame_time * plan.length < 2
        and outside > 0.1
    ):
        warnings.append(
            f"The reactant is narrow: {outside:.0%} of the paths from it end outside it. With so little friction they "
            "keep their energy, which is lower than that of the whole basin, so the rate is too low. Make the reactant "
            "as wide as its basin, or use retis."
        )
    return warnings


def _curve(plan: TpsRatePlan, sums: Sums, frame_time: float) -> dict[str, list[float]]:
    """Return the correlation function of the long paths, for result.json."""
    curve = {"time": (plan.marks[: INTERVALS + 1] * frame_time).tolist()}
    for name, prefix in (("inside", ""), ("last", "last_state_")):
        points = [Mean.ratio(sums[name][..., n], sums["tried"][..., 0]).estimate() for n in range(INTERVALS + 1)]
        curve |= {f"{prefix}value": [one.value for one in points], f"{prefix}stderr": [one.stderr for one in points]}
    return curve
