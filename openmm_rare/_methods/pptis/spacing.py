"""Interfaces that lie far enough apart for a path to forget how it arrived."""

import math
from collections.abc import Sequence

import numpy as np

from openmm_rare._paths.ensembles.pptis import LAMBDA_B
from openmm_rare._paths.ensembles.tis import LAMBDA_A
from openmm_rare._paths.path import Path

MEMORY_LENGTHS = 2  # between automatic interfaces, where the barrier allows it
_MOST_LAGS = 2000
_FORGOTTEN = 0.25  # a correlation. Transitions all go one way, so theirs never falls to nothing


def memory_length(transitions: Sequence[Path]) -> float:
    """Return how far the order parameter moves while it remembers its speed: speed times correlation time."""
    steps = [np.diff(path.order()) for path in transitions]
    variance = total = sum(float(step @ step) for step in steps)
    for lag in range(1, min(_MOST_LAGS, max(map(len, steps)))):
        if (covariance := sum(float(step[lag:] @ step[:-lag]) for step in steps)) <= _FORGOTTEN * variance:
            break
        total += covariance
    return total / math.sqrt(variance * sum(map(len, steps))) if variance else 0.0


def state_edges(transitions: Sequence[Path]) -> tuple[float, float]:
    """Return the order parameter at the boundary of the reactant, and at that of the product."""
    orders = [path.order() for path in transitions]
    low = float(np.median([order[:2].mean() for order in orders]))
    high = float(np.median([order[-2:].mean() for order in orders]))
    return low, high


def spaced_interfaces(transitions: Sequence[Path], levels: int, memory: float) -> tuple[float, ...]:
    """Return evenly spaced interfaces from the reactant to the product.

    The bootstrap's `levels` cover only the way up, so twice as many are efficient. A long `memory` makes them fewer,
    but not so few that no path would get through. The result then carries a warning.
    """
    low, high = state_edges(transitions)
    stages = np.clip((high - low) / (MEMORY_LENGTHS * memory), 0.75 * levels, 2 * levels) if high > low else 1
    marks = np.linspace(low, high, max(1, int(stages)) + 1)[1:-1]
    # On values that were seen, so that a discrete order parameter does not get two interfaces in one gap
    seen = np.unique(np.concatenate([path.order()[1:-1] for path in transitions]))
    places = np.unique(np.searchsorted(seen, marks))
    chosen = seen[places[places < len(seen)]]
    if len(marks) and len(seen) > 10 * len(marks):
        chosen = marks.round(2 - math.floor(math.log10(marks[0] - low)))
    return (LAMBDA_A, *chosen.tolist(), LAMBDA_B)
