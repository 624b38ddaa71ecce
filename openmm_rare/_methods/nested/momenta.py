"""Velocities for dynamics whose energy is not the run's: uniform below a limit, or canonical.

Both keep the momenta that the dynamics conserves at zero, as the run's own kicks do.
"""

import math

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._engines.base import Snapshot
from openmm_rare._paths.momenta import Momenta


class EnergyLimitedMomenta(Momenta):
    """A symmetric step in the velocities, refused if it passes the limit. Each chain needs one of its own."""

    largest_kick = math.inf
    limit = math.inf
    last_energy = math.nan  # after the last kick that was allowed

    def _kicked(self, point: Snapshot, potential: float, size: float, noise: Array) -> Snapshot | None:
        """Return the kicked point, or None if its energy is above the limit. `size` is in units of sqrt(energy)."""
        positions, velocities, _, forces = point
        physics = self.physics
        if physics.conserves_angular_momentum and self._free:
            # Equal and opposite along the line between two particles, which keeps both momenta.
            first, second = np.argsort(noise[:, 0])[:2]
            line, masses = positions[second] - positions[first], physics.masses[[first, second], 0]
            push = size * noise[first, 1] * math.sqrt(masses.prod() / masses.sum() / (line @ line)) * line
            velocities = velocities.copy()
            velocities[first] -= push / masses[0]
            velocities[second] += push / masses[1]
        else:
            step = self.free_velocities(positions, noise) * size / math.sqrt(self._freedom)
            velocities = self._engine.probe.constrain(positions, velocities) + step
        energy = potential + 0.5 * float(np.vdot(physics.masses * velocities, velocities))
        if energy > self.limit:
            return None
        self.last_energy = energy
        return Snapshot(positions, velocities, 0, forces)


class CanonicalMomenta(Momenta):
    """Kicks that always draw fresh Maxwell velocities, at `kT`."""

    kT = 1.0

    def _kicked(self, point: Snapshot, potential: float, size: float, noise: Array) -> Snapshot | None:
        return Snapshot(
            point.positions, math.sqrt(self.kT) * self.free_velocities(point.positions, noise), 0, point.forces
        )
