"""Umbrella windows on an order parameter q, and chains that move between them as an expanded ensemble."""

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
    """A table of windows, with the dynamics that samples them.

    In one hop, a chain runs Langevin dynamics in its window for `steps` steps, and then draws its window anew, given q.
    """

    windows: Array
    friction: float  # it only sets how fast a chain mixes
    steps: int  # in a hop

    def biases(self, order: Array) -> Array:
        """Return each window's bias at the given values of q, in kT, with a last axis for the windows."""
        stretch = np.maximum(order[..., None] - self.windows[:, CENTRE], self.windows[:, FLOOR])
        return 0.5 * self.windows[:, STIFFNESS] * stretch**2

    def weights(self, order: Array) -> Array:
        """Return the weights that turn the chains' samples into the unbiased distribution.

        They are MBAR's weights when each window is credited with the visits that it can expect from these samples,
        for then LOG_WEIGHT solves MBAR's equations.
        """
        logs = self.windows[:, LOG_WEIGHT] - self.biases(order)
        largest = logs.max(axis=-1)
        return np.exp(-largest) / np.exp(logs - largest[..., None]).sum(axis=-1)


@stored("umbrella.chains")
@dataclass(frozen=True, eq=False)
class Chains:
    """The positions, the velocities and the current window of each chain."""

    positions: Array
    velocities: Array
    windows: Array


def draw_window(windows: Array, order: float, u_window: float) -> int:
    """Draw a window with probability proportional to exp(LOG_WEIGHT - bias), from the uniform deviate `u_window`.

    This is the Gibbs step. It is written so that Numba can compile it with no arrays of its own.
    """
    largest, total = -math.inf, 0.0
    for sweep in range(3):  # for the largest term, for the sum, and to pick the window
        left = u_window * total
        for index in range(len(windows)):
            stretch = max(order - windows[index, CENTRE], windows[index, FLOOR])
            log = windows[index, LOG_WEIGHT] - 0.5 * windows[index, STIFFNESS] * stretch * stretch
            if sweep == 0:
                largest = max(largest, log)
            elif log > largest - 20:
                chance = math.exp(log - largest)
                total, left = total + chance, left - chance
                if sweep == 2 and left <= 0:
                    return index
    return 0  # the order parameter is not finite
