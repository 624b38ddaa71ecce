"""A curve in time whose points are correlated, and where it levels off."""

import itertools
import math

from openmm_rare._arrays import Array
from openmm_rare._statistics.errors import Mean

_SIGNIFICANT = 3.0  # standard errors
_NEGLIGIBLE = 0.005  # of the value


def accumulated(changes: Array, norms: Array) -> list[Mean]:
    """Return a curve as the running sum of its mean changes, which lets later points rest on fewer trajectories.

    Both arrays have axes (replica, block, time). The curve ends at its last change.
    """
    count = 1 + max((time for time in range(changes.shape[-1]) if changes[..., time].any()), default=0)
    return list(itertools.accumulate(Mean.ratio(changes[..., time], norms[..., time]) for time in range(count)))


def plateau_start(curve: list[Mean]) -> int:
    """Return the index of the first point from which on no two points differ significantly.

    A difference is tested against its own error, which is far below that of a point.
    """

    def differs(early: Mean, late: Mean) -> bool:
        gap = late - early
        # Blocks share no trajectory, and a trajectory's own noise is nearly all of the difference's.
        error = math.sqrt(float((gap.deviations**2).sum()))
        return abs(gap.value) > _SIGNIFICANT * error + _NEGLIGIBLE * abs(early.value)

    moving = (index for index, point in enumerate(curve) if any(differs(point, late) for late in curve[index + 1 :]))
    return max(moving, default=-1) + 1
