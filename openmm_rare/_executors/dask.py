"""Workers of a Dask scheduler: one that exists, or one whose workers are jobs in a SLURM or PBS queue."""

import math
import threading
import time
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from openmm_rare._errors import InputError, RunError, unwritable
from openmm_rare._executors import dask_worker
from openmm_rare._executors.calls import Call, CallResult, LostError
from openmm_rare._executors.packing import pack
from openmm_rare._executors.queue_cluster import QUEUES, QueueCluster

_CONNECT_SECONDS = 30
_ANSWER_SECONDS = 5.0
_REFRESH_SECONDS = 0.5  # between requests for the scheduler's list of workers


class DaskPool:
    """A `WorkerPool` and `RemotePool` of Dask workers.

    Each call is pinned to one worker, which therefore keeps its Context and never runs two at once.
    """

    def __init__(self, scheduler: str, options: dict[str, Any], jobs: int | None, directory: Path) -> None:
        self._directory, self._run, self._most_workers = directory.absolute(), uuid.uuid4().hex, jobs or math.inf
        self._registered: dict[str, tuple[dask_worker.WorkerInfo, int]] = {}  # with their local ranks
        self._names: dict[str, str] = {}  # also of workers that have left
        self._threads: dict[str, int] = {}
        self._futures: dict[str, tuple[Any, Future[CallResult]]] = {}  # Dask's, and ours
        self._refreshed = -math.inf
        with ExitStack() as stack:
            _mark(self._run, self._directory, stack)
            self._client, self._queue = _connect(scheduler, options, jobs, self._directory, stack)
            self._stack = stack.pop_all()

    @property
    def warnings(self) -> list[str]:
        return self._queue.jobs.incidents.warnings if self._queue else []

    def whereabouts(self, worker_id: str) -> str:
        if self._queue:
            return self._queue.jobs.whereabouts(self._names.get(worker_id, ""))
        return f"See the log of the Dask worker at {worker_id}."

    def worker_ids(self) -> list[str]:
        if time.monotonic() - self._refreshed > _REFRESH_SECONDS:
            self._refresh()
            self._refreshed = time.monotonic()
        return list(self._registered)

    def submit(self, worker_id: str, call: Call, worker: bytes | None) -> "Future[CallResult]":
        _, local_rank = self._registered[worker_id]
        payload = dask_worker.DaskPayload(
            run=self._run, local_rank=local_rank, threads=self._threads[worker_id], call=pack(call), worker=worker
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # a large System, once for each worker
            remote = self._client.submit(
                dask_worker.receive, payload, key=f"openmm-rare-{uuid.uuid4().hex}", workers=[worker_id]
            )
        future: Future[CallResult] = Future()
        self._futures[worker_id] = remote, future
        threading.Thread(target=self._forward_result, args=(worker_id, remote, future), daemon=True).start()
        return future

    def renew(self, worker_id: str) -> None:
        remote, future = self._futures.pop(worker_id)
        if self._queue:
            cause = str(future.exception() or "").rstrip(".") if future.done() else ""
            self._queue.jobs.note_failure(self._names[worker_id], cause or "it no longer answers")
        with suppress(OSError):
            remote.cancel()
        self._registered.pop(worker_id, None)
        self._refreshed = -math.inf

    def halt(self) -> None:
        self._run_on([list(self._registered)], dask_worker.halt)

    def close(self) -> None:
        with self._stack:
            self._run_on([list(self._registered)], dask_worker.leave)

    def _refresh(self) -> None:
        """Forget the workers that have left, and register the new ones."""
        if self._queue:
            self._queue.check()
        try:
            if self._client.status != "running":
                raise OSError("the connection is closed")
            self._threads = self._client.nthreads()
        except (OSError, CancelledError) as error:
            raise RunError("the Dask scheduler is gone. Start it again, and run again to resume.") from error
        self._registered = {
            worker_id: (info, local_rank)
            for worker_id, (info, local_rank) in self._registered.items()
            if worker_id in self._threads and self._accepts(info)
        }
        new = sorted(self._threads.keys() - self._registered.keys())
        if len(self._registered) < self._most_workers:
            answers = self._run_on([[worker_id] for worker_id in new], dask_worker.register, self._directory)
            for worker_id in sorted(answers):
                if len(self._registered) < self._most_workers:
                    self._register(worker_id, answers[worker_id])

    def _accepts(self, info: dask_worker.WorkerInfo) -> bool:
        return self._queue is None or self._queue.jobs.accepts(info.name)

    def _run_on(self, groups: list[list[str]], function: Callable[..., Any], *more: Any) -> dict[str, Any]:
        """Run `function` on groups of workers, alongside their calls.

        Return the answers by worker, without those of a group that a frozen node keeps waiting.
        """
        answers: dict[str, Any] = {}

        def ask(worker_ids: list[str]) -> None:
            with suppress(OSError, RuntimeError, CancelledError):
                answers.update(self._client.run(function, self._run, *more, workers=worker_ids, on_error="return"))

        threads = [threading.Thread(target=ask, args=(group,), daemon=True) for group in groups]
        for thread in threads:
            thread.start()
        deadline = time.monotonic() + _ANSWER_SECONDS
        for thread in threads:
            thread.join(deadline - time.monotonic())
        return dict(answers)

    def _register(self, worker_id: str, info: dask_worker.WorkerInfo | BaseException) -> None:
        """Check that a new worker can serve this run, and give it the lowest local rank that is free."""
        if isinstance(info, OSError):  # it has just left
            return
        if isinstance(info, BaseException) or info.version != dask_worker.version():
            found = f"failed with {info!r}" if isinstance(info, BaseException) else f"has version {info.version}"
            if self._queue:
                self._names |= {address: name for name, address in self._queue.workers().items()}
            remedy = "Start it in the environment of this command."
            raise RunError(f"the worker at {worker_id} {found}. {remedy} {self.whereabouts(worker_id)}")
        if not info.shares_directory:
            why = f"{info.host} cannot see or write to {self._directory}. Put --out on a file system that all share"
            if not (self._queue and self._registered):
                raise RunError(f"{why}.")
            self._queue.jobs.reject(info.name, f"is of no use: {why}")  # other nodes do see it
            return
        if not self._accepts(info):
            return
        neighbours = [(other, local_rank) for other, local_rank in self._registered.values() if other.host == info.host]
        if any(other.process == info.process for other, _ in neighbours):
            raise RunError("two Dask workers share a process, and so OpenMM's random numbers. Start them as processes.")
        taken = {local_rank for other, local_rank in neighbours if other.visible == info.visible}
        self._registered[worker_id] = info, min(set(range(len(taken) + 1)) - taken)
        self._names[worker_id] = info.name

    def _forward_result(self, worker_id: str, remote: Any, future: "Future[CallResult]") -> None:
        """Wait for a Dask future, and pass its result or its error on to `future`."""
        from distributed import KilledWorker

        try:
            result = remote.result()
        except (CancelledError, KilledWorker, OSError) as error:
            future.set_exception(LostError(f"it was lost ({type(error).__name__})"))
        except BaseException as error:
            future.set_exception(error)
        else:
            if self._queue:
                self._queue.jobs.note_success(self._names[worker_id])
            future.set_result(result)


def _mark(run: str, directory: Path, stack: ExitStack) -> None:
    """Put the run's marker in the directory until `stack` closes, in place of any that a killed run has left."""
    marker = dask_worker.marker(run, directory)
    try:
        for old in directory.glob(dask_worker.marker("*", directory).name):
            old.unlink()
        marker.touch()
    except OSError as error:
        raise unwritable(marker, error) from error
    stack.callback(marker.unlink, missing_ok=True)


def _connect(
    scheduler: str, options: dict[str, Any], jobs: int | None, directory: Path, stack: ExitStack
) -> tuple[Any, QueueCluster | None]:
    """Return a client of the scheduler, and the cluster that is started if `scheduler` names a queue.

    `stack` closes both.
    """
    try:
        from distributed import Client

        if scheduler.lower() in QUEUES:
            import dask_jobqueue  # noqa: F401
    except ImportError as error:
        message = "this needs Dask. Install distributed and dask-jobqueue, which are this package's extra 'cluster'."
        raise InputError(message, "cluster.scheduler") from error
    if (queue := scheduler.lower()) in QUEUES:
        if jobs is None:
            raise InputError("say how many jobs to keep in the queue, one for each GPU.", "workers")
        cluster = QueueCluster(queue, options, jobs, directory, stack)
        return stack.enter_context(Client(cluster.dask, set_as_default=False)), cluster
    target = {"scheduler_file" if scheduler.endswith(".json") else "address": scheduler}
    try:
        if scheduler.endswith(".json"):  # Dask would wait for the file for ever
            _wait_for_file(Path(scheduler))
        return stack.enter_context(Client(**target, timeout=_CONNECT_SECONDS, set_as_default=False)), None
    except (OSError, ValueError, TypeError) as error:
        choices = 'an address such as "tcp://node1:8786", a scheduler file that ends in .json, "slurm" or "pbs"'
        raise InputError(f"no Dask scheduler answers at {scheduler}. Give {choices}.", "cluster.scheduler") from error


def _wait_for_file(file: Path) -> None:
    deadline = time.monotonic() + _CONNECT_SECONDS
    while not file.exists() and time.monotonic() < deadline:
        time.sleep(0.2)
    file.stat()
