"""Dynamics of the solvent around a solute that is held still, in an OpenMM Context of its own."""

import copy
from dataclasses import replace

import numpy as np
import openmm as mm

from openmm_rare._arrays import Array, in_three_dimensions
from openmm_rare._engines.base import Snapshot
from openmm_rare._engines.openmm.context import POSITIONS, Device, get_state, is_blow_up, next_seed, read
from openmm_rare._systems.physics import Physics

_FRICTION = 1.0  # per ps. More would slow the solvent down


class ContextSolvent:
    """A `Solvent` that runs a copy of the System in which the atoms of `Physics.solute` have no mass."""

    def __init__(self, physics: Physics, device: Device, seed: int) -> None:
        self._physics, self._device = physics, device
        self._context: mm.Context | None = None  # opened on first use
        self.reset(seed)

    def reset(self, seed: int) -> None:
        self._random = np.random.default_rng([seed, 2])  # apart from the engine's and the sampler's
        if not self._device.is_gpu:  # a seed needs a new Context. That is dear on a GPU, whose noise just goes on
            self._context = None

    def relaxed(self, start: Snapshot, steps: int) -> Array:
        physics = self._physics
        assert start.forces is not None and not start.lead
        velocities = start.velocities - physics.half_kick * start.forces
        velocities[physics.solute] = 0
        context = self._context = self._context or self._open()
        positions = np.empty((physics.atoms, 3))
        try:
            context.setPositions(in_three_dimensions(start.positions))
            context.setVelocities(in_three_dimensions(velocities))
            context.getIntegrator().step(steps)
            read(get_state(context, POSITIONS), POSITIONS, positions)
        except mm.OpenMMException as error:
            if not is_blow_up(error):
                raise
            positions[:] = np.nan
        if not np.isfinite(positions).all():
            positions[:], self._context = np.nan, None  # NaN may linger in neighbour lists
        return positions[:, : physics.dimensions]

    def _open(self) -> mm.Context:
        physics, system = self._physics, copy.deepcopy(self._physics.system)
        assert physics.solute is not None
        for force in system.getForces():
            _fix_centroid_weights(force, physics.masses[:, 0])
        for atom in physics.solute.tolist():
            system.setParticleMass(atom, 0.0)
        dynamics = replace(physics.dynamics, kind="langevin", friction=_FRICTION)
        return self._device.context(system, dynamics.integrator(system, physics.dimensions, next_seed(self._random)))


def _fix_centroid_weights(force: mm.Force, masses: Array) -> None:
    """Write out the weights of the groups that would take them from the System's masses, also in inner forces."""
    if isinstance(force, mm.CustomCentroidBondForce):
        for group in range(force.getNumGroups()):
            atoms, weights = force.getGroupParameters(group)
            force.setGroupParameters(group, atoms, weights or masses[list(atoms)].tolist())
    elif isinstance(force, mm.CustomCVForce):
        for number in range(force.getNumCollectiveVariables()):
            _fix_centroid_weights(force.getCollectiveVariable(number), masses)
