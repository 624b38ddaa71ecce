"""Which frames of some trajectories get a committor."""

from collections.abc import Sequence

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import FrameClassifier
from openmm_rare._paths.path import Path

_NEAR = 0.1  # of the range that a trajectory covers


def positions_at(trajectory: Array | Path, frame: int) -> Array:
    return (trajectory.snapshot(frame).positions if isinstance(trajectory, Path) else trajectory[frame]).copy()


def choose_frames(
    trajectories: Sequence[Array | Path], most: int, surface: float | None, classifier: FrameClassifier
) -> Array:
    """Return at most `most` rows of (trajectory, frame), spread evenly over all frames that qualify.

    With a `surface`, those are the frames nearest to where the order parameter crosses that value. One that is far
    from it, after a long frame or the jump of an angle, is left out.
    """
    found = []
    for number, frames in enumerate(trajectories):
        picks = np.arange(frames.length if isinstance(frames, Path) else len(frames))
        if surface is not None:
            stretches = frames.stretches() if isinstance(frames, Path) else [frames]
            offsets = (
                np.concatenate([classifier.read_many(part, np.zeros_like(part))[0] for part in stretches]) - surface
            )
            steps = np.flatnonzero((offsets[1:] >= 0) != (offsets[:-1] >= 0))
            picks = np.unique(steps + (np.abs(offsets[steps + 1]) < np.abs(offsets[steps])))
            picks = picks[np.abs(offsets[picks]) <= _NEAR * np.ptp(offsets)]
        found.append(np.column_stack((np.full(len(picks), number), picks)))
    rows = np.concatenate(found)
    return rows if len(rows) <= most else rows[((np.arange(most) + 0.5) * len(rows) / most).astype(int)]
