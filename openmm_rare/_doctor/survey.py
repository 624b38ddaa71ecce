"""Asking OpenMM for its platforms and their devices."""

import openmm as mm

from openmm_rare._doctor.readings import Survey
from openmm_rare._engines.choice import COMPILED, PLATFORMS, check_options
from openmm_rare._engines.openmm import allocation
from openmm_rare._engines.openmm.context import GPU_PLATFORMS
from openmm_rare._engines.openmm.gpus import find_gpus, opencl_is_on_the_host
from openmm_rare._engines.openmm.remedies import driver_cuda_version


def survey(platform: str) -> Survey:
    """Return what OpenMM has loaded. Raise InputError if `platform` is no platform's name."""
    check_options(platform, None, None)
    asked = next((name for name in PLATFORMS if name.lower() == platform.lower() != "auto"), None)
    installed = [COMPILED, *allocation.installed_platforms()]
    wanted = [name for name in PLATFORMS if name in installed and asked in (None, name)]
    return Survey(mm.__version__, wanted, GPU_PLATFORMS, asked, allocation.plugin_failures(), driver_cuda_version())


def count_devices(platform: str) -> tuple[int, bool]:
    """Return the number of devices over which a run would spread on a GPU platform, and whether they are CPUs."""
    return len(find_gpus(platform)), platform == "OpenCL" and opencl_is_on_the_host()
