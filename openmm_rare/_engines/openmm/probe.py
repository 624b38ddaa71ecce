"""Forces, energy and constraints of one snapshot."""

import math

import numpy as np
import openmm as mm

from openmm_rare._arrays import Array, in_three_dimensions
from openmm_rare._engines.base import Probe, Snapshot
from openmm_rare._engines.openmm.context import (
    ENERGY,
    FORCES,
    VELOCITIES,
    get_state,
    is_blow_up,
    potential_energy,
    read,
)
from openmm_rare._systems.physics import Physics


class ContextProbe:
    """A `Probe` that uses a Context with one copy of the system, and overwrites its positions and velocities."""

    def __init__(self, physics: Physics, context: mm.Context) -> None:
        self._physics = physics
        self._context = context
        self._tolerance = min(physics.dynamics.constraint_tolerance, 1e-7)

    def inspect(self, snapshot: Snapshot) -> tuple[Snapshot, float]:
        physics = self._physics
        self._context.setPositions(in_three_dimensions(snapshot.positions))
        forces = np.empty((physics.atoms, 3))
        try:
            state = get_state(self._context, FORCES | ENERGY)
            read(state, FORCES, forces)
            energy = potential_energy(state)
        except mm.OpenMMException as error:
            if not is_blow_up(error):
                raise
            forces[:] = energy = math.nan
        forces, velocities = forces[:, : physics.dimensions], snapshot.velocities
        if drift := physics.dynamics.drift:
            forces = drift.forces(snapshot.positions)
        if snapshot.lead:
            velocities = self.constrain(snapshot.positions, velocities - snapshot.lead * physics.half_kick * forces)
        return Snapshot(snapshot.positions, velocities, 0, forces), energy

    def constrain(self, positions: Array, velocities: Array) -> Array:
        if not self._physics.constrained:
            return velocities
        self._context.setPositions(positions)
        self._context.setVelocities(velocities)
        self._context.applyVelocityConstraints(self._tolerance)
        constrained = np.empty(velocities.shape)
        read(get_state(self._context, VELOCITIES), VELOCITIES, constrained)
        return constrained


def stored_lead(physics: Physics) -> int:
    """Return the `lead` of segments: -1 for leapfrog velocities, unless the classifier needs on-step ones anyway."""
    leapfrog = physics.dynamics.inertial and not physics.dynamics.own
    return -1 if leapfrog and not physics.classifier.uses_velocities else 0


def leapfrog_velocities(physics: Physics, probe: Probe, start: Snapshot) -> Array:
    """Return the velocities of half a step before the positions, which OpenMM's integrators start from.

    They need no projection: the first step's constraint forces act along the same directions.
    """
    if start.lead == -1 or not physics.dynamics.inertial:
        return start.velocities
    if start.forces is None:
        start, _ = probe.inspect(start)
    assert start.forces is not None
    return start.velocities - (start.lead + 1) * physics.half_kick * start.forces


def integrator_velocities(physics: Physics, probe: Probe, start: Snapshot) -> Array:
    """Return the velocities that a Context goes on from: on-step for the user's own integrator, and else leapfrog."""
    if physics.dynamics.own:
        return (probe.inspect(start)[0] if start.lead else start).velocities
    return leapfrog_velocities(physics, probe, start)
