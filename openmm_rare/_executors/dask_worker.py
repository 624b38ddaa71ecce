"""What runs in a Dask worker, which may outlive the run and serve another. Importing this loads nothing heavy."""

import importlib.metadata
import os
import socket
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from openmm_rare._executors.calls import CallResult, LostError, WorkerContext, execute_packed

_VISIBLE = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "SLURM_JOB_ID", "PBS_JOBID")

# By run: its context, its halt flag and its directory.
_worker_contexts: dict[str, tuple[WorkerContext, threading.Event, Path]] = {}
_one_call_at_a_time = threading.Lock()  # OpenMM's random generator is shared by threads


@dataclass(frozen=True)
class WorkerInfo:
    """What a Dask worker tells the coordinator about itself."""

    name: str
    host: str
    process: int
    visible: str  # workers of a host for which this is the same see the same GPUs
    version: str
    shares_directory: bool  # whether it can write to the coordinator's run directory


@dataclass(frozen=True)
class DaskPayload:
    """A call as it is sent to a Dask worker, with the id of its run."""

    run: str
    local_rank: int
    threads: int
    call: bytes  # packed
    worker: bytes | None


def version() -> str:
    return importlib.metadata.version("openmm-rare")


def marker(run: str, directory: Path) -> Path:
    """Return the file that tells the run directory from a node's own folder of the same name."""
    return directory / f".workers-{run}"


def register(run: str, directory: Path, dask_worker: Any) -> WorkerInfo:
    """Set up this worker's context for a run, and describe the worker. Dask supplies `dask_worker`.

    An earlier run in the same directory must have been killed, so whatever it left running is halted.
    """
    for earlier in [name for name, (_, _, used) in _worker_contexts.items() if used == directory and name != run]:
        leave(earlier)
    if run not in _worker_contexts:
        halted = threading.Event()
        worker_context = WorkerContext(halted.is_set, cpu_before=time.process_time())
        _worker_contexts[run] = worker_context, halted, directory
        worker_context.guard()
    visible = repr([os.environ.get(name) for name in _VISIBLE])
    shared = os.access(marker(run, directory), os.F_OK) and os.access(directory, os.W_OK)
    return WorkerInfo(str(dask_worker.name), socket.gethostname(), os.getpid(), visible, version(), shared)


def receive(payload: DaskPayload) -> CallResult:
    """Execute a call in the context of its run. Raise LostError if this worker has restarted since it registered."""
    with _one_call_at_a_time:
        if payload.run not in _worker_contexts:
            raise LostError("it has restarted")
        worker_context = _worker_contexts[payload.run][0]
        worker_context.local_rank, worker_context.threads = payload.local_rank, payload.threads
        return execute_packed(worker_context, payload.call, payload.worker)


def halt(run: str) -> None:
    """Tell the run's call to return what it has."""
    if run in _worker_contexts:
        _worker_contexts[run][1].set()


def leave(run: str) -> None:
    """Halt the run's call, and forget the run."""
    halt(run)
    _worker_contexts.pop(run, None)
