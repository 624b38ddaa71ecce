"""Where errands run: in this process, or in worker processes on this machine."""

import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from multiprocessing import resource_tracker
from typing import Any, Protocol

from loky import ProcessPoolExecutor
from loky.backend import get_context

from openmm_rare._run.desk import Desk, Done, Errand, attend

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)

# NumPy's thread pools only get in the way of one process for each core.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Pool(Protocol):
    def members(self) -> list[str]:
        """The workers that there are now."""

    def submit(self, member: str, errand: Errand, worker: bytes | None) -> "Future[Done]":
        """A member gets one errand at a time."""

    def renew(self, member: str) -> None:
        """Give up its errand. If it is still a member afterwards, its desk is empty."""

    def halt(self) -> None:
        """Tell all errands to hand back what they have."""

    def close(self) -> None: ...


class InlinePool:
    """An errand changes the coordinator's own walkers, so a failed one cannot be redone."""

    def __init__(self, halted: Callable[[], bool]) -> None:
        self.desk = Desk(halted)

    def members(self) -> list[str]:
        return ["inline"]

    def submit(self, member: str, errand: Errand, worker: bytes | None) -> "Future[Done]":
        future: Future[Done] = Future()
        future.set_result(attend(self.desk, errand, worker)._replace(cpu_seconds=0.0))
        return future

    def renew(self, member: str) -> None:
        self.desk.worker = None

    def halt(self) -> None:
        pass

    def close(self) -> None:
        pass


class ProcessPool:
    """Processes, because OpenMM's random generator is shared by threads. Each has an executor, so each dies alone.

    loky starts them without importing the user's script again, so that script needs no `__main__` guard.
    """

    def __init__(self, workers: int) -> None:
        resource_tracker.ensure_running()  # now, because starting it clears the signal mask that `submit` relies on
        self._context = get_context("loky")
        self._halt = self._context.Semaphore(0)  # not an Event, whose lock a killed worker could take with it
        self._seats = {f"worker {seat}": seat for seat in range(workers)}
        self._executors: dict[str, ProcessPoolExecutor] = {}
        self._futures: dict[str, Future[Done]] = {}

    def members(self) -> list[str]:
        return list(self._seats)

    def submit(self, member: str, errand: Errand, worker: bytes | None) -> "Future[Done]":
        if member not in self._executors:
            arguments = (self._seats[member], self._halt, os.getpid())
            self._executors[member] = ProcessPoolExecutor(
                1, context=self._context, initializer=_start_process, initargs=arguments, env=_ONE_THREAD
            )
        # The first call starts the process. It inherits this mask, and so outlives a signal during its imports.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        try:
            self._futures[member] = self._executors[member].submit(_attend, errand, worker)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        return self._futures[member]

    def renew(self, member: str) -> None:
        """A new process, since an error on a GPU can outlast its Context."""
        self._executors.pop(member).shutdown(kill_workers=True)

    def halt(self) -> None:
        self._halt.release()

    def close(self) -> None:
        self.halt()
        for member, executor in self._executors.items():  # one that is still at work has nothing that we want
            executor.shutdown(kill_workers=member not in self._futures or not self._futures[member].done())


_desk: Desk  # in a worker process


def _start_process(seat: int, halt: Any, parent: int) -> None:
    global _desk

    def halted() -> bool:
        if taken := halt.acquire(False):
            halt.release()
        return taken

    _desk = Desk(halted, seat)
    _desk.guard()
    # Ctrl-C and a queue's SIGTERM reach the whole group. The coordinator answers them, and needs our reports.
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()


def _exit_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _attend(errand: Errand, worker: bytes | None) -> Done:
    return attend(_desk, errand, worker)
