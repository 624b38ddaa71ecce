"""Telling the scatter of charges that are worked out anew at each start, as AM1-BCC's are, from a real change."""

import math

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.labels import Labels

_SCATTER = 0.015  # e, the most for one atom
_LEAST_SCALING = 0.05  # relative. A smaller common factor cannot be told from scatter
_MISFIT = 0.2  # the share of the changes that a common factor may leave unexplained


def is_scatter(old: Array, new: Array, labels: Labels) -> bool:
    """Return whether two sets of charges, which differ, may come from one calculation that was repeated.

    The changes must be small, leave water alone, keep the total within their own scatter, and be no common factor.
    """
    changed = np.flatnonzero(old != new)
    before, changes = old[changed], (new - old)[changed]
    if np.abs(changes).max() > _SCATTER or abs(changes.sum()) > _SCATTER * math.sqrt(len(changed)):
        return False
    if len(changed) > 1 and before.any():
        scaling = changes @ before / (before @ before)
        misfit = np.linalg.norm(changes - scaling * before) / np.linalg.norm(changes)
        if abs(scaling) > _LEAST_SCALING and misfit < _MISFIT:
            return False
    return not labels.water[changed].any()
