"""What runs in a Dask worker, which may outlive the run and serve another. Importing this loads nothing heavy."""

import importlib.metadata
import os
import socket
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from openmm_rare._run.desk import Desk, Done, Errand, LostError, attend

_VISIBLE = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "SLURM_JOB_ID", "PBS_JOBID")

_desks: dict[str, tuple[Desk, threading.Event, Path]] = {}  # by run
_turn = threading.Lock()  # OpenMM's random generator is shared by threads


@dataclass(frozen=True)
class Card:
    host: str
    process: int
    visible: str  # workers of a host for which this is the same see the same GPUs
    version: str
    sees_directory: bool


@dataclass(frozen=True)
class Parcel:
    run: str
    seat: int
    threads: int
    errand: Errand
    worker: bytes | None


def version() -> str:
    return importlib.metadata.version("openmm-rare")


def enrol(run: str, directory: Path) -> Card:
    """An earlier run in the same directory has been killed, and what it left running is of no use."""
    for earlier in [name for name, (_, _, place) in _desks.items() if place == directory and name != run]:
        leave(earlier)
    if run not in _desks:
        halted = threading.Event()
        _desks[run] = (desk := Desk(halted.is_set, cpu_before=time.process_time())), halted, directory
        desk.guard()
    visible = repr([os.environ.get(name) for name in _VISIBLE])
    return Card(socket.gethostname(), os.getpid(), visible, version(), directory.is_dir())


def receive(parcel: Parcel) -> Done:
    with _turn:
        if parcel.run not in _desks:
            raise LostError("it has restarted")
        desk = _desks[parcel.run][0]
        desk.seat, desk.threads = parcel.seat, parcel.threads
        return attend(desk, parcel.errand, parcel.worker)


def halt(run: str) -> None:
    if run in _desks:
        _desks[run][1].set()


def leave(run: str) -> None:
    halt(run)
    _desks.pop(run, None)
