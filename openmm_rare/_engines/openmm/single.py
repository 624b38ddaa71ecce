"""One copy in one Context, stopped at the very frame that ends a segment. It runs any System."""

import math
import time
from dataclasses import dataclass, field

import numpy as np
import openmm as mm

from openmm_rare._engines.base import Ending, Function, Propagate, Segment, Snapshot
from openmm_rare._engines.frames import ORDER, STATE, as_frames, peak_of
from openmm_rare._engines.openmm.context import POSITIONS, VELOCITIES, Device, is_blow_up, next_seed, read
from openmm_rare._engines.openmm.probe import ContextProbe, leapfrog_velocities, stored_lead
from openmm_rare._model.arrays import Array, in_three_dimensions
from openmm_rare._model.gauge import BROKEN
from openmm_rare._model.physics import Physics

_TURN_SECONDS = 0.2  # how long `advance` may keep a stop request waiting


@dataclass
class _Job:
    request: Propagate
    ticket: object
    readings: list[tuple[float, int]] = field(default_factory=list)
    frames: list[Array] = field(default_factory=list)  # each holds the positions and the velocities


class SingleEngine:
    def __init__(self, physics: Physics, device: Device, seed: int) -> None:
        self._physics = physics
        self._device = device
        self._on_step = physics.gauge.uses_velocities
        self._job: _Job | None = None
        self._random = np.random.default_rng(seed)
        self._open()

    def _open(self) -> None:
        physics = self._physics
        self._integrator = physics.dynamics.integrator(physics.atoms, physics.dimensions, next_seed(self._random))
        self._context = self._device.context(physics.system, self._integrator)
        self._probe = ContextProbe(physics, self._context)

    @property
    def probe(self) -> ContextProbe:
        return self._probe

    @property
    def vacancies(self) -> int:
        return int(self._job is None)

    def accelerate(self, function: Function) -> Function:
        return function

    def reset(self, seed: int) -> None:
        self._job = None
        if not self._device.is_gpu:  # a seed needs a new Context. That is dear on a GPU, whose noise just goes on
            self._random = np.random.default_rng(seed)
            self._open()

    def submit(self, request: Propagate, ticket: object) -> None:
        assert self._job is None
        start = request.start.reversed() if request.backward else request.start
        velocities = leapfrog_velocities(self._physics, self._probe, start)
        self._context.setPositions(in_three_dimensions(start.positions))
        self._context.setVelocities(in_three_dimensions(velocities))
        self._job = _Job(request, ticket)

    def advance(self) -> list[tuple[object, Segment]]:
        job = self._job
        assert job is not None
        try:
            ending = self._run(job, time.monotonic() + _TURN_SECONDS)
        except mm.OpenMMException as error:
            if not is_blow_up(error):
                raise
            job.frames.append(np.full((2, self._physics.atoms, 3), np.nan))
            job.readings.append((math.nan, BROKEN))
            ending = Ending.BROKEN
        if ending is None:
            return []
        self._job = None
        dimensions, readings = self._physics.dimensions, np.array(job.readings)
        phase = np.array(job.frames if job.request.keep_all else job.frames[-1:])[..., :dimensions]
        frames = as_frames(readings[-len(phase) :, ORDER], readings[-len(phase) :, STATE], phase[:, 0], phase[:, 1])
        end = job.readings[-1][1]
        if ending is Ending.BROKEN or not np.isfinite(phase[-1]).all():  # the Reference platform does not complain
            ending, end = Ending.BROKEN, BROKEN
            self._open()  # NaN may linger in neighbour lists
        lead = stored_lead(self._physics)
        return [(job.ticket, Segment(frames, dimensions, lead, len(readings), peak_of(readings), end, ending))]

    def _run(self, job: _Job, deadline: float) -> Ending | None:
        request, dynamics, gauge = job.request, self._physics.dynamics, self._physics.gauge
        shape = (2, self._physics.atoms, 3)
        while True:
            self._integrator.step(dynamics.steps_per_frame)
            snapshot = self._context.getState(positions=True, velocities=dynamics.inertial)
            frame = np.zeros(shape)
            positions, velocities = frame[0], frame[1]
            read(snapshot, POSITIONS, positions)
            if dynamics.inertial:
                read(snapshot, VELOCITIES, velocities)
            if self._on_step:
                self._move_on_step(positions, velocities)
                velocities = -velocities if request.backward else velocities
            order, state = reading = gauge.read(positions, velocities)
            if not request.keep_all:
                job.frames.clear()
            job.frames.append(frame)
            job.readings.append(reading)
            if state == BROKEN:
                return Ending.BROKEN
            if request.until.holds(order, state):
                return Ending.STOPPED
            if len(job.readings) >= request.max_frames:
                return Ending.LIMIT
            if time.monotonic() > deadline:
                return None

    def _move_on_step(self, positions: Array, velocities: Array) -> None:
        """Replace `velocities` by the on-step ones, and leave the Context as it was."""
        axes = slice(self._physics.dimensions)
        point, _ = self._probe.inspect(Snapshot(positions[:, axes], velocities[:, axes], -1))
        self._context.setVelocities(velocities)
        velocities[:, axes] = point.velocities
