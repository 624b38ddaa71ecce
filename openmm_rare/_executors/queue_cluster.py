"""A Dask scheduler in this process, whose workers are jobs in a SLURM or PBS queue.

dask-jobqueue starts the scheduler and writes the job scripts. It never asks the queue what has become of a job, so
`QueueJobs` submits and watches them.
"""

import re
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from openmm_rare._errors import InputError
from openmm_rare._executors.queue_commands import Pbs, Slurm
from openmm_rare._executors.queue_jobs import STARTUP_SECONDS, QueueJobs

QUEUES: dict[str, tuple[str, type[Slurm | Pbs]]] = {"slurm": ("SLURMCluster", Slurm), "pbs": ("PBSCluster", Pbs)}

_TEND_SECONDS = 0.5
# A job is one process for one GPU.
# One core waits on the GPU, and the other judges and writes the frames.
_JOB: dict[str, Any] = {"cores": 2, "processes": 1, "memory": "16GB", "walltime": "12:00:00", "job_name": "openmm-rare"}


class QueueCluster:
    """A scheduler, and a thread that tends its jobs, since the queue's commands can be slow. `stack` ends all."""

    def __init__(self, queue: str, options: dict[str, Any], count: int, directory: Path, stack: ExitStack) -> None:
        import dask_jobqueue

        class_name, commands = QUEUES[queue]
        options = _JOB | options
        startup_seconds = options.pop("startup_seconds", STARTUP_SECONDS)
        if type(startup_seconds) not in (int, float) or not startup_seconds > 0:
            raise InputError("give a number of seconds above zero.", "cluster.options.startup_seconds")
        try:
            # The dashboard's server cannot be turned off, so it is kept to this machine.
            own = {"dashboard": False, "dashboard_address": "127.0.0.1:0", **options.get("scheduler_options", {})}
            options = with_gpu(queue, options) | {"scheduler_options": own, "n_workers": 0}
            self.dask = stack.enter_context(getattr(dask_jobqueue, class_name)(**options))
            sample = self._job("sample")
        except (TypeError, ValueError, RuntimeError, OSError, ImportError) as error:
            raise InputError(f"{queue} took no job: {' '.join(str(error).split())}", "cluster.options") from error
        self.jobs = QueueJobs(
            commands(),
            count,
            lambda name: self._job(name).job_script(),
            Path(sample.log_directory or directory / "logs").absolute(),
            any(re.search(r"(^|\s)(-[oe]|--output|--error)", directive) for directive in sample.job_extra_directives),
            startup_seconds,
        )
        self._error: Exception | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._tend, daemon=True)
        self._thread.start()
        stack.callback(self._close)

    def check(self) -> None:
        """Raise if the jobs have been given up."""
        if self._error:
            raise self._error

    def workers(self) -> dict[str, str]:
        """Return the address of each connected worker, by name."""

        async def read() -> dict[str, str]:
            return {str(worker.name): address for address, worker in self.dask.scheduler.workers.items()}

        return self.dask.sync(read)

    def _job(self, name: str) -> Any:
        scheduler = self.dask.scheduler
        return self.dask.job_cls(scheduler.contact_address or scheduler.address, name, **self.dask.new_spec["options"])

    def _tend(self) -> None:
        try:
            while not self._closing.is_set():
                if not self.jobs.tend(time.monotonic(), self.workers()):
                    self._closing.wait(_TEND_SECONDS)
        except Exception as error:  # `check` raises it in the coordinator's thread
            self._error = error

    def _close(self) -> None:
        self._closing.set()
        self._thread.join()
        self.jobs.close()


def with_gpu(queue: str, options: dict[str, Any]) -> dict[str, Any]:
    """Return the job options with a request for one GPU, unless the user's own options already cover that."""
    directives = options.get("job_extra_directives", [])
    if queue == "pbs":
        return {"resource_spec": f"select=1:ncpus={options['cores']}:ngpus=1:mem={options['memory']}"} | options
    if any(re.search(r"--gres[= ](\S*,)?(gres/)?gpu\b|--gpus|(^|\s)-G", directive) for directive in directives):
        return options
    # Of several --gres options only the last counts, so the GPU joins the user's.
    joined = [re.sub(r"(--gres[= ]\s*\S+)", r"\1,gpu:1", directive) for directive in directives]
    return options | {"job_extra_directives": joined if joined != list(directives) else [*directives, "--gres=gpu:1"]}
