"""From the result of a pilot run to the cost of each forward flux method, with its best interfaces and trials."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._methods.ffs.efficiency import SCHEMES, Scheme
from openmm_rare._methods.ffs.tuning import StageStatistics, best_trials

_STAGE_PROBABILITIES = (0.1, 0.18, 0.3, 0.45)
# The pilot's interfaces are measured and others are interpolated, so a change has to promise this much.
_WORTH_MOVING = 0.85
# The paper finds direct FFS the least sensitive to its numbers, so another method has to promise this much.
_WORTH_THE_RISK = 0.85


@dataclass(frozen=True)
class Advice:
    """The best settings for one scheme, and their cost."""

    scheme: Scheme
    interfaces: tuple[float, ...] | None  # None to keep the pilot's
    trials: tuple[float, ...]
    store_every: int
    steps: float  # for the target error


@dataclass(frozen=True)
class CostForecast:
    """The advice for every scheme."""

    advice: list[Advice]  # the recommended one first
    correction: float  # the pilot's measured variance over the theory's. The steps include it


def forecast_costs(result: Mapping[str, Any], error: float, movable: bool) -> CostForecast:
    """Return each scheme's best settings, and its cost for a relative `error`.

    `result` must have a rate. `movable` says that the interfaces are values of the order parameter.
    """
    measured, stages = result["efficiency"], result["stages"]
    statistics = StageStatistics(
        crossing_steps=measured["steps_per_point"] / measured["store_every"],
        bunching=measured["bunching"],
        trial_steps=tuple(_trial_steps(stage) for stage in stages),
        probabilities=tuple(min(stage["crossing_probability"]["value"], 1.0) for stage in stages),
        variances=tuple(max((stage["landscape_variance"] or {}).get("value", 0.0), 0.0) for stage in stages),
    )
    known = measured["variance"] and measured["forecast_variance"]
    correction = measured["variance"] / measured["forecast_variance"] if known else 1.0

    def advise(scheme: Scheme, interfaces: tuple[float, ...] | None, stage_statistics: StageStatistics) -> Advice:
        trials, store_every = best_trials(scheme, stage_statistics)
        found = stage_statistics.forecast(scheme, trials, store_every, points=1e6)
        variance = correction * found.variance + stage_statistics.bunching / store_every
        return Advice(scheme, interfaces, trials, store_every, found.cost * variance / error**2)

    respaced = list(_respaced(statistics, stages)) if movable else []
    best = []
    for scheme in SCHEMES:
        options = [advise(scheme, None, statistics), *(advise(scheme, *option) for option in respaced)]
        best.append(min(options, key=lambda one: one.steps * (1 if one.interfaces else _WORTH_MOVING)))
    return CostForecast(
        sorted(best, key=lambda one: one.steps * (_WORTH_THE_RISK if one.scheme == "ffs" else 1)), correction
    )


def _trial_steps(stage: Mapping[str, Any]) -> float:
    share = stage["successes"] / stage["trials"]
    return share * stage["success_steps"] + (1 - share) * (stage["failure_steps"] or 0.0)


def _respaced(
    statistics: StageStatistics, stages: list[Mapping[str, Any]]
) -> Iterator[tuple[tuple[float, ...], StageStatistics]]:
    """Yield sets of interfaces with one crossing probability for all stages, each with its expected statistics.

    Everything is interpolated in the depth -ln P. No interface goes beyond the pilot's last, where nothing is known.
    """
    from scipy.interpolate import PchipInterpolator  # slow to import

    depths = np.concatenate(([0.0], -np.cumsum(np.log(np.minimum(statistics.probabilities, 1 - 1e-9)))))
    orders = np.array([stage["interface"] for stage in stages])
    if len(orders) < 2 or (np.diff(orders) <= 0).any():
        return
    grid = np.linspace(orders[0], orders[-1], 2001)
    depth_on_grid = PchipInterpolator(orders, depths[:-1])(grid)
    success_steps = np.cumsum([0.0, *(stage["success_steps"] for stage in stages)])
    failure_steps = np.array([stage["failure_steps"] or 0.0 for stage in stages])
    roughness = np.array(statistics.variances) / np.square(statistics.probabilities)

    for count in sorted({max(1, round(depths[-1] / -math.log(p))) for p in _STAGE_PROBABILITIES}):
        marks: Array = np.unique(np.minimum(np.linspace(0, depths[-1], count + 1)[:-1], depths[-2]))
        ends = np.append(marks, depths[-1])
        p = np.exp(-np.diff(ends))
        # A failure is the longer the higher it may get, so it is timed by the middle of its stage.
        mean_failure = np.interp((ends[1:] + ends[:-1]) / 2, (depths[1:] + depths[:-1]) / 2, failure_steps)
        steps = p * np.diff(np.interp(ends, depths, success_steps)) + (1 - p) * mean_failure
        variances = np.minimum(np.interp(marks, depths[:-1], roughness) * p**2, p * (1 - p))
        digits = 3 - math.floor(math.log10(np.diff(orders).min()))
        interfaces = tuple(round(float(order), digits) for order in np.interp(marks, depth_on_grid, grid))
        if len(set(interfaces)) == len(interfaces):
            expected = replace(
                statistics,
                trial_steps=tuple(steps.tolist()),
                probabilities=tuple(p.tolist()),
                variances=tuple(variances.tolist()),
            )
            yield interfaces, expected
