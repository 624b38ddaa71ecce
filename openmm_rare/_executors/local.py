"""Pools of workers on this machine: in this process, or in worker processes."""

import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from multiprocessing import resource_tracker
from typing import Any, Protocol, runtime_checkable

from loky import ProcessPoolExecutor
from loky.backend import get_context

from openmm_rare._executors.calls import Call, CallResult, WorkerContext, execute, execute_packed
from openmm_rare._executors.packing import pack

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)

# NumPy's thread pools only get in the way of one process for each core.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class WorkerPool(Protocol):
    """The workers to which a `Dispatcher` sends calls."""

    def worker_ids(self) -> list[str]:
        """Return the workers that there are now."""

    def submit(self, worker_id: str, call: Call, worker: bytes | None) -> "Future[CallResult]":
        """Start a call on a worker that has no other. See `execute` for `worker`."""

    def renew(self, worker_id: str) -> None:
        """Give up the worker's call. If the worker stays in the pool, it must be sent the `Worker` again."""

    def halt(self) -> None:
        """Tell all running calls to return what they have."""

    def close(self) -> None: ...


@runtime_checkable
class RemotePool(Protocol):
    """What a pool adds whose workers come and go, and print to logs of their own."""

    @property
    def warnings(self) -> list[str]:
        """Sentences on what has gone wrong with its workers."""

    def whereabouts(self, worker_id: str) -> str:
        """Return sentences that lead the user to a worker, present or past, and to its log."""


class InlinePool:
    """A pool that runs each call at once, in this process.

    A call changes the coordinator's own work units, so a failed one cannot be redone.
    """

    def __init__(self, halted: Callable[[], bool]) -> None:
        self.worker_context = WorkerContext(halted)

    def worker_ids(self) -> list[str]:
        return ["inline"]

    def submit(self, worker_id: str, call: Call, worker: bytes | None) -> "Future[CallResult]":
        future: Future[CallResult] = Future()
        future.set_result(execute(self.worker_context, call, worker)._replace(cpu_seconds=0.0))
        return future

    def renew(self, worker_id: str) -> None:
        self.worker_context.worker = None

    def halt(self) -> None:
        pass

    def close(self) -> None:
        pass


class ProcessPool:
    """A pool of worker processes. Threads would not do, since they share OpenMM's random generator.

    Each process has its own executor, so each dies alone. loky starts them without importing the user's script again,
    so that script needs no `__main__` guard.
    """

    def __init__(self, workers: int) -> None:
        resource_tracker.ensure_running()  # now, because starting it clears the signal mask that `submit` relies on
        self._context = get_context("loky")
        self._halt = self._context.Semaphore(0)  # not an Event, whose lock a killed worker could take with it
        self._local_ranks = {f"worker {local_rank}": local_rank for local_rank in range(workers)}
        self._executors: dict[str, ProcessPoolExecutor] = {}
        self._futures: dict[str, Future[CallResult]] = {}

    def worker_ids(self) -> list[str]:
        return list(self._local_ranks)

    def submit(self, worker_id: str, call: Call, worker: bytes | None) -> "Future[CallResult]":
        packed = pack(call)
        if worker_id not in self._executors:
            arguments = (self._local_ranks[worker_id], self._halt, os.getpid())
            self._executors[worker_id] = ProcessPoolExecutor(
                1, context=self._context, initializer=_start_process, initargs=arguments, env=_ONE_THREAD
            )
        # The first call starts the process. It inherits this mask, and so outlives a signal during its imports.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        try:
            self._futures[worker_id] = self._executors[worker_id].submit(_execute, packed, worker)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        return self._futures[worker_id]

    def renew(self, worker_id: str) -> None:
        """Kill the worker's process, since an error on a GPU can outlast its Context. `submit` starts a new one."""
        self._executors.pop(worker_id).shutdown(kill_workers=True)

    def halt(self) -> None:
        self._halt.release()

    def close(self) -> None:
        self.halt()
        for worker_id, executor in self._executors.items():  # one that is still at work has nothing that we want
            executor.shutdown(kill_workers=worker_id not in self._futures or not self._futures[worker_id].done())


_worker_context: WorkerContext  # in a worker process


def _start_process(local_rank: int, halt: Any, parent: int) -> None:
    global _worker_context

    def halted() -> bool:
        if taken := halt.acquire(False):
            halt.release()
        return taken

    _worker_context = WorkerContext(halted, local_rank)
    _worker_context.guard()
    # Ctrl-C and a queue's SIGTERM reach the whole group. The coordinator answers them, and needs our results.
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()


def _exit_with(parent: int) -> None:
    """End this process when its parent has died."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _execute(call: bytes, worker: bytes | None) -> CallResult:
    return execute_packed(_worker_context, call, worker)
