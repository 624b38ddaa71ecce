"""Whether the job's cores can serve its GPUs and its threads."""

import os
from collections.abc import Iterator

from openmm_rare._doctor.findings import Finding, fault, note
from openmm_rare._engines.openmm.allocation import job_cores

_UNSET = "Unset OPENMM_CPU_THREADS. A run then shares the job's cores among its workers."


def examine_cores(gpus: int) -> Iterator[Finding]:
    """Yield the findings on the cores of a job that has this many working GPUs."""
    cores = job_cores()
    if cores < gpus:
        yield fault(
            "cores",
            f"{cores} for {gpus} GPUs. A worker keeps a core busy while it waits for its GPU",
            f"Ask the queue for a core for each GPU, as with --cpus-per-task={gpus}.",
        )
    else:
        yield Finding("cores", f"this process may use {cores} of the node's {os.cpu_count()}")
    if (setting := os.environ.get("OPENMM_CPU_THREADS")) is None:
        return
    threads, text = int(setting) if setting.strip().isdecimal() else 0, f"OPENMM_CPU_THREADS={setting}"
    if not threads:
        yield fault("threads", f"{text} is no number of threads, so OpenMM takes all the node's cores", _UNSET)
    elif threads > cores:
        yield fault("threads", f"{text} is more than the job's {cores} core(s)", _UNSET)
    elif threads > 1 and threads * gpus > cores:
        yield note("threads", f"{text} holds for each of {gpus} GPUs, which share {cores} cores", _UNSET)
