"""Hands errands to the members of a pool, and redoes those that are lost."""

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
_HALT_SECONDS = 10.0  # for errands to come back once they are told to
_MOST_TRIES = 6  # of one errand
_MOST_FAILURES = 3  # in a row, after which a member gets no more work
_SETBACKS = (LostError, BrokenProcessPool, DeviceError, mm.OpenMMException, MemoryError)


@dataclass
class _PendingCall:
    call: Call
    tag: Any
    tries: int = 0
    begun: float = 0.0


class Dispatcher:
    def __init__(self, pool: WorkerPool, abandon: Callable[[], bool]) -> None:
        self._pool, self._abandon = pool, abandon
        self._queue: deque[_PendingCall] = deque()
        self._running: dict[str, tuple[_PendingCall, Future[CallResult]]] = {}
        self._worker: bytes | None = None
        self._have_worker: set[str] = set()
        self._has_worker = False
        self._failures: Counter[str] = Counter()
        self._lives: Counter[str] = Counter()
        self._cpu: dict[tuple[str, int], float] = {}
        self._deadline = math.inf
        self._looked = time.monotonic()
        self.places: set[str] = set()
        self.finished = self.redone = 0
        self.busy_seconds = self.present_seconds = self.lost_seconds = 0.0

    @property
    def cpu_seconds(self) -> float:
        """Spent outside this process."""
        return sum(self._cpu.values())

    @property
    def occupied(self) -> bool:
        return bool(self._queue or self._running)

    @property
    def halted(self) -> bool:
        return self._deadline < math.inf

    @property
    def vacancies(self) -> int:
        return 0 if self.halted else len(self.worker_ids()) - len(self._running) - len(self._queue)

    def worker_ids(self) -> list[str]:
        return [worker_id for worker_id in self._pool.worker_ids() if self._failures[worker_id] < _MOST_FAILURES]

    def set_worker(self, worker: object) -> None:
        """What every desk is to hold from now on."""
        if not self._has_worker:  # what went before, such as the preparation, does not count
            self.busy_seconds = self.present_seconds = 0.0
        self._looked, self._has_worker, self._have_worker = time.monotonic(), True, set()
        if isinstance(self._pool, InlinePool):
            self._pool.worker_context.worker = worker
            return
        try:
            self._worker = zlib.compress(cloudpickle.dumps(worker), 1)
        except Exception as error:  # from whatever a user's function holds
            message = f'a function cannot be sent to the workers ({error}). Name it as {{python = "file.py:function"}}.'
            raise InputError(message, "variables") from error

    def add(self, call: Call, tag: Any = None) -> None:
        self._queue.append(_PendingCall(call, tag))
        self._hand_out()

    def halt(self) -> None:
        """For good. What has not started never will."""
        if not self.halted:
            self._deadline = time.monotonic() + _HALT_SECONDS
            self._pool.halt()
        self._queue.clear()

    def collect(self) -> list[tuple[Any, Any]]:
        """Wait a moment, and return the tags and values of the errands that have ended."""
        self._hand_out()
        if self._running:
            wait([future for _, future in self._running.values()], _POLL_SECONDS, FIRST_COMPLETED)
        else:
            time.sleep(_POLL_SECONDS)
        worker_ids, now, ended = self.worker_ids(), time.monotonic(), []
        self.present_seconds += (now - self._looked) * len(worker_ids)
        self._looked = now
        for worker_id, (pending, future) in list(self._running.items()):
            if future.done() or worker_id not in worker_ids or now > self._deadline:
                del self._running[worker_id]
                try:
                    if not future.done():
                        raise LostError("it no longer answers")
                    ended.append((pending.tag, self._value(worker_id, future.result())))
                except _SETBACKS as error:
                    self._set_back(worker_id, pending, error)
        if self._abandon():
            self.halt()
        return ended

    def call(self, call: Call, waiting: Callable[[], None]) -> Any | None:
        """None if the work is abandoned first."""
        self.add(call)
        while self.occupied:
            if ended := self.collect():
                return ended[0][1]
            waiting()
        return None

    def _hand_out(self) -> None:
        free = [worker_id for worker_id in self.worker_ids() if worker_id not in self._running] if self._queue else []
        for worker_id in sorted(free, key=self._failures.__getitem__)[: len(self._queue)]:
            pending, worker = self._queue.popleft(), None if worker_id in self._have_worker else self._worker
            self._have_worker |= {worker_id} if worker else set()
            pending.begun = time.monotonic()
            try:
                self._running[worker_id] = pending, self._pool.submit(worker_id, pending.call, worker)
            except BrokenProcessPool as error:  # it died while idle
                self._set_back(worker_id, pending, error)

    def _value(self, worker_id: str, done: CallResult) -> Any:
        self._failures[worker_id], self._cpu[worker_id, self._lives[worker_id]] = 0, done.cpu_seconds
        self.finished, self.busy_seconds = self.finished + 1, self.busy_seconds + done.seconds
        self.places.add(done.place)
        return done.value

    def _set_back(self, worker_id: str, pending: _PendingCall, error: BaseException) -> None:
        self._pool.renew(worker_id)
        self._have_worker.discard(worker_id)
        self._failures[worker_id] += 1
        self._lives[worker_id] += 1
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
