"""One copy on a GPU, which steps on while the host reads, judges and writes the last frame."""

import math
import time
from concurrent.futures import Future, ThreadPoolExecutor, wait

import numpy as np
import openmm as mm

from openmm_rare._engines.base import Ending, Propagate
from openmm_rare._engines.openmm.context import POSITIONS, VELOCITIES, Device, get_state, is_blow_up, read
from openmm_rare._engines.openmm.single import TURN_SECONDS, Job, SingleEngine
from openmm_rare._frames.layout import ORDER, STATE
from openmm_rare._systems.physics import Physics

_MARGIN = 1.2  # of the steps that are run ahead, over the time that the host needs
_MEMORY = 0.1  # the weight of the newest frame in the running means of the timings


class OverlappingEngine(SingleEngine):
    """A `SingleEngine` whose host works in a second thread, since OpenMM lets go of the interpreter while it steps.

    A frame is always written while the device steps on. If judging it takes longer than a step, the device meanwhile
    runs as many steps as that takes. They are thrown away if the frame ends the segment, which costs no more than
    waiting would have. The classifier must not need velocities, since on-step ones take the Context.
    """

    def __init__(self, physics: Physics, device: Device, seed: int, large: bool = True) -> None:
        super().__init__(physics, device, seed, large)
        self._wanted = (POSITIONS | VELOCITIES) if physics.dynamics.inertial else POSITIONS
        self._host = ThreadPoolExecutor(1)
        self._writing: Future[None] | None = None
        self._steps_ahead = 0  # that have been run since the last frame
        self._judging_seconds = self._step_seconds = 0.0  # running means

    def reset(self, seed: int | None) -> None:
        if self._writing is not None:
            wait([self._writing])
        self._writing = None
        super().reset(seed)

    def submit(self, request: Propagate, key: object) -> None:
        super().submit(request, key)
        self._steps_ahead = 0

    def _fill(self, job: Job) -> Ending | None:
        deadline, sound = time.monotonic() + TURN_SECONDS, True
        while True:
            quick = self._judges_quickly()
            wanted = POSITIONS if quick and not job.request.keep_all else self._wanted
            sound = sound and self._step(self._physics.dynamics.steps_per_frame - self._steps_ahead)
            state = self._state(wanted) if sound else None
            self._wait_for_host()
            job.length, job.rows, self._steps_ahead = job.length + 1, 1, 0
            if state is None:
                return Ending.BROKEN
            if quick or job.length >= job.request.max_frames:
                ending = self._judge(job, state)
            else:
                verdict = self._host.submit(self._judge, job, state)
                self._steps_ahead = self._steps_while_judging()
                sound = self._step(self._steps_ahead)
                ending = verdict.result()
            if ending is not None:
                self._read_velocities(state if wanted == self._wanted else get_state(self._context, VELOCITIES))
                # A blow-up past the end is no fault of the segment, but it spoils the Context.
                if self._steps_ahead and not (sound and self._is_finite()):
                    self._open()
                return ending
            if job.request.keep_all:
                self._writing = self._host.submit(self._write, job, state)
            if sound and time.monotonic() > deadline:
                return None

    def _step(self, steps: int) -> bool:
        """Run and time some steps. Return False if the system has blown up."""
        if steps:
            begun = time.perf_counter()
            try:
                self._integrator.step(steps)
            except mm.OpenMMException as error:
                if not is_blow_up(error):
                    raise
                return False
            self._step_seconds = _mean(self._step_seconds, (time.perf_counter() - begun) / steps)
        return True

    def _state(self, wanted: int) -> mm.State | None:
        try:
            return get_state(self._context, wanted)
        except mm.OpenMMException as error:
            if not is_blow_up(error):
                raise
            return None

    def _is_finite(self) -> bool:
        """Return whether the Context's present positions are finite."""
        if (state := self._state(POSITIONS)) is None:
            return False
        read(state, POSITIONS, positions := np.empty((self._physics.atoms, 3)))
        return math.isfinite(np.vdot(positions, positions))

    def _judges_quickly(self) -> bool:
        """Return whether a frame is judged in less than a step. Then it is not worth handing over."""
        return self._judging_seconds <= self._step_seconds

    def _steps_while_judging(self) -> int:
        steps = math.ceil(_MARGIN * self._judging_seconds / self._step_seconds)
        return min(steps, self._physics.dynamics.steps_per_frame)

    def _wait_for_host(self) -> None:
        """Wait until the last frame is written, and raise what that has raised."""
        writing, self._writing = self._writing, None
        if writing is not None:
            writing.result()

    def _judge(self, job: Job, state: mm.State) -> Ending | None:
        """Read a frame's positions, and return how it ends the segment, if it does."""
        begun, (row, positions, velocities) = time.perf_counter(), self._rows[0]
        read(state, POSITIONS, positions)
        row[ORDER], row[STATE] = order, code = self._physics.classifier.read(positions, velocities)
        self._judging_seconds = _mean(self._judging_seconds, time.perf_counter() - begun)
        return job.ending_at(order, code)

    def _read_velocities(self, state: mm.State) -> None:
        if self._wanted & VELOCITIES:
            read(state, VELOCITIES, self._rows[0][2])

    def _write(self, job: Job, state: mm.State) -> None:
        self._read_velocities(state)
        self._pass_on(job)


def _mean(mean: float, newest: float) -> float:
    """Return a running mean, which is 0 while it is unknown, with one more value."""
    return mean + _MEMORY * (newest - mean) if mean else newest
