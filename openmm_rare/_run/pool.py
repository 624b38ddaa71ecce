"""Where tasks run: in this process, or in worker processes on this machine."""

import os
import signal
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, wait
from multiprocessing import resource_tracker
from typing import Any, Protocol

from loky import BrokenProcessPool, ProcessPoolExecutor
from loky.backend import get_context

from openmm_rare._errors import RunError
from openmm_rare._run.worker import Report, Task, Worker

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)

_POLL_SECONDS = 0.1
# NumPy's thread pools only get in the way of one process for each core.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Pool(Protocol):
    cpu_seconds: float  # spent outside this process

    def run(self, tasks: Sequence[Task], abandon: Callable[[], bool]) -> list[Report]:
        """The reports, in the order of the tasks."""

    def close(self) -> None: ...


class InlinePool:
    cpu_seconds = 0.0

    def __init__(self, worker: Worker) -> None:
        self._worker = worker

    def run(self, tasks: Sequence[Task], abandon: Callable[[], bool]) -> list[Report]:
        return [self._worker.perform(task, abandon) for task in tasks]

    def close(self) -> None:
        pass


class ProcessPool:
    """Processes, because OpenMM's random generator is shared by threads.

    loky starts them without importing the user's script again, so that script needs no `__main__` guard.
    """

    def __init__(self, worker: Worker, workers: int) -> None:
        resource_tracker.ensure_running()  # now, because starting it clears the signal mask that `run` relies on
        context = get_context("loky")
        self._halt = context.Semaphore(0)  # not an Event, whose lock a killed worker could take with it
        arguments = (worker, self._halt, os.getpid())
        self._executor = ProcessPoolExecutor(
            workers, context=context, initializer=_start_process, initargs=arguments, env=_ONE_THREAD
        )
        self._process_seconds: dict[int, float] = {}
        self.cpu_seconds = 0.0

    def run(self, tasks: Sequence[Task], abandon: Callable[[], bool]) -> list[Report]:
        # The first call starts the processes. They inherit this mask, and so outlive a signal during their imports.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        try:
            futures = [self._executor.submit(_perform, task) for task in tasks]
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        while (waited := wait(futures, _POLL_SECONDS, FIRST_EXCEPTION)).not_done:
            if abandon() or any(future.exception() for future in waited.done):
                self._halt.release()
                wait(futures)
        try:
            results = [future.result() for future in futures]
        except BrokenProcessPool as error:
            raise RunError("a worker process died, perhaps for lack of memory. Run again to resume.") from error
        for _, process, seconds in results:
            self._process_seconds[process] = max(seconds, self._process_seconds.get(process, 0.0))
        self.cpu_seconds = sum(self._process_seconds.values())
        return [report for report, _, _ in results]

    def close(self) -> None:
        self._halt.release()
        self._executor.shutdown()


_resident: tuple[Worker, Any]  # in a worker process: its worker, and the semaphore that halts it


def _start_process(worker: Worker, halt: Any, parent: int) -> None:
    global _resident
    _resident = worker, halt
    # Ctrl-C and a queue's SIGTERM reach the whole group. The coordinator answers them, and needs our reports.
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()


def _exit_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _perform(task: Task) -> tuple[Report, int, float]:
    worker, halt = _resident

    def halted() -> bool:
        if taken := halt.acquire(False):
            halt.release()
        return taken

    return worker.perform(task, halted), os.getpid(), time.process_time()
