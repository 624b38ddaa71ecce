"""Frames are the rows of one array: the order parameter, the state code, the positions, the velocities.

One array for a whole segment is what keeps a move cheap, in NumPy calls and in storage alike.
"""

import math

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import REACTANT

ORDER, STATE, COORDINATES = 0, 1, 2  # columns


def as_frames(order: Array, state: Array, positions: Array, velocities: Array) -> Array:
    """Pack the four parts into an array of frames. `order` and `state` have the shape of the others' leading axes."""
    frames = np.empty((*order.shape, COORDINATES + 2 * math.prod(positions.shape[-2:])))
    frames[..., ORDER], frames[..., STATE] = order, state
    phase = phase_space(frames, positions.shape[-1])
    phase[..., 0, :, :], phase[..., 1, :, :] = positions, velocities
    return frames


def phase_space(frames: Array, dimensions: int) -> Array:
    """Return a view of the positions and the velocities, of shape (..., 2, atoms, dimensions)."""
    atoms = (frames.shape[-1] - COORDINATES) // (2 * dimensions)
    return frames[..., COORDINATES:].reshape(*frames.shape[:-1], 2, atoms, dimensions)


def lambda_max_of(frames: Array) -> float:
    """Return the highest order parameter among the frames outside the reactant, or -inf if there are none."""
    return float(np.maximum.reduce(frames[:, ORDER], initial=-math.inf, where=frames[:, STATE] != REACTANT))
