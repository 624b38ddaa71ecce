"""Umbrella windows on an order parameter q, and chains that wander among them."""

import math
from dataclasses import dataclass

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._tags import stored

# Columns of a table of windows. The bias, in kT, is STIFFNESS / 2 * max(q - CENTRE, FLOOR)^2. So a FLOOR of -inf makes
# a spring, and one of 0 a wall. A chain is in each window equally often if LOG_WEIGHT is the window's free energy.
CENTRE, STIFFNESS, FLOOR, LOG_WEIGHT = range(4)


@stored("umbrella.windows")
@dataclass(frozen=True, eq=False)
class UmbrellaWindows:
    """A chain runs Langevin dynamics in one window for a hop, and then draws its window anew, given q."""

    windows: Array
    friction: float  # it only sets how fast a chain mixes
    steps: int  # in a hop

    def biases(self, order: Array) -> Array:
        """In kT, with a last axis for the windows."""
        stretch = np.maximum(order[..., None] - self.windows[:, CENTRE], self.windows[:, FLOOR])
        return 0.5 * self.windows[:, STIFFNESS] * stretch**2

    def weights(self, order: Array) -> Array:
        """What turns the samples of wandering chains into the unbiased distribution.

        They are MBAR's weights when each window is credited with the visits that it can expect from these samples,
        for then LOG_WEIGHT solves MBAR's equations.
        """
        logs = self.windows[:, LOG_WEIGHT] - self.biases(order)
        largest = logs.max(axis=-1)
        return np.exp(-largest) / np.exp(logs - largest[..., None]).sum(axis=-1)


@stored("umbrella.chains")
@dataclass(frozen=True, eq=False)
class Chains:
    """Each array has an entry for every chain."""

    positions: Array
    velocities: Array
    windows: Array


def draw_window(windows: Array, order: float, lot: float) -> int:
    """The Gibbs step, from a uniform `lot`. It is written so that Numba can compile it with no arrays of its own."""
    largest, total = -math.inf, 0.0
    for turn in range(3):  # for the largest term, for the sum, and to spend the lot
        left = lot * total
        for index in range(len(windows)):
            stretch = max(order - windows[index, CENTRE], windows[index, FLOOR])
            log = windows[index, LOG_WEIGHT] - 0.5 * windows[index, STIFFNESS] * stretch * stretch
            if turn == 0:
                largest = max(largest, log)
            elif log > largest - 20:
                chance = math.exp(log - largest)
                total, left = total + chance, left - chance
                if turn == 2 and left <= 0:
                    return index
    return 0  # the order parameter is not finite
