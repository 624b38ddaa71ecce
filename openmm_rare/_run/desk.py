"""What a worker process keeps from one errand to the next. Importing this loads nothing heavy."""

import pickle
import socket
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple


class LostError(Exception):
    """A worker is gone, and its errand with it."""


@dataclass
class Desk:
    halted: Callable[[], bool]
    seat: int | None = None  # its number among the workers that see the same GPUs
    threads: int | None = None  # if it knows better than the coordinator
    cpu_before: float = 0.0
    worker: Any = None
    gpu: str | None = None


Errand = Callable[[Desk], Any]


class Done(NamedTuple):
    value: Any
    seconds: float
    cpu_seconds: float  # of its process so far
    place: str


def attend(desk: Desk, errand: Errand, worker: bytes | None) -> Done:
    """`worker` comes with the first errand that needs it."""
    begun = time.monotonic()
    if worker is not None:
        desk.worker = pickle.loads(zlib.decompress(worker))
    value = errand(desk)
    place = socket.gethostname() + ("" if desk.gpu is None else f", GPU {desk.gpu}")
    return Done(value, time.monotonic() - begun, time.process_time() - desk.cpu_before, place)
