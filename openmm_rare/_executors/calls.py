"""A call on a worker, and what a worker process keeps between calls. Importing this loads nothing heavy."""

import math
import os
import socket
import threading
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from openmm_rare._errors import InputError
from openmm_rare._executors.packing import load_error, unpack

HUNG_SECONDS = 1800.0
HUNG_STATUS = 124  # the exit code of a worker that has hung
MOST_FAILURES = 3  # of calls in a row, after which a worker gets no more work


class LostError(Exception):
    """A worker is gone, and the result of its call is lost."""


@dataclass
class WorkerContext:
    """The state that a worker process keeps from one call to the next."""

    halted: Callable[[], bool]  # whether calls have been told to stop
    local_rank: int | None = None  # its number among the workers that see the same GPUs
    threads: int | None = None  # overrides the coordinator's choice
    cpu_before: float = 0.0  # the process's CPU seconds before this run
    worker: Any = None  # the run's `Worker`
    gpu: str | None = None
    alive: float = math.inf  # when its call last gave a sign of life; infinite while it is idle

    def guard(self) -> None:
        """Start a watchdog thread that ends this process if a call hangs, as in a GPU's driver.

        A healthy call often asks `halted`, and that counts as its sign of life.
        """
        ask = self.halted

        def halted() -> bool:
            self.alive = time.monotonic()
            return ask()

        def watchdog() -> None:
            while time.monotonic() - self.alive < HUNG_SECONDS:
                if ask() and self.alive == math.inf:
                    return
                time.sleep(1)
            os._exit(HUNG_STATUS)

        self.halted = halted
        threading.Thread(target=watchdog, daemon=True).start()


Call = Callable[[WorkerContext], Any]


class CallResult(NamedTuple):
    """What a call has returned, how long it took, and where it ran."""

    value: Any
    seconds: float
    cpu_seconds: float  # of its process so far
    device: str  # the host, and the GPU if there is one


def execute(worker_context: WorkerContext, call: Call, worker: bytes | None) -> CallResult:
    """Run `call` and time it. `worker` is the packed, compressed `Worker`, sent with the first call that needs it."""
    worker_context.alive = begun = time.monotonic()
    try:
        if worker is not None:
            worker_context.worker = unpack(zlib.decompress(worker))
        value = call(worker_context)
    finally:
        worker_context.alive = math.inf
    device = socket.gethostname() + ("" if worker_context.gpu is None else f", GPU {worker_context.gpu}")
    return CallResult(value, time.monotonic() - begun, time.process_time() - worker_context.cpu_before, device)


def execute_packed(worker_context: WorkerContext, call: bytes, worker: bytes | None) -> CallResult:
    """Run a call that another process has packed."""
    try:
        return execute(worker_context, unpack(call), worker)
    except InputError as error:
        # A variable's file is loaded on first use. The coordinator could load it, so the input is not at fault.
        if isinstance(error.__cause__, FileNotFoundError | PermissionError | ImportError):
            raise load_error(error.__cause__) from error
        raise
