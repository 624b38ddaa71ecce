"""Workers of a Dask scheduler: one that exists, or one whose workers are jobs in a SLURM or PBS queue."""

import logging
import math
import re
import threading
import time
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import cloudpickle

from openmm_rare._errors import InputError, RunError
from openmm_rare._executors import dask_worker
from openmm_rare._executors.calls import Call, CallResult, LostError
from openmm_rare._executors.plugins import AfterPlugins

QUEUES = {"slurm": "SLURMCluster", "pbs": "PBSCluster"}

_CONNECT_SECONDS = 30
_ANSWER_SECONDS = 5.0
_REFRESH_SECONDS = 0.5  # between requests for the scheduler's list of workers
# A job is one process for one GPU.
_JOB = {"cores": 1, "processes": 1, "memory": "16GB", "walltime": "12:00:00", "job_name": "openmm-rare"}


class DaskPool:
    """A `WorkerPool` of Dask workers.

    Each call is pinned to one worker, which therefore keeps its Context and never runs two at once.
    """

    def __init__(self, scheduler: str, options: dict[str, Any], jobs: int | None, directory: Path) -> None:
        self._directory, self._run, self._jobs = directory.absolute(), uuid.uuid4().hex, jobs
        self._registered: dict[str, tuple[dask_worker.WorkerInfo, int]] = {}  # with their local ranks
        self._threads: dict[str, int] = {}
        self._futures: dict[str, Any] = {}
        self._refreshed = -math.inf
        with ExitStack() as stack:
            self._client = _connect(scheduler, options, jobs, stack)
            self._stack = stack.pop_all()

    def worker_ids(self) -> list[str]:
        if time.monotonic() - self._refreshed > _REFRESH_SECONDS:
            try:
                if self._client.status != "running":
                    raise OSError("the connection is closed")
                self._threads = self._client.nthreads()
            except (OSError, CancelledError) as error:
                raise RunError("the Dask scheduler is gone. Start it again, and run again to resume.") from error
            self._registered = {
                worker_id: known for worker_id, known in self._registered.items() if worker_id in self._threads
            }
            for worker_id in sorted(self._threads.keys() - self._registered.keys()):
                if len(self._registered) < (self._jobs or math.inf):
                    self._register(worker_id)
            self._refreshed = time.monotonic()
        return list(self._registered)

    def submit(self, worker_id: str, call: Call, worker: bytes | None) -> "Future[CallResult]":
        _, local_rank = self._registered[worker_id]
        pickled = cloudpickle.dumps(AfterPlugins(call))  # here, since a scheduler would pickle it anew without that
        payload = dask_worker.DaskPayload(
            run=self._run, local_rank=local_rank, threads=self._threads[worker_id], call=pickled, worker=worker
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # a large System, once for each worker
            remote = self._client.submit(
                dask_worker.receive, payload, key=f"openmm-rare-{uuid.uuid4().hex}", workers=[worker_id]
            )
        self._futures[worker_id] = remote
        future: Future[CallResult] = Future()
        threading.Thread(target=_forward_result, args=(remote, future), daemon=True).start()
        return future

    def renew(self, worker_id: str) -> None:
        with suppress(OSError):
            self._futures.pop(worker_id).cancel()
        self._registered.pop(worker_id, None)
        self._refreshed = -math.inf

    def halt(self) -> None:
        self._run_on(list(self._registered), dask_worker.halt)

    def close(self) -> None:
        with self._stack:
            self._run_on(list(self._registered), dask_worker.leave)

    def _run_on(self, worker_ids: list[str], function: Callable[..., Any], *more: Any) -> dict[str, Any]:
        """Run `function` on some workers, alongside their calls.

        Return the answers by worker, or none if a frozen node keeps them waiting.
        """
        answers: dict[str, Any] = {}

        def ask() -> None:
            with suppress(OSError, RuntimeError, CancelledError):
                answers.update(self._client.run(function, self._run, *more, workers=worker_ids, on_error="return"))

        thread = threading.Thread(target=ask, daemon=True)
        thread.start()
        thread.join(_ANSWER_SECONDS)
        return dict(answers)

    def _register(self, worker_id: str) -> None:
        """Check that a new worker can serve this run, and give it the lowest local rank that is free."""
        info = self._run_on([worker_id], dask_worker.register, self._directory).get(worker_id)
        if info is None or isinstance(info, OSError):  # it is slow, or has just left
            return
        if isinstance(info, BaseException) or info.version != dask_worker.version():
            found = f"failed with {info!r}" if isinstance(info, BaseException) else f"has version {info.version}"
            raise RunError(f"the worker at {worker_id} {found}. Start it in the environment of this command.")
        if not info.sees_directory:
            raise RunError(f"{info.host} cannot see {self._directory}. Put --out on a file system that all share.")
        neighbours = [(other, local_rank) for other, local_rank in self._registered.values() if other.host == info.host]
        if any(other.process == info.process for other, _ in neighbours):
            raise RunError("two Dask workers share a process, and so OpenMM's random numbers. Start them as processes.")
        taken = {local_rank for other, local_rank in neighbours if other.visible == info.visible}
        self._registered[worker_id] = info, min(set(range(len(taken) + 1)) - taken)


def _forward_result(remote: Any, future: "Future[CallResult]") -> None:
    """Wait for a Dask future, and pass its result or its error on to `future`."""
    from distributed import KilledWorker

    try:
        future.set_result(remote.result())
    except (CancelledError, KilledWorker, OSError) as error:
        future.set_exception(LostError(f"it was lost ({type(error).__name__})"))
    except BaseException as error:
        future.set_exception(error)


def _connect(scheduler: str, options: dict[str, Any], jobs: int | None, stack: ExitStack) -> Any:
    """Return a client of the scheduler, after starting one if `scheduler` names a queue. `stack` closes both."""
    try:
        from distributed import Client

        if scheduler.lower() in QUEUES:
            import dask_jobqueue
    except ImportError as error:
        message = "this needs Dask. Install distributed and dask-jobqueue, which are this package's extra 'cluster'."
        raise InputError(message, "cluster.scheduler") from error
    if (queue := scheduler.lower()) in QUEUES:
        if jobs is None:
            raise InputError("say how many jobs to keep in the queue, one for each GPU.", "workers")
        # The dashboard's server cannot be turned off, so it is kept to this machine.
        own = {"dashboard": False, "dashboard_address": "127.0.0.1:0", **options.get("scheduler_options", {})}
        try:
            build = getattr(dask_jobqueue, QUEUES[queue])
            cluster = stack.enter_context(build(**(_with_gpu(queue, _JOB | options) | {"scheduler_options": own})))
            _submit_first(cluster, jobs)
        except (TypeError, ValueError, RuntimeError, OSError, ImportError) as error:
            raise InputError(f"{queue} took no job: {' '.join(str(error).split())}", "cluster.options") from error
        return stack.enter_context(Client(cluster, set_as_default=False))
    target = {"scheduler_file" if scheduler.endswith(".json") else "address": scheduler}
    try:
        if scheduler.endswith(".json"):  # Dask would wait for the file for ever
            _wait_for_file(Path(scheduler))
        return stack.enter_context(Client(**target, timeout=_CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError, TypeError) as error:
        choices = 'an address such as "tcp://node1:8786", a scheduler file that ends in .json, "slurm" or "pbs"'
        raise InputError(f"no Dask scheduler answers at {scheduler}. Give {choices}.", "cluster.scheduler") from error


def _with_gpu(queue: str, options: dict[str, Any]) -> dict[str, Any]:
    """Return the job options with a request for one GPU, unless the user's own options already cover that."""
    directives = options.get("job_extra_directives", [])
    if queue == "pbs":
        return {"resource_spec": f"select=1:ncpus={options['cores']}:ngpus=1:mem={options['memory']}"} | options
    if any(re.search(r"--gres[= ](\S*,)?(gres/)?gpu\b|--gpus|(^|\s)-G", directive) for directive in directives):
        return options
    # Of several --gres options only the last counts, so the GPU joins the user's.
    joined = [re.sub(r"(--gres[= ]\s*\S+)", r"\1,gpu:1", directive) for directive in directives]
    return options | {"job_extra_directives": joined if joined != list(directives) else [*directives, "--gres=gpu:1"]}


def _submit_first(cluster: Any, jobs: int) -> None:
    """Submit the first jobs and wait, so that a refusal can be shown. After that, jobs that end are replaced."""

    from distributed import Status

    async def submit() -> None:
        cluster.scale(jobs=jobs)
        await cluster

    log = logging.getLogger("tornado.application")  # it would print the same refusal with a traceback
    log.disabled = True
    try:
        cluster.sync(submit)
    except BaseException:
        for job in cluster.workers.values():
            job.status = Status.failed  # or closing the cluster complains of it
        raise
    finally:
        log.disabled = False
    cluster.adapt(minimum_jobs=jobs, maximum_jobs=jobs)


def _wait_for_file(file: Path) -> None:
    deadline = time.monotonic() + _CONNECT_SECONDS
    while not file.exists() and time.monotonic() < deadline:
        time.sleep(0.2)
    file.stat()
