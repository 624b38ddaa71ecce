"""The size of the kicks, and the sharing out of effort."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._statistics.errors import Factor
from openmm_rare._systems.dynamics import Dynamics

ACCEPTANCE = 0.4
SHOT_STEPS = 20  # what a shot costs beside its dynamics, in MD steps


def tuned_kick(size: float, accepted: int, shots: int, dynamics: Dynamics) -> float:
    """Return the kick size after a step toward 40% acceptance. With no shots it stays as it is.

    Noise or chaos can put that acceptance out of reach, so the size has a floor.
    """
    if not shots:
        return size
    floor = 0.02 if dynamics.kind == "nve" else 0.1
    return min(1.0, max(floor, size * math.exp(3 * (accepted / shots - ACCEPTANCE))))


def tuned_kicks(sizes: Sequence[float], accepted: Array, shots: Array, dynamics: Dynamics) -> tuple[float, ...]:
    """Return `tuned_kick` for each ensemble. The counts have the axes (replica, block, ensemble)."""
    totals = zip(sizes, accepted.sum(axis=(0, 1)).tolist(), shots.sum(axis=(0, 1)).tolist(), strict=True)
    return tuple(tuned_kick(size, successes, count, dynamics) for size, successes, count in totals)


def optimal_samples(variance: Any, samples: Any, cost: Any) -> Any:
    """Return the samples that a factor of the rate should get, up to a scale that all factors share.

    A factor has the relative `variance` from so many `samples`, each of which has this `cost`. With
    n_i proportional to sqrt(variance_i samples_i / cost_i), the rate has the least variance at a fixed total cost.
    """
    return np.sqrt(variance * samples / cost)


def ratio_variance(successes: Array, totals: Array) -> float:
    """Return the relative variance of a probability, for `optimal_samples`.

    It is at least half that of independent trials, so that a lucky stretch does not starve a factor of effort.
    """
    count, total = int(successes.sum()), int(totals.sum())
    if not count:
        return 1.0
    independent = (total - count + 1) / (total + 1) / count
    return min(1.0, max(Factor.ratio(successes, totals).scatter.variance, 0.5 * independent))
