"""Stopping a run that would go to the CPU by itself, and leave a GPU idle."""

import openmm as mm

from openmm_rare._engines.openmm import allocation
from openmm_rare._engines.openmm.context import GPU_PLATFORMS, Device, DeviceError
from openmm_rare._engines.openmm.gpus import opencl_is_on_the_host
from openmm_rare._engines.openmm.remedies import driver_cuda_version, gpu_remedy
from openmm_rare._errors import InputError


def refuse_idle_gpus(platform: str, compiled: bool) -> None:
    """Raise InputError if `auto`, which has chosen a `platform` that is no GPU, leaves one idle.

    A GPU that the job was given must be used. One that is only present may be passed over, if it works or if the
    system is so small that the `compiled` engine runs it.
    """
    allocated = allocation.allocated_gpus()
    if compiled and not allocated:
        return
    working, failures = _tried_gpus()
    override = f"To run on the CPU all the same, give --platform {platform}."
    if allocated and working:
        message = f"this job has a GPU ({allocated}), but {platform} is faster than {working} for this system."
        raise InputError(f"{message} Ask the queue for no GPU, or give --platform {working}. {override}", "platform")
    gpu = allocated or allocation.present_gpu()
    faults = allocation.faults_among(failures, has_gpu=bool(gpu))
    if not working and (gpu or faults):
        found = f"this job has a GPU ({gpu}), which OpenMM cannot use" if gpu else "a GPU platform is broken"
        cause = "; ".join(faults) or "this OpenMM has no platform for it"
        remedy = f"{gpu_remedy(faults, driver_cuda_version())} `openmm-rare doctor` tests the node."
        raise InputError(f"{found}: {cause.rstrip('.')}. {remedy} {override}", "platform")


def _tried_gpus() -> tuple[str | None, list[str]]:
    """Return the first GPU platform that opens a Context, if any does, and the failures so far."""
    installed = allocation.installed_platforms()
    system, failures = mm.System(), allocation.plugin_failures()
    system.addParticle(1.0)
    for name in GPU_PLATFORMS:
        if name in installed and not (name == "OpenCL" and opencl_is_on_the_host()):
            try:
                Device(name).context(system, mm.VerletIntegrator(1.0))
            except DeviceError as error:
                failures.append(error.message)
            else:
                return name, failures
    return None, failures
