"""The cores and GPUs that a job has been given, and why OpenMM may be unable to use the GPUs.

Importing OpenMM loads the GPUs' drivers, so only the functions that ask OpenMM do so.
"""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from loky import cpu_count

_GPU_VARIABLES = (
    "CUDA_VISIBLE_DEVICES",
    "HIP_VISIBLE_DEVICES",
    "ROCR_VISIBLE_DEVICES",
    "SLURM_JOB_GPUS",
    "SLURM_STEP_GPUS",
)
_NONE = ("", "-1", "NoDevFiles")
_CORE_VARIABLES = ("SLURM_CPUS_ON_NODE", "NCPUS")  # of SLURM and PBS, which do not always bind a job to its cores
# What OpenMM says on a machine that has no GPU and so no driver
_NO_GPU = re.compile(
    r"libcuda\.so|libOpenCL\.so|libamdhip|libhiprtc|libOpenMM(CUDA|HIP|OpenCL)\.so: cannot open|"
    r"NO_DEVICE|NoDevice|No compatible \w+ (device|platform)|clGetPlatformIDs|no GPU",
    re.IGNORECASE,
)


def job_cores() -> int:
    """Return the number of cores that this process may use, by its affinity, its cgroup and its queue."""
    stated = [int(text) for name in _CORE_VARIABLES if (text := os.environ.get(name, "")).isdigit() and int(text)]
    return min([cpu_count(), *stated])


def allocated_gpus() -> str | None:
    """Return the setting by which a queue or the user has given this job GPUs, or None if there is none."""
    settings = {name: os.environ[name].strip() for name in _GPU_VARIABLES if name in os.environ}
    if any(value in _NONE for value in settings.values()):
        return None
    return next((f"{name}={value}" for name, value in settings.items()), None)


def present_gpu() -> str | None:
    """Return the device file of an NVIDIA GPU that this process may open, or None."""
    if os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in _NONE:
        return None
    for device in sorted(Path("/dev").glob("nvidia[0-9]*")):
        with suppress(OSError):
            os.close(os.open(device, os.O_RDONLY))
            return str(device)
    return None


def installed_platforms() -> list[str]:
    """Return the names of the platforms that OpenMM has loaded."""
    import openmm as mm

    return [mm.Platform.getPlatform(index).getName() for index in range(mm.Platform.getNumPlatforms())]


def plugin_failures() -> list[str]:
    """Return why each of OpenMM's GPU platforms has failed to load."""
    import openmm as mm

    failures = mm.Platform.getPluginLoadFailures()
    return [text for text in failures if re.search(r"OpenMM(CUDA|HIP|OpenCL)\.\w+:", text.partition(": ")[0] + ":")]


def faults_among(failures: Iterable[str], has_gpu: bool) -> list[str]:
    """Return the failures of GPU platforms, less those that are to be expected if there is no GPU."""
    return [failure for failure in failures if has_gpu or not _NO_GPU.search(failure)]
