"""Changes of momenta that leave the equilibrium distribution as it is."""

import math
from typing import TypeVar

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._engines.base import Engine, Function, Snapshot
from openmm_rare._engines.openmm.probe import leapfrog_velocities
from openmm_rare._frames.layout import phase_space
from openmm_rare._systems.physics import Physics

_Kind = TypeVar("_Kind", bound="Momenta")


class Momenta:
    """Draws and changes the velocities of one system, and evaluates its energies.

    It works in u = sqrt(m) v, where the Maxwell distribution is isotropic and constant energy is a sphere. P projects
    out the constraints and massless particles. At constant energy it also projects out the rigid motions that the
    dynamics conserves.
    """

    largest_kick = 1.0

    def __init__(self, physics: Physics, engine: Engine) -> None:
        self.physics, self._engine = physics, engine
        self._turn = _turn if physics.dynamics.energy is None else engine.accelerate(_turn)
        masses = np.repeat(physics.masses, physics.dimensions, axis=1)
        self._root_mass = np.sqrt(masses)
        self._inverse_root_mass = (masses > 0) / np.where(masses > 0, self._root_mass, 1.0)
        self._thermal_speeds = math.sqrt(physics.dynamics.kT or 0.0) * self._inverse_root_mass
        self._freedom = int(np.count_nonzero(masses)) - physics.system.getNumConstraints()
        self._free = not physics.constrained and bool(masses.all())
        thermal = physics.dynamics.inertial and physics.dynamics.kT is not None
        self._plain = thermal and not (physics.constrained or engine.needs_forces)
        self._shares = physics.masses / physics.masses.sum()
        along_axes = np.sqrt(self._shares) * np.eye(physics.dimensions)[:, None, :]
        translations = along_axes.reshape(physics.dimensions, -1)
        self._translations = translations if physics.conserves_momentum else translations[:0]

    def kick(self, snapshot: Snapshot, size: float, random: np.random.Generator) -> Snapshot | None:
        """Return the snapshot with new velocities, or None if the potential alone is above the total energy.

        With g standard normal and a^2 + size^2 = 1, the free part Pu becomes a Pu + size sigma Pg, so a `size` of 1
        draws afresh. At constant temperature sigma^2 is kT, which is reversible with respect to the Maxwell
        distribution. At constant energy the result is scaled back onto the sphere, and the move is symmetric because
        it depends on the angle turned alone.

        The sphere's radius comes from the run's energy, not from the old velocities. A path's energy wobbles by the
        integrator's error, and handing that on from shot to shot would let it drift without bound.
        """
        if self._plain and not snapshot.lead:  # the common case, in the fewest calls to NumPy
            velocities = random.standard_normal(snapshot.velocities.shape)
            velocities *= self._thermal_speeds
            if size < 1:
                velocities = math.sqrt(1 - size * size) * snapshot.velocities + size * velocities
            return Snapshot(snapshot.positions, velocities)
        return self.kicks(snapshot, size, random, 1)[0]

    def kicks(self, snapshot: Snapshot, size: float, random: np.random.Generator, count: int) -> list[Snapshot | None]:
        """Return `count` independent kicks from one snapshot, for a single evaluation of the forces."""
        if not self.physics.dynamics.inertial:
            return [snapshot] * count
        positions, velocities, lead, _ = snapshot
        point, potential = self._engine.probe.inspect(Snapshot(positions, velocities))
        if not math.isfinite(potential):
            return [None] * count
        assert point.forces is not None
        if lead:  # on-step but for the projection, which can wait: it is linear
            point = point._replace(velocities=velocities - lead * self.physics.half_kick * point.forces)
        return [self._kicked(point, potential, size, random.standard_normal(velocities.shape)) for _ in range(count)]

    def accelerated(self, function: Function) -> Function:
        """Return a function of arrays, compiled if the engine's steps are so cheap that calls to NumPy count."""
        return self._engine.accelerate(function)

    def as_kind(self, kind: type[_Kind]) -> _Kind:
        """Return a copy for the same system whose class is `kind`, a subclass with another kick."""
        other = object.__new__(kind)
        other.__dict__.update(self.__dict__)
        return other

    def free_velocities(self, positions: Array, noise: Array) -> Array:
        """Turn standard normal noise into Maxwell velocities at kT = 1, less constrained and conserved motions."""
        velocities = self._engine.probe.constrain(positions, noise * self._inverse_root_mass)
        if not len(motions := self._rigid_motions(positions)):
            return velocities
        scaled = (velocities * self._root_mass).ravel()
        return (scaled - motions @ scaled @ motions).reshape(noise.shape) * self._inverse_root_mass

    def maxwell(self, positions: Array, random: np.random.Generator) -> Array:
        """Return fresh velocities at the run's temperature, for each of a stack of structures."""
        velocities = random.standard_normal(positions.shape) * self._thermal_speeds
        if self.physics.constrained:
            for structure, velocity in zip(positions, velocities, strict=True):
                velocity[...] = self._engine.probe.constrain(structure, velocity)
        return velocities

    def forces(self, positions: Array) -> Array:
        """Return the forces on each of a stack of structures."""
        inspect = self._engine.probe.inspect
        return np.array([inspect(Snapshot(structure, structure))[0].forces for structure in positions]).reshape(
            positions.shape
        )

    def log_boltzmann_factor(self, positions: Array) -> float:
        """Return -V / kT. NaN if the energy cannot be evaluated."""
        assert self.physics.dynamics.kT is not None
        return -self.potential_energy(positions) / self.physics.dynamics.kT

    def potential_energy(self, positions: Array) -> float:
        """Return V. NaN if it cannot be evaluated."""
        return self._engine.probe.inspect(Snapshot(positions, positions))[1]

    def on_step(self, snapshot: Snapshot) -> Snapshot:
        """Return the snapshot with velocities that belong to the same instant as its positions."""
        return self._engine.probe.inspect(snapshot)[0] if snapshot.lead else snapshot

    def constrained(self, positions: Array, velocities: Array) -> Array:
        """Return the velocities without their part along the constraints, and with massless particles at rest."""
        return self._engine.probe.constrain(positions, np.array(velocities, dtype=float) * (self._root_mass > 0))

    def energy(self, snapshot: Snapshot) -> float:
        """Return the potential plus the kinetic energy."""
        point, potential = self._engine.probe.inspect(snapshot)
        return potential + 0.5 * float(np.sum(self.physics.masses * point.velocities**2))

    def _kicked(self, point: Snapshot, potential: float, size: float, noise: Array) -> Snapshot | None:
        dynamics, probe = self.physics.dynamics, self._engine.probe
        positions, velocities, _, forces = point
        if dynamics.kT is not None:
            noise *= self._thermal_speeds
            mixed = math.sqrt(1 - size * size) * velocities + size * noise
            return Snapshot(positions, probe.constrain(positions, mixed), 0, forces)
        if not self._free:
            velocities = probe.constrain(positions, velocities)
            noise = probe.constrain(positions, noise * self._inverse_root_mass) * self._root_mass
        assert dynamics.energy is not None
        motions, kinetic = self._rigid_motions(positions), dynamics.energy - potential
        possible = self._turn(
            velocities.ravel(), noise.reshape(-1), size, self._root_mass, motions, kinetic, self._freedom
        )
        return Snapshot(positions, noise, 0, forces) if possible else None

    def leapfrog(self, frames: Array, lead: int) -> Array:
        """Return the frames with the velocities of half a step earlier, which an OpenMM integrator goes on from."""
        if lead == -1 or not self.physics.dynamics.inertial:
            return frames
        frames = frames.copy()
        for positions, velocities in phase_space(frames, self.physics.dimensions):
            velocities[...] = leapfrog_velocities(
                self.physics, self._engine.probe, Snapshot(positions, velocities, lead)
            )
        return frames

    def _rigid_motions(self, positions: Array) -> Array:
        """Return orthonormal rows that span the conserved motions. A line in space has only two rotations."""
        if not self.physics.conserves_angular_momentum:
            return self._translations
        arms = self._root_mass * (positions - (self._shares * positions).sum(axis=0))
        if self.physics.dimensions == 2:
            turns = [arms[:, ::-1] * [-1, 1]]
        else:
            turns = [np.cross(axis, arms) for axis in np.eye(3)]
        _, sizes, rotations = np.linalg.svd(np.reshape(turns, (len(turns), -1)), full_matrices=False)
        return np.concatenate((self._translations, rotations[sizes > 1e-9 * sizes[0]]))


def _turn(
    velocities: Array, noise: Array, size: float, root_mass: Array, motions: Array, kinetic: float, freedom: int
) -> bool:
    """Kick flat vectors at constant energy, and write the new velocities to `noise`. Return False if there are none."""
    root_mass = root_mass.ravel()
    old = velocities * root_mass
    rigid = np.dot(np.dot(motions, old), motions)
    radius_squared = 2 * kinetic - np.dot(rigid, rigid)
    if radius_squared <= 0:
        return False
    free = math.sqrt(1 - size * size) * old + size * math.sqrt(radius_squared / freedom) * noise
    free -= np.dot(np.dot(motions, free), motions)
    new = rigid + math.sqrt(radius_squared / np.dot(free, free)) * free
    noise[:] = new * (root_mass > 0) / np.maximum(root_mass, 1e-100)
    return True
