"""Systematic resampling."""

import numpy as np

from openmm_rare._arrays import Array


def systematic_draws(weights: Array, count: int, offset: float) -> Array:
    """Return `count` ascending indices, each as often as its share of the weights is worth, rounded up or down.

    `offset` is a uniform deviate. Fewer of the indices are lost than with independent draws.
    """
    sums = np.cumsum(weights)
    return np.searchsorted(sums[:-1], (np.arange(count) + offset) / count * sums[-1], side="right")
