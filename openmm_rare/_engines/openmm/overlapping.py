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

    After each frame the device runs just as many steps as the host takes to judge that frame. If the frame ends the
    segment, those steps are thrown away, which costs no more than waiting would have. The classifier must not need
    velocities, since on-step ones take the Context.
    """

    def __init__(self, physics: Physics, device: Device, seed: int, large: bool = True) -> None:
        super().__init__(physics, device, seed, large)
        self._wanted = (POSITIONS | VELOCITIES) if physics.dynamics.inertial else POSITIONS
        self._host = ThreadPoolExecutor(1)
        self._keeping: Future[None] | None = None
        self._steps_ahead = 0  # that have been run since the last frame
        self._judging_seconds = self._step_seconds = 0.0  # running means

    def reset(self, seed: int | None) -> None:
        if self._keeping is not None:
            wait([self._keeping])
        self._keeping = None
        super().reset(seed)

    def submit(self, request: Propagate, key: object) -> None:
        super().submit(request, key)
        self._steps_ahead = 0

    def _fill(self, job: Job) -> Ending | None:
        deadline, sound = time.monotonic() + TURN_SECONDS, True
        while True:
            state = self._next_state() if sound else None
            self._wait_for_host()
            job.length, job.rows = job.length + 1, 1
            if state is None:
                return Ending.BROKEN
            verdict = self._host.submit(self._judge, job, state, time.perf_counter())
            self._keeping = self._host.submit(self._keep, job, state, verdict)
            self._steps_ahead = self._steps_while_judging() if job.length < job.request.max_frames else 0
            sound = self._step(self._steps_ahead)
            if (ending := verdict.result()) is not None:
                # A blow-up past the end is no fault of the segment, but it spoils the Context.
                if self._steps_ahead and not (sound and self._is_finite()):
                    self._open()
                self._wait_for_host()
                return ending
            if sound and time.monotonic() > deadline:
                return None

    def _next_state(self) -> mm.State | None:
        """Run the rest of a frame's steps, and return the state then, or None if the system has blown up."""
        steps = self._physics.dynamics.steps_per_frame - self._steps_ahead
        return self._state(self._wanted) if self._step(steps) else None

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

    def _steps_while_judging(self) -> int:
        steps = math.ceil(_MARGIN * self._judging_seconds / self._step_seconds) if self._step_seconds else 1
        return min(max(steps, 1), self._physics.dynamics.steps_per_frame)

    def _wait_for_host(self) -> None:
        """Wait until the host has dealt with the last frame, and raise what it has raised."""
        keeping, self._keeping = self._keeping, None
        if keeping is not None:
            keeping.result()

    def _judge(self, job: Job, state: mm.State, since: float) -> Ending | None:
        """On the host's thread: read a frame's positions, and return how it ends the segment, if it does."""
        row, positions, velocities = self._rows[0]
        read(state, POSITIONS, positions)
        row[ORDER], row[STATE] = order, code = self._physics.classifier.read(positions, velocities)
        self._judging_seconds = _mean(self._judging_seconds, time.perf_counter() - since)
        return job.ending_at(order, code)

    def _keep(self, job: Job, state: mm.State, verdict: "Future[Ending | None]") -> None:
        """On the host's thread: complete a frame that is wanted, and write it unless it is the last."""
        is_last = verdict.result() is not None
        if self._wanted & VELOCITIES and (is_last or job.request.keep_all):
            read(state, VELOCITIES, self._rows[0][2])
        if job.request.keep_all and not is_last:
            self._pass_on(job)


def _mean(mean: float, newest: float) -> float:
    """Return a running mean, which is 0 while it is unknown, with one more value."""
    return mean + _MEMORY * (newest - mean) if mean else newest
