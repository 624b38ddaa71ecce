"""Interfaces that lie far enough apart for a path to forget how it arrived."""

import math
from collections.abc import Sequence

import numpy as np

from openmm_rare._paths.ensemble import EDGE
from openmm_rare._paths.partial import FAR_EDGE
from openmm_rare._paths.path import Path

MEMORY_LENGTHS = 4  # between automatic interfaces, at least
_MOST_LAGS = 2000


def memory_length(transitions: Sequence[Path]) -> float:
    """How far the order parameter moves while it remembers its speed: that speed times its correlation time."""
    steps = [np.diff(path.order()) for path in transitions]
    variance = total = sum(float(step @ step) for step in steps)
    drift = float(np.concatenate(steps).mean()) ** 2  # these paths all go one way, which is no memory
    for lag in range(1, min(_MOST_LAGS, max(map(len, steps)))):
        covariance = sum(float(step[lag:] @ step[:-lag]) - drift * len(step[lag:]) for step in steps if len(step) > lag)
        if covariance <= 0:
            break
        total += covariance
    return total / math.sqrt(variance * sum(map(len, steps))) if variance else 0.0


def edges(transitions: Sequence[Path]) -> tuple[float, float]:
    """The order parameter just outside the reactant, and just outside the product."""
    orders = [path.order() for path in transitions]
    return float(np.median([order[:2].mean() for order in orders])), float(
        np.median([order[-2:].mean() for order in orders])
    )


def spaced(transitions: Sequence[Path], levels: int, memory: float) -> tuple[float, ...]:
    """Even steps from edge to edge. There are twice as many as the ascent's `levels`, which cover only the way up."""
    low, high = edges(transitions)
    stages = min(2 * levels, (high - low) / (MEMORY_LENGTHS * memory)) if memory else 1
    marks = np.linspace(low, high, max(1, int(stages)) + 1)[1:-1]
    # On values that were seen, so that a discrete order parameter does not get two interfaces in one gap
    seen = np.unique(np.concatenate([path.order()[1:-1] for path in transitions]))
    places = np.unique(np.searchsorted(seen, marks))
    chosen = seen[places[places < len(seen)]]
    if len(marks) and len(seen) > 10 * len(marks):
        chosen = marks.round(2 - math.floor(math.log10(marks[0] - low)))
    return (EDGE, *chosen.tolist(), FAR_EDGE)
