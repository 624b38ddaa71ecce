"""Dispatching calls to the workers of a pool, and retrying those that are lost."""

import math
import re
import time
import zlib
from bisect import insort
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from typing import Any

import openmm as mm
from loky import BrokenProcessPool

from openmm_rare._engines.openmm.context import DeviceError
from openmm_rare._errors import InputError, RunError
from openmm_rare._executors.calls import MOST_FAILURES, Call, CallResult, LostError
from openmm_rare._executors.incidents import Incidents, death
from openmm_rare._executors.local import InlinePool, RemotePool, WorkerPool
from openmm_rare._executors.packing import LoadError, pack

_POLL_SECONDS = 0.1
_HALT_SECONDS = 10.0  # for calls to return once they are told to
_MOST_TRIES = 6  # of one call
_RETRIED_ERRORS = (LostError, BrokenProcessPool, DeviceError, mm.OpenMMException, MemoryError)


@dataclass
class _PendingCall:
    """A call that is queued or running, with its count of failed tries."""

    call: Call
    tag: Any
    tries: int = 0
    begun: float = 0.0
    worker_joined: float = 0.0  # when the worker that runs it was first seen
    failed: float = -math.inf  # when its last counted try ended


class Dispatcher:
    """A queue of calls for the workers of a pool. A call that fails with its worker is retried.

    `abandon` is polled while it waits, and halts it by returning True.

    If the workers cannot go on, it first halts, so that the caller gets what is under way and can commit. It raises the
    error when it is asked to `collect` after that.
    """

    def __init__(self, pool: WorkerPool, abandon: Callable[[], bool]) -> None:
        self._pool, self._abandon = pool, abandon
        self._remote = pool if isinstance(pool, RemotePool) else None
        self._pool_ids: list[str] = []  # as the pool last gave them
        self._joined: dict[str, float] = {}  # when each of them was first seen
        self._usable: list[str] = []  # those that have not failed too often
        self._free: list[str] = []  # those of the usable that have no call, in the pool's order
        self._ranks: dict[str, int] = {}  # that order, which a seed needs where workers keep their noise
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
        self._error: InputError | RunError | None = None  # for which it has halted
        self._error_is_due = False
        self._incidents = Incidents()
        self.devices: set[str] = set()
        self.finished = self.redone = self.most_workers = 0
        self.busy_seconds = self.present_seconds = self.lost_seconds = 0.0

    @property
    def warnings(self) -> list[str]:
        """Sentences on what has gone wrong with the workers and their jobs."""
        return self._incidents.warnings + (self._remote.warnings if self._remote else [])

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
        self._refresh()
        return 0 if self.halted else len(self._free) - len(self._queue)

    def worker_ids(self) -> list[str]:
        """Return the pool's workers, without those that have failed too often."""
        self._refresh()
        return self._usable.copy()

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
            self._worker = zlib.compress(pack(worker), 1)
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
        if self._error and self._error_is_due:
            raise self._error
        self._hand_out()
        if self._running:
            wait([future for _, future in self._running.values()], _POLL_SECONDS, FIRST_COMPLETED)
        else:
            time.sleep(_POLL_SECONDS)
        self._refresh()
        now, ended = time.monotonic(), []
        self.present_seconds += (now - self._last_poll) * len(self._usable)
        self._last_poll = now
        for worker_id, (pending, future) in list(self._running.items()):
            if future.done() or worker_id not in self._joined or now > self._deadline:
                del self._running[worker_id]
                try:
                    if not future.done():
                        raise LostError("it no longer answers")
                    ended.append((pending.tag, self._handle_success(worker_id, future.result())))
                except LoadError as error:
                    self._give_up(error)
                except _RETRIED_ERRORS as error:
                    self._handle_failure(worker_id, pending, error)
        if self._error or self._abandon():
            self.halt()
        self._error_is_due = bool(self._error) and not self._running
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
        if self._error:
            raise self._error
        return None

    def _refresh(self) -> None:
        """Take note of the workers that have come and gone. This is cheap if there are none."""
        if self._error:
            return
        try:
            pool_ids = self._pool.worker_ids()
        except (InputError, RunError) as error:
            self._give_up(error)
            return
        if pool_ids == self._pool_ids:
            return
        for worker_id in self._joined.keys() - pool_ids:  # a new worker may get its address
            self._forget_process(worker_id)
            del self._failures[worker_id]
        now = time.monotonic()
        self._pool_ids, self._joined = list(pool_ids), {one: self._joined.get(one, now) for one in pool_ids}
        self._ranks = {worker_id: rank for rank, worker_id in enumerate(pool_ids)}
        self._list_usable()

    def _list_usable(self) -> None:
        self._usable = [worker_id for worker_id in self._pool_ids if self._failures[worker_id] < MOST_FAILURES]
        self._free = [worker_id for worker_id in self._usable if worker_id not in self._running]
        self.most_workers = max(self.most_workers, len(self._usable))

    def _forget_process(self, worker_id: str) -> None:
        self._sent_worker_to.discard(worker_id)
        self._restarts[worker_id] += 1

    def _hand_out(self) -> None:
        """Give the queued calls to free workers, and first to those that have not just failed."""
        if self._queue:
            self._refresh()
        while self._queue and self._free and not self._error:
            sound = (worker_id for worker_id in self._free if not self._failures[worker_id])
            self._free.remove(worker_id := next(sound, None) or min(self._free, key=self._failures.__getitem__))
            pending = self._queue.popleft()
            worker = None if worker_id in self._sent_worker_to else self._worker
            if worker:
                self._sent_worker_to.add(worker_id)
            pending.begun, pending.worker_joined = time.monotonic(), self._joined[worker_id]
            try:
                self._running[worker_id] = pending, self._pool.submit(worker_id, pending.call, worker)
            except BrokenProcessPool as error:  # it died while idle
                self._handle_failure(worker_id, pending, error)

    def _handle_success(self, worker_id: str, done: CallResult) -> Any:
        self._failures[worker_id] = 0
        if worker_id in self._joined:
            insort(self._free, worker_id, key=self._ranks.__getitem__)
        self._cpu[worker_id, self._restarts[worker_id]] = done.cpu_seconds
        self.finished += 1
        self.busy_seconds += done.seconds
        self.devices.add(done.device)
        return done.value

    def _handle_failure(self, worker_id: str, pending: _PendingCall, error: BaseException) -> None:
        """Renew the worker and queue its call again. Give up if the call, or every worker, has failed too often."""
        self._pool.renew(worker_id)
        self._forget_process(worker_id)
        self.lost_seconds += (now := time.monotonic()) - pending.begun
        if worker_id in self._joined:
            self._failures[worker_id] += 1
        # Jobs that began together expire together, and a call may go from one to the next. That counts as one try.
        if not (isinstance(error, LostError) and pending.worker_joined < pending.failed):
            pending.tries, pending.failed = pending.tries + 1, now
        self._list_usable()
        if self.halted:
            return
        self._refresh()
        benched = self._failures[worker_id] >= MOST_FAILURES
        if pending.tries >= _MOST_TRIES or (benched and not self._usable):
            self._give_up(self._last_error(worker_id, error))
            return
        if benched:
            text = f"A worker failed {MOST_FAILURES} times in a row, and gets no more work"
            self._incidents.add("benched", f"{text}: {self._cause(worker_id, error)}")
        elif not isinstance(error, LostError):  # workers may leave a scheduler
            self._incidents.add("failed", f"A worker failed, and its task is redone: {self._cause(worker_id, error)}")
        self.redone += 1
        self._queue.appendleft(pending)

    def _cause(self, worker_id: str, error: BaseException) -> str:
        """Return sentences that say how a worker failed, and where its log is."""
        cause = str(error).rstrip(".") or type(error).__name__
        if isinstance(error, BrokenProcessPool) and (status := re.search(r"exit codes .*\((-?\d+)\)", cause)):
            cause = f"it {death(int(status[1]))}"
        return f"{cause}. {self._remote.whereabouts(worker_id) if self._remote else ''}".rstrip()

    def _last_error(self, worker_id: str, error: BaseException) -> InputError | RunError:
        """Return the error that ends the run, after this failure."""
        final: InputError | RunError
        if isinstance(error, InputError):
            final = InputError(self._cause(worker_id, InputError(error.message)), error.key, error.file)
        else:
            cause = self._cause(worker_id, error)
            final = RunError(f"workers failed again and again. The last: {cause} Remove the cause, and run again.")
        final.__cause__ = error
        return final

    def _give_up(self, error: InputError | RunError) -> None:
        """Hand out no more calls. The next `collect` halts."""
        self._error = self._error or error
