"""The GPUs that this process can see."""

import itertools
import re
from functools import cache

import openmm as mm

_INDICES = ("DeviceIndex", "OpenCLPlatformIndex")


@cache
def find_gpus(platform: str) -> list[dict[str, str]]:
    """Return the properties that select each GPU. If none is found, one empty entry leaves the choice to OpenMM."""
    known = mm.Platform.getPlatformByName(platform)
    if hasattr(known, "getDevices"):
        devices = [dict(device) for device in known.getDevices()]
    else:  # before OpenMM 8.5
        tried = (_describe(known, {"DeviceIndex": str(index)}) for index in range(64))
        devices = list(itertools.takewhile(bool, tried))
    if platform == "OpenCL" and len(devices) > 1:  # it also lists CPUs and built-in graphics
        best = _describe(known, {})
        alike = ("DeviceName", "OpenCLPlatformIndex")
        devices = [device for device in devices if all(device.get(key) == best.get(key) for key in alike)]
    return [{key: device[key] for key in _INDICES if key in device} for device in devices] or [{}]


@cache
def gpu_name(platform: str) -> str:
    """Return the model of the device that a GPU platform takes by default."""
    return _describe(mm.Platform.getPlatformByName(platform), {}).get("DeviceName", "an unknown GPU")


def opencl_is_on_the_host() -> bool:
    """Return whether all OpenCL devices are known to be CPUs. Those take seconds to start, and are never fastest."""
    platform = mm.Platform.getPlatformByName("OpenCL")
    if hasattr(platform, "getDevices"):
        names = [device["DeviceName"] for device in platform.getDevices()]
    else:  # before OpenMM 8.5, only the device that a run would take can be asked for
        names = [gpu_name("OpenCL")]
    return all(re.search(r"^pthread|\bcpu\b", name, re.IGNORECASE) for name in names)


def _describe(platform: mm.Platform, properties: dict[str, str]) -> dict[str, str]:
    """Return the platform's properties for a trial Context, or nothing if there is no such device."""
    system = mm.System()
    system.addParticle(1.0)
    try:
        context = mm.Context(system, mm.VerletIntegrator(1.0), platform, properties)
    except mm.OpenMMException:
        return {}
    return {name: platform.getPropertyValue(context, name) for name in platform.getPropertyNames()}
