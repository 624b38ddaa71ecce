"""Whether an error bar can be believed, and the warnings that methods share."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._sampling.contract import MethodResult
from openmm_rare._sampling.problem import Problem
from openmm_rare._statistics.errors import Factor, as_entry

FEWEST_EVENTS = 20  # independent ones, behind any factor of a rate
_FEWEST_BLOCKS = 8
_FEWEST_STRETCHES = 3
_MOST_DRIFT = 3.5  # standard errors between the two halves of the run
_MOST_UPWARD_DRIFT = 2.5  # stricter, since paths that have yet to find their best way give a rate that is too low
_MOST_REACTED = 0.03

RUN_LONGER = "To go on, run the same command again with a [stop] rule that allows more steps."


def convergence_warnings(
    rate: Factor, factors: dict[str, Factor], events: Mapping[str, int] | None = None
) -> list[str]:
    """Return the reason, if any, not to trust the error bar of `rate`, which is the product of the named factors.

    `events` counts those behind some of the factors. Very few can agree by chance, and one always does.
    """
    whole, parts = rate.scatter, {name: factor.scatter for name, factor in factors.items()}
    # A count of n independent events has a relative variance of 1/n.
    thin = [name for name, part in parts.items() if part.variance > 1 / FEWEST_EVENTS]
    thin += [name for name, count in (events or {}).items() if count < FEWEST_EVENTS and name not in thin]
    frozen = any(part.stretches < _FEWEST_STRETCHES / 2 for part in parts.values())
    if thin:
        reason = f"fewer than {FEWEST_EVENTS} independent events stand behind {', '.join(thin)}"
    elif rate.deviations.shape[1] < _FEWEST_BLOCKS or whole.stretches < _FEWEST_STRETCHES or frozen:
        reason = "the replicas have not yet run for several correlation times"
    elif abs(whole.drift) > _MOST_DRIFT:
        reason = "the two halves of the run disagree"
    elif whole.drift < -_MOST_UPWARD_DRIFT:
        reason = "the estimate is still climbing"
    else:
        return []
    return [f"Too few independent samples: {reason}, so the error bar may be too small. {RUN_LONGER}"]


def not_finite_warnings(count: int) -> list[str]:
    if not count:
        return []
    return [
        f"{count} trial(s) ended in NaN and were rejected, which biases the rate if they are more than a few. "
        "Lower dynamics.timestep, and check that the variables are defined everywhere."
    ]


def capped_warnings(count: int, problem: Problem) -> list[str]:
    if not count:
        return []
    return [
        f"{count} trial(s) hit the length cap of {problem.max_frames} frames, which biases the rate. "
        "Raise sampling.max_path_length, or make a state of what traps them, and start a new run."
    ]


def decay_warnings(rate: float, time: float, remedy: str) -> list[str]:
    """Return a warning if too much has reacted by `time`, at which the rate is read off a plateau."""
    if (share := -math.expm1(-rate * time)) <= _MOST_REACTED:
        return []
    return [
        f"The reaction is too fast for a plateau: {share:.0%} of the reactant has gone by the time that it is read. "
        f"The rate is low by that, and by the share of the product that has come back. {remedy}"
    ]


def missed_products(rates: Mapping[str, Any]) -> list[str]:
    """Return a warning for each product that has no rate in the entry `rate_by_product`."""
    return [
        f"No path reached {name}, so the rate leaves it out. If the order parameter does not rise toward {name}, run "
        f"it separately, with {name} as the only product and an order parameter that does."
        for name, entry in rates.items()
        if entry is None
    ]


def still_in_burn_in(estimate: str = "rate") -> MethodResult:
    """Return the result of a run that has no samples of production yet."""
    return MethodResult("burn-in", {}, [f"No {estimate} yet: the run is still in burn-in. {RUN_LONGER}"])


def rates_by_product(problem: Problem, arrivals: Array, rate_of: Callable[[Array], Factor]) -> dict[str, Any]:
    """Return the entry `rate_by_product`, with None for a product that no path has reached.

    The last axis of `arrivals` is the product, and `rate_of` makes a rate of one product's arrivals.
    """
    return {
        name: as_entry(rate_of(own).estimate(problem.rate_unit)) if own.any() else None
        for name, own in zip(problem.products, np.moveaxis(arrivals, -1, 0), strict=True)
    }
