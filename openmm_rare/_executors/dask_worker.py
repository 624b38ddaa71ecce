"""What runs in a Dask worker, which may outlive the run and serve another. Importing this loads nothing heavy."""

import importlib.metadata
import os
import socket
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from openmm_rare._executors.calls import Call, CallResult, LostError, WorkerContext, execute

_VISIBLE = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "SLURM_JOB_ID", "PBS_JOBID")

_worker_contexts: dict[str, tuple[WorkerContext, threading.Event, Path]] = {}  # by run
_turn = threading.Lock()  # OpenMM's random generator is shared by threads


@dataclass(frozen=True)
class WorkerInfo:
    host: str
    process: int
    visible: str  # workers of a host for which this is the same see the same GPUs
    version: str
    sees_directory: bool


@dataclass(frozen=True)
class DaskPayload:
    run: str
    local_rank: int
    threads: int
    call: Call
    worker: bytes | None


def version() -> str:
    return importlib.metadata.version("openmm-rare")


def register(run: str, directory: Path) -> WorkerInfo:
    """An earlier run in the same directory has been killed, and what it left running is of no use."""
    for earlier in [name for name, (_, _, place) in _worker_contexts.items() if place == directory and name != run]:
        leave(earlier)
    if run not in _worker_contexts:
        halted = threading.Event()
        _worker_contexts[run] = (
            (worker_context := WorkerContext(halted.is_set, cpu_before=time.process_time())),
            halted,
            directory,
        )
        worker_context.guard()
    visible = repr([os.environ.get(name) for name in _VISIBLE])
    return WorkerInfo(socket.gethostname(), os.getpid(), visible, version(), directory.is_dir())


def receive(payload: DaskPayload) -> CallResult:
    with _turn:
        if payload.run not in _worker_contexts:
            raise LostError("it has restarted")
        worker_context = _worker_contexts[payload.run][0]
        worker_context.local_rank, worker_context.threads = payload.local_rank, payload.threads
        return execute(worker_context, payload.call, payload.worker)


def halt(run: str) -> None:
    if run in _worker_contexts:
        _worker_contexts[run][1].set()


def leave(run: str) -> None:
    halt(run)
    _worker_contexts.pop(run, None)
