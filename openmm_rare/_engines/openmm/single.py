"""One copy in one Context, stopped at the very frame that ends a segment. It runs any System."""

import math
import time
from dataclasses import dataclass

import numpy as np
import openmm as mm

from openmm_rare._arrays import Array, in_three_dimensions
from openmm_rare._cv.classifier import BROKEN, REACTANT
from openmm_rare._engines.base import Ending, Function, Propagate, Segment, Snapshot
from openmm_rare._engines.openmm.context import POSITIONS, VELOCITIES, Device, get_state, is_blow_up, next_seed, read
from openmm_rare._engines.openmm.probe import ContextProbe, integrator_velocities, stored_lead
from openmm_rare._frames.layout import COORDINATES, ORDER, STATE, as_frames, phase_space
from openmm_rare._frames.scratch import FrameWriter, frame_writer
from openmm_rare._systems.physics import Physics

TURN_SECONDS = 0.2  # how long `advance` may keep a stop request waiting
_BUFFER_BYTES = 2**18


@dataclass(slots=True)
class Job:
    """The request in progress, and its frames so far."""

    request: Propagate
    key: object
    writer: FrameWriter
    rows: int = 0  # of the buffer, that are not yet passed to `writer`
    length: int = 0
    lambda_max: float = -math.inf

    def ending_at(self, order: float, state: int) -> Ending | None:
        """Note the readings of the newest frame. Return how it ends the segment, or None if it does not."""
        if order > self.lambda_max and state != REACTANT:
            self.lambda_max = order
        if state == BROKEN:
            return Ending.BROKEN
        if self.request.until.holds(order, state):
            return Ending.STOPPED
        return Ending.LIMIT if self.length >= self.request.max_frames else None


class SingleEngine:
    """An `Engine` that runs one segment at a time, and tests the stop rule after every frame."""

    takes_batches = False
    needs_forces = True

    def __init__(self, physics: Physics, device: Device, seed: int, large: bool = False) -> None:
        self._physics, self._device, self._large = physics, device, large
        self._lead = stored_lead(physics)
        # OpenMM writes straight into frames of three dimensions. For a small molecule even making a view counts.
        width = COORDINATES + 6 * physics.atoms
        self._buffer = np.zeros((max(1, _BUFFER_BYTES // (8 * width)), width))
        self._rows = [(row, *phase_space(row, 3)) for row in self._buffer]
        self._job: Job | None = None
        self._random = np.random.default_rng(seed)
        self._open()

    def _open(self) -> None:
        physics = self._physics
        self._integrator = physics.dynamics.integrator(physics.system, physics.dimensions, next_seed(self._random))
        self._context = self._device.context(physics.system, self._integrator)
        self.probe = ContextProbe(physics, self._context)

    @property
    def vacancies(self) -> int:
        return int(self._job is None)

    def accelerate(self, function: Function) -> Function:
        return function

    def reset(self, seed: int | None) -> None:
        self._job = None
        if seed is not None and not self._device.is_gpu:  # a seed needs a new Context, which is dear on a GPU
            self._random = np.random.default_rng(seed)
            self._open()

    def submit(self, request: Propagate, key: object) -> None:
        assert self._job is None
        start = request.start.reversed() if request.backward else request.start
        velocities = integrator_velocities(self._physics, self.probe, start)
        self._context.setPositions(in_three_dimensions(start.positions))
        self._context.setVelocities(in_three_dimensions(velocities))
        self._job = Job(request, key, frame_writer(self._large and request.keep_all))

    def advance(self) -> list[tuple[object, Segment]]:
        job = self._job
        assert job is not None
        if (ending := self._fill(job)) is None:
            return []
        last = self._buffer[job.rows - 1]
        if ending is Ending.BROKEN or not math.isfinite(last.dot(last)):  # Reference does not complain
            ending, last[STATE] = Ending.BROKEN, BROKEN
            self._open()  # NaN may linger in neighbour lists
        self._pass_on(job)
        self._job = None
        segment = Segment(
            frames=job.writer.frames(),
            dimensions=self._physics.dimensions,
            lead=self._lead,
            length=job.length,
            lambda_max=job.lambda_max,
            end=int(last[STATE]),
            ending=ending,
        )
        return [(job.key, segment)]

    def _pass_on(self, job: Job) -> None:
        """Empty the buffer into the job's writer."""
        frames, job.rows = self._buffer[: job.rows], 0
        if (dimensions := self._physics.dimensions) < 3:
            phase = phase_space(frames, 3)[..., :dimensions]
            frames = as_frames(frames[:, ORDER], frames[:, STATE], phase[:, 0], phase[:, 1])
        job.writer.add(frames)

    def _fill(self, job: Job) -> Ending | None:
        """Run until the segment ends, and leave its last frame in the buffer. Return None if time is up before."""
        request, classifier, dynamics = job.request, self._physics.classifier, self._physics.dynamics
        step, steps, context = self._integrator.step, dynamics.steps_per_frame, self._context
        on_step = classifier.uses_velocities
        deadline = time.monotonic() + TURN_SECONDS
        # If lazy, velocities are fetched only for the frames that need them.
        lazy = dynamics.inertial and not on_step and (request.lean or not request.keep_all)
        wanted = (POSITIONS | VELOCITIES) if dynamics.inertial and not lazy else POSITIONS
        while True:
            job.length += 1
            job.rows = job.rows + 1 if request.keep_all else 1
            row, positions, velocities = self._rows[job.rows - 1]
            try:
                step(steps)
                context_state = get_state(context, wanted)
            except mm.OpenMMException as error:
                if not is_blow_up(error):
                    raise
                return Ending.BROKEN
            read(context_state, POSITIONS, positions)
            if wanted & VELOCITIES:
                read(context_state, VELOCITIES, velocities)
            true_velocities = self._on_step(positions, velocities, request.backward) if on_step else velocities
            row[ORDER], row[STATE] = order, state = classifier.read(positions, true_velocities)
            if (ending := job.ending_at(order, state)) is Ending.BROKEN:
                return ending
            if lazy and (ending or (request.keep_all and state != REACTANT)):
                read(get_state(context, VELOCITIES), VELOCITIES, velocities)
            elif lazy and request.keep_all:
                velocities[:] = math.nan
            if ending is None and job.rows == len(self._rows) and request.keep_all:
                self._pass_on(job)
            if ending or time.monotonic() > deadline:
                return ending

    def _on_step(self, positions: Array, velocities: Array, backward: bool) -> Array:
        """Make `velocities` on-step in place, and return them forward in time. The Context is left as it was."""
        if not self._physics.dynamics.own:
            axes = slice(self._physics.dimensions)
            point, _ = self.probe.inspect(Snapshot(positions[:, axes], velocities[:, axes], -1))
            self._context.setVelocities(velocities)
            velocities[:, axes] = point.velocities
        return -velocities if backward else velocities
