"""Dispatching calls to the workers of a pool, and retrying those that are lost."""

import math
import time
import zlib
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from typing import Any

import cloudpickle
import openmm as mm
from loky import BrokenProcessPool

from openmm_rare._engines.openmm.context import DeviceError
from openmm_rare._errors import InputError, RunError
from openmm_rare._executors.calls import Call, CallResult, LostError
from openmm_rare._executors.local import InlinePool, WorkerPool

_POLL_SECONDS = 0.1
_HALT_SECONDS = 10.0  # for calls to return once they are told to
_MOST_TRIES = 6  # of one call
_MOST_FAILURES = 3  # in a row, after which a worker gets no more work
_RETRIED_ERRORS = (LostError, BrokenProcessPool, DeviceError, mm.OpenMMException, MemoryError)


@dataclass
class _PendingCall:
    """A call that is queued or running, with its count of failed tries."""

    call: Call
    tag: Any
    tries: int = 0
    begun: float = 0.0


class Dispatcher:
    """A queue of calls for the workers of a pool. A call that fails with its worker is retried.

    `abandon` is polled while it waits, and halts it by returning True.
    """

    def __init__(self, pool: WorkerPool, abandon: Callable[[], bool]) -> None:
        self._pool, self._abandon = pool, abandon
        self._queue: deque[_PendingCall] = deque()
        self._running: dict[str, tuple[_PendingCall, Future[CallResult]]] = {}
        self._worker: bytes | None = None
        self._sent_worker_to: set[str] = set()
        self._has_worker = False
        self._failures: Counter[str] = Counter()  # in a row
        self._restarts: Counter[str] = Counter()
        self._cpu: dict[tuple[str, int], float] = {}  # seconds, by worker and restart
        self._deadline = math.inf  # for running calls, once halted
        self._last_poll = time.monotonic()
        self.devices: set[str] = set()
        self.warnings: list[str] = []
        self.finished = self.redone = 0
        self.busy_seconds = self.present_seconds = self.lost_seconds = 0.0

    @property
    def cpu_seconds(self) -> float:
        """The CPU time that workers have spent outside this process."""
        return sum(self._cpu.values())

    @property
    def occupied(self) -> bool:
        """Whether any call is queued or running."""
        return bool(self._queue or self._running)

    @property
    def halted(self) -> bool:
        return self._deadline < math.inf

    @property
    def free_workers(self) -> int:
        """The number of further calls that could start at once."""
        return 0 if self.halted else len(self.worker_ids()) - len(self._running) - len(self._queue)

    def worker_ids(self) -> list[str]:
        """Return the pool's workers, without those that have failed too often."""
        return [worker_id for worker_id in self._pool.worker_ids() if self._failures[worker_id] < _MOST_FAILURES]

    def set_worker(self, worker: object) -> None:
        """Set the object that every worker process is to hold as `WorkerContext.worker` from now on."""
        if not self._has_worker:  # what went before, such as the preparation, does not count
            self.busy_seconds = self.present_seconds = 0.0
        self._last_poll = time.monotonic()
        self._has_worker = True
        self._sent_worker_to = set()
        if isinstance(self._pool, InlinePool):
            self._pool.worker_context.worker = worker
            return
        try:
            self._worker = zlib.compress(cloudpickle.dumps(worker), 1)
        except Exception as error:  # from whatever a user's function holds
            message = f'a function cannot be sent to the workers ({error}). Name it as {{python = "file.py:function"}}.'
            raise InputError(message, "variables") from error

    def add(self, call: Call, tag: Any = None) -> None:
        """Queue a call. `collect` returns its value together with `tag`."""
        self._queue.append(_PendingCall(call, tag))
        self._hand_out()

    def halt(self) -> None:
        """Stop permanently: drop the queued calls, and give the running ones `_HALT_SECONDS` to return."""
        if not self.halted:
            self._deadline = time.monotonic() + _HALT_SECONDS
            self._pool.halt()
        self._queue.clear()

    def collect(self) -> list[tuple[Any, Any]]:
        """Wait a moment, and return the tags and values of the calls that have ended."""
        self._hand_out()
        if self._running:
            wait([future for _, future in self._running.values()], _POLL_SECONDS, FIRST_COMPLETED)
        else:
            time.sleep(_POLL_SECONDS)
        worker_ids, now, ended = self.worker_ids(), time.monotonic(), []
        self.present_seconds += (now - self._last_poll) * len(worker_ids)
        self._last_poll = now
        for worker_id, (pending, future) in list(self._running.items()):
            if future.done() or worker_id not in worker_ids or now > self._deadline:
                del self._running[worker_id]
                try:
                    if not future.done():
                        raise LostError("it no longer answers")
                    ended.append((pending.tag, self._handle_success(worker_id, future.result())))
                except _RETRIED_ERRORS as error:
                    self._handle_failure(worker_id, pending, error)
        if self._abandon():
            self.halt()
        return ended

    def call(self, call: Call, waiting: Callable[[], None]) -> Any | None:
        """Run one call and return its value, or None if the work is abandoned first.

        `waiting` is called at each poll.
        """
        self.add(call)
        while self.occupied:
            if ended := self.collect():
                return ended[0][1]
            waiting()
        return None

    def _hand_out(self) -> None:
        free = [worker_id for worker_id in self.worker_ids() if worker_id not in self._running] if self._queue else []
        for worker_id in sorted(free, key=self._failures.__getitem__)[: len(self._queue)]:
            pending = self._queue.popleft()
            worker = None if worker_id in self._sent_worker_to else self._worker
            if worker:
                self._sent_worker_to.add(worker_id)
            pending.begun = time.monotonic()
            try:
                self._running[worker_id] = pending, self._pool.submit(worker_id, pending.call, worker)
            except BrokenProcessPool as error:  # it died while idle
                self._handle_failure(worker_id, pending, error)

    def _handle_success(self, worker_id: str, done: CallResult) -> Any:
        self._failures[worker_id] = 0
        self._cpu[worker_id, self._restarts[worker_id]] = done.cpu_seconds
        self.finished += 1
        self.busy_seconds += done.seconds
        self.devices.add(done.device)
        return done.value

    def _handle_failure(self, worker_id: str, pending: _PendingCall, error: BaseException) -> None:
        """Renew the worker and queue its call again. Raise if the call, or every worker, has failed too often."""
        self._pool.renew(worker_id)
        self._sent_worker_to.discard(worker_id)
        self._failures[worker_id] += 1
        self._restarts[worker_id] += 1
        pending.tries += 1
        self.lost_seconds += time.monotonic() - pending.begun
        if self.halted:
            return
        if pending.tries >= _MOST_TRIES or (worker_id in self._pool.worker_ids() and not self.worker_ids()):
            if isinstance(error, InputError):
                raise error
            cause = "they died, perhaps for lack of memory" if isinstance(error, BrokenProcessPool) else error
            raise RunError(f"workers failed again and again: {cause}. Remove the cause, and run again.") from error
        self.redone += 1
        self._queue.appendleft(pending)
