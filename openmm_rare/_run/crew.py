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
from openmm_rare._run.desk import Done, Errand, LostError
from openmm_rare._run.pool import InlinePool, Pool

_POLL_SECONDS = 0.1
_HALT_SECONDS = 10.0  # for errands to come back once they are told to
_MOST_TRIES = 6  # of one errand
_MOST_FAILURES = 3  # in a row, after which a member gets no more work
_SETBACKS = (LostError, BrokenProcessPool, DeviceError, mm.OpenMMException, MemoryError)


@dataclass
class _Charge:
    errand: Errand
    tag: Any
    tries: int = 0
    begun: float = 0.0


class Crew:
    def __init__(self, pool: Pool, abandon: Callable[[], bool]) -> None:
        self._pool, self._abandon = pool, abandon
        self._queue: deque[_Charge] = deque()
        self._running: dict[str, tuple[_Charge, Future[Done]]] = {}
        self._worker: bytes | None = None
        self._employed: set[str] = set()
        self._has_employed = False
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
        return 0 if self.halted else len(self.members()) - len(self._running) - len(self._queue)

    def members(self) -> list[str]:
        return [member for member in self._pool.members() if self._failures[member] < _MOST_FAILURES]

    def employ(self, worker: object) -> None:
        """What every desk is to hold from now on."""
        if not self._has_employed:  # what went before, such as the preparation, does not count
            self.busy_seconds = self.present_seconds = 0.0
        self._looked, self._has_employed, self._employed = time.monotonic(), True, set()
        if isinstance(self._pool, InlinePool):
            self._pool.desk.worker = worker
            return
        try:
            self._worker = zlib.compress(cloudpickle.dumps(worker), 1)
        except Exception as error:  # from whatever a user's function holds
            message = f'a function cannot be sent to the workers ({error}). Name it as {{python = "file.py:function"}}.'
            raise InputError(message, "variables") from error

    def add(self, errand: Errand, tag: Any = None) -> None:
        self._queue.append(_Charge(errand, tag))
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
        members, now, ended = self.members(), time.monotonic(), []
        self.present_seconds += (now - self._looked) * len(members)
        self._looked = now
        for member, (charge, future) in list(self._running.items()):
            if future.done() or member not in members or now > self._deadline:
                del self._running[member]
                try:
                    if not future.done():
                        raise LostError("it no longer answers")
                    ended.append((charge.tag, self._value(member, future.result())))
                except _SETBACKS as error:
                    self._set_back(member, charge, error)
        if self._abandon():
            self.halt()
        return ended

    def call(self, errand: Errand, waiting: Callable[[], None]) -> Any | None:
        """None if the work is abandoned first."""
        self.add(errand)
        while self.occupied:
            if ended := self.collect():
                return ended[0][1]
            waiting()
        return None

    def _hand_out(self) -> None:
        free = [member for member in self.members() if member not in self._running] if self._queue else []
        for member in sorted(free, key=self._failures.__getitem__)[: len(self._queue)]:
            charge, worker = self._queue.popleft(), None if member in self._employed else self._worker
            self._employed |= {member} if worker else set()
            charge.begun = time.monotonic()
            try:
                self._running[member] = charge, self._pool.submit(member, charge.errand, worker)
            except BrokenProcessPool as error:  # it died while idle
                self._set_back(member, charge, error)

    def _value(self, member: str, done: Done) -> Any:
        self._failures[member], self._cpu[member, self._lives[member]] = 0, done.cpu_seconds
        self.finished, self.busy_seconds = self.finished + 1, self.busy_seconds + done.seconds
        self.places.add(done.place)
        return done.value

    def _set_back(self, member: str, charge: _Charge, error: BaseException) -> None:
        self._pool.renew(member)
        self._employed.discard(member)
        self._failures[member] += 1
        self._lives[member] += 1
        charge.tries += 1
        self.lost_seconds += time.monotonic() - charge.begun
        if self.halted:
            return
        if charge.tries >= _MOST_TRIES or (member in self._pool.members() and not self.members()):
            if isinstance(error, InputError):
                raise error
            cause = "they died, perhaps for lack of memory" if isinstance(error, BrokenProcessPool) else error
            raise RunError(f"workers failed again and again: {cause}. Remove the cause, and run again.") from error
        self.redone += 1
        self._queue.appendleft(charge)
