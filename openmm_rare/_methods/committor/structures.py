"""Which frames of some trajectories get a committor."""

from collections.abc import Sequence

import numpy as np

from openmm_rare._model.arrays import Array
from openmm_rare._model.gauge import Gauge

_NEAR = 0.1  # of the range that a trajectory covers


def chosen(trajectories: Sequence[Array], most: int, surface: float | None, gauge: Gauge) -> Array:
    """Rows of a trajectory's number and a frame's, spread evenly over all that qualify.

    With a `surface`, those are the frames nearest to where the order parameter crosses that value. One that is far
    from it, after a long frame or the jump of an angle, is left out.
    """
    found = []
    for number, frames in enumerate(trajectories):
        picks = np.arange(len(frames))
        if surface is not None:
            offsets = gauge.read_many(frames, np.zeros_like(frames))[0] - surface
            steps = np.flatnonzero((offsets[1:] >= 0) != (offsets[:-1] >= 0))
            picks = np.unique(steps + (np.abs(offsets[steps + 1]) < np.abs(offsets[steps])))
            picks = picks[np.abs(offsets[picks]) <= _NEAR * np.ptp(offsets)]
        found.append(np.column_stack((np.full(len(picks), number), picks)))
    rows = np.concatenate(found)
    return rows if len(rows) <= most else rows[((np.arange(most) + 0.5) * len(rows) / most).astype(int)]
