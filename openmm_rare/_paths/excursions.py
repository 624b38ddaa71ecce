"""Finding, in a stretch of plain dynamics, the excursions out of the reactant that cross an interface."""

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import NO_STATE, FrameClassifier
from openmm_rare._paths.path import Path


def effective_crossings(progress: Array, interface: float, crossed: bool = False) -> Array:
    """Return the frames that reach the interface for the first time since the reactant was visited.

    `progress` is from `FrameClassifier.progress`. `crossed` says that the excursion under way at the start has crossed
    already.
    """
    side = (progress >= interface).view(np.int8) - (progress == -np.inf).view(np.int8)
    changed = side != 0
    changed[1:] &= side[1:] != side[:-1]
    events = np.flatnonzero(changed)
    beyond = side[events] > 0
    return events[beyond & ~np.concatenate(([crossed], beyond))[:-1]]


def crossing_excursions(path: Path, classifier: FrameClassifier, interface: float) -> Array:
    """Return the first and last frame of each complete excursion that crosses the interface, one row for each.

    The path starts in the reactant, and only its last frame may be in another state.
    """
    state = path.state()
    in_state = np.flatnonzero(state != NO_STATE)
    ends = np.searchsorted(in_state, effective_crossings(classifier.progress(path.order(), state), interface))
    ends = ends[ends < len(in_state)]
    return np.stack((in_state[ends - 1], in_state[ends]), axis=1)
