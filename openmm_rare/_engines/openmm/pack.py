"""A Context that holds a fixed number of copies, and runs them all for a block of frames."""

from typing import NamedTuple

import numpy as np
import openmm as mm

from openmm_rare._arrays import Array
from openmm_rare._engines.openmm.context import FORCES, POSITIONS, VELOCITIES, Device, get_state, is_blow_up, read
from openmm_rare._engines.openmm.layouts import GridLayout, Layout
from openmm_rare._systems.physics import Physics


class Block(NamedTuple):
    """Consecutive frames of all copies, each array of shape (frames, copies, atoms, dimensions).

    After a blow-up the remaining frames are NaN.
    """

    positions: Array
    velocities: Array  # on-step if the classifier reads velocities
    leapfrog: Array  # the integrator's own velocities, to go on from

    def finite_frames(self) -> int:
        """Return how many frames come before the first in which any copy is not finite."""
        if np.isfinite(self.positions[-1]).all() and np.isfinite(self.velocities[-1]).all():
            return len(self.positions)
        return int((np.isfinite(self.positions) & np.isfinite(self.velocities)).all(axis=(1, 2, 3)).argmin())


class Pack:
    """A Context of a packed System, with its integrator."""

    def __init__(self, physics: Physics, system: mm.System, layout: Layout, device: Device, seed: int) -> None:
        self._physics, self._layout = physics, layout
        particles = system.getNumParticles()
        self._integrator = physics.dynamics.integrator(system, physics.dimensions, seed)
        self._context = device.context(system, self._integrator)
        self._start = np.zeros((2, particles // physics.atoms, physics.atoms, 3))

    def run(self, positions: list[Array], velocities: list[Array], frames: int) -> Block:
        """Run each copy from its positions and leapfrog velocities for `frames` frames.

        Fewer come back if the layout needs the copies put back in their places.
        """
        physics, dynamics = self._physics, self._physics.dynamics
        axes = slice(physics.dimensions)
        self._start[0, ..., axes], self._start[1, ..., axes] = positions, velocities
        shifts = self._layout.shifts(self._start[0])
        self._context.setPositions((self._start[0] + shifts).reshape(-1, 3))
        self._context.setVelocities(self._start[1].reshape(-1, 3))

        on_step = physics.classifier.uses_velocities
        # Asking for forces costs a second evaluation. Verlet's velocities of successive steps give the same answer.
        by_average = on_step and dynamics.kind == "nve" and dynamics.steps_per_frame == 1
        recorded = self._record(frames + 1 if by_average else frames, with_forces=on_step and not by_average)[..., axes]
        if isinstance(self._layout, GridLayout):
            recorded[0] -= shifts
            frames = self._layout.frames_in_place(self._start[0], recorded[0, :frames])
        moved, leapfrog = recorded[0, :frames], recorded[1, :frames]
        if not on_step:
            return Block(moved, leapfrog, leapfrog)
        with np.errstate(all="ignore"):
            if by_average:
                return Block(moved, 0.5 * (leapfrog + recorded[1, 1 : frames + 1]), leapfrog)
            forces = dynamics.drift.forces(moved) if dynamics.drift else recorded[2, :frames]
            return Block(moved, leapfrog + physics.half_kick * forces, leapfrog)

    def _record(self, frames: int, with_forces: bool) -> Array:
        """Integrate, and return each frame's positions, velocities and perhaps forces, stacked on the first axis."""
        dynamics = self._physics.dynamics
        wanted = (POSITIONS | VELOCITIES | FORCES) if with_forces else (POSITIONS | VELOCITIES)
        recorded = np.empty((3 if with_forces else 2, frames, self._start[0].size // 3, 3))
        if not dynamics.inertial:
            recorded[1] = 0
        for frame in range(frames):
            try:
                self._integrator.step(dynamics.steps_per_frame)
                state = get_state(self._context, wanted)
            except mm.OpenMMException as error:
                if not is_blow_up(error):
                    raise
                recorded[:, frame:] = np.nan
                break
            read(state, POSITIONS, recorded[0, frame])
            if dynamics.inertial:
                read(state, VELOCITIES, recorded[1, frame])
            if with_forces:
                read(state, FORCES, recorded[2, frame])
        return recorded.reshape(len(recorded), frames, *self._start.shape[1:])
