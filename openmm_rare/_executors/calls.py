"""What a worker process keeps from one errand to the next. Importing this loads nothing heavy."""

import math
import os
import pickle
import socket
import threading
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

HUNG_SECONDS = 1800.0


class LostError(Exception):
    """A worker is gone, and its errand with it."""


@dataclass
class WorkerContext:
    halted: Callable[[], bool]
    local_rank: int | None = None  # its number among the workers that see the same GPUs
    threads: int | None = None  # if it knows better than the coordinator
    cpu_before: float = 0.0
    worker: Any = None
    gpu: str | None = None
    alive: float = math.inf  # when its errand last gave a sign of life

    def guard(self) -> None:
        """End this process if an errand hangs, as in a GPU's driver. A live one often asks whether it is halted."""
        ask = self.halted

        def halted() -> bool:
            self.alive = time.monotonic()
            return ask()

        def watch() -> None:
            while time.monotonic() - self.alive < HUNG_SECONDS:
                if ask() and self.alive == math.inf:
                    return
                time.sleep(1)
            os._exit(1)

        self.halted = halted
        threading.Thread(target=watch, daemon=True).start()


Call = Callable[[WorkerContext], Any]


class CallResult(NamedTuple):
    value: Any
    seconds: float
    cpu_seconds: float  # of its process so far
    place: str


def execute(worker_context: WorkerContext, call: Call, worker: bytes | None) -> CallResult:
    """`worker` comes with the first errand that needs it."""
    worker_context.alive = begun = time.monotonic()
    try:
        if worker is not None:
            worker_context.worker = pickle.loads(zlib.decompress(worker))
        value = call(worker_context)
    finally:
        worker_context.alive = math.inf
    place = socket.gethostname() + ("" if worker_context.gpu is None else f", GPU {worker_context.gpu}")
    return CallResult(value, time.monotonic() - begun, time.process_time() - worker_context.cpu_before, place)
