"""Changes of momenta that leave the equilibrium distribution as it is."""

import math

import numpy as np

from openmm_rare._engines.base import Probe, Snapshot
from openmm_rare._model.arrays import Array
from openmm_rare._model.physics import Physics


class Momenta:
    """Works in u = sqrt(m) v, where the Maxwell distribution is isotropic and constant energy is a sphere.

    P projects out the constraints and massless particles. At constant energy it also projects out the rigid motions
    that the dynamics conserves.
    """

    def __init__(self, physics: Physics) -> None:
        self._physics = physics
        moving = physics.masses > 0
        self._root_mass = np.sqrt(physics.masses)
        self._inverse_root_mass = moving / np.where(moving, self._root_mass, 1.0)
        fixed_energy = physics.dynamics.energy is not None
        self._keeps_momentum = fixed_energy and physics.conserves_momentum
        self._keeps_rotation = fixed_energy and physics.conserves_angular_momentum
        self._translation = self._root_mass / np.linalg.norm(self._root_mass)
        self._freedom = int(moving.sum()) * physics.dimensions - physics.system.getNumConstraints()

    def kick(self, probe: Probe, snapshot: Snapshot, size: float, random: np.random.Generator) -> Snapshot | None:
        """New velocities at the same positions; None if the potential alone is above the total energy.

        With g standard normal and a^2 + size^2 = 1, the free part Pu becomes a Pu + size sigma Pg, so a `size` of 1
        draws afresh. At constant temperature sigma^2 is kT, which is reversible with respect to the Maxwell
        distribution. At constant energy the result is scaled back onto the sphere, and the move is symmetric because
        it depends on the angle turned alone.

        The sphere's radius comes from the run's energy, not from the old velocities. A path's energy wobbles by the
        integrator's error, and handing that on from shot to shot would let it wander without bound.
        """
        dynamics = self._physics.dynamics
        if not dynamics.inertial:
            return snapshot
        point, potential = probe.inspect(snapshot)
        if not math.isfinite(potential):
            return None
        noise = random.standard_normal(point.velocities.shape) * self._inverse_root_mass
        noise = probe.constrain(point.positions, noise) * self._root_mass
        old = point.velocities * self._root_mass
        kept = math.sqrt(1 - size**2)
        if dynamics.kT is not None:
            new = kept * old + size * math.sqrt(dynamics.kT) * noise
        else:
            assert dynamics.energy is not None
            rigid = self._rigid_part(point.positions, old)
            radius_squared = 2 * (dynamics.energy - potential) - float(np.vdot(rigid, rigid))
            if radius_squared <= 0:
                return None
            noise -= self._rigid_part(point.positions, noise)
            free = kept * (old - rigid) + size * math.sqrt(radius_squared / self._freedom) * noise
            new = rigid + free * math.sqrt(radius_squared / np.vdot(free, free))
        return Snapshot(point.positions, new * self._inverse_root_mass, 0, point.forces)

    def _rigid_part(self, positions: Array, u: Array) -> Array:
        if not self._keeps_momentum:
            return np.zeros_like(u)
        rigid = self._translation * (self._translation.T @ u)
        if self._keeps_rotation:
            rotations = self._rotations(positions)
            rigid += (rotations @ (u.ravel() @ rotations)).reshape(u.shape)
        return rigid

    def _rotations(self, positions: Array) -> Array:
        """Orthonormal columns that span the rotations about the centre of mass: two for a line in space."""
        weights = self._translation**2
        arms = self._root_mass * (positions - (weights * positions).sum(axis=0))
        if self._physics.dimensions == 2:
            turns = [arms[:, ::-1] * [-1, 1]]
        else:
            turns = [np.cross(axis, arms) for axis in np.eye(3)]
        basis, sizes, _ = np.linalg.svd(np.stack([turn.ravel() for turn in turns], axis=1), full_matrices=False)
        return basis[:, sizes > 1e-9 * sizes[0]]
