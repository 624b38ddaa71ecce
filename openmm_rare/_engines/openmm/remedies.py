"""What to do about a GPU platform that is missing or fails. This does not import OpenMM."""

import ctypes
import re
from collections.abc import Sequence
from pathlib import Path

_AMD_DRIVER = Path("/dev/kfd")
# The first pattern that a failure matches gives the remedy
_REMEDIES = (
    (r"UNSUPPORTED_PTX_VERSION", "The CUDA toolkit is newer than the driver. {install}"),
    (
        r"gpu-architecture|NO_BINARY_FOR_GPU",
        "The CUDA toolkit does not know this GPU. CUDA 13 has dropped the V100 and older ones: for those, install "
        '"openmm[cuda12]" in a new environment, or "cuda-version<13" with conda',
    ),
    (
        r"SYSTEM_DRIVER_MISMATCH|COMPAT_NOT_SUPPORTED|STUB_LIBRARY",
        "The libcuda that was found is not the driver's. Take any folder named stubs or compat out of "
        "LD_LIBRARY_PATH, or else tell the node's administrators",
    ),
    (
        r"OUT_OF_MEMORY|DEVICE_UNAVAILABLE|device could not be loaded",
        "Another process may hold the GPU: see `nvidia-smi`, and ask the queue for a GPU of your own",
    ),
    (r"lib(nvrtc|cufft|nvJitLink|cudart)|undefined symbol", "The toolkit or the plugin does not fit OpenMM. {install}"),
    (
        r"libcuda\.so",
        "NVIDIA's driver is missing, and neither conda nor the extras cuda12 and cuda13 bring it. Use a GPU node, "
        "and start a container with --nv (Apptainer) or --gpus all (Docker)",
    ),
    (
        r"NO_DEVICE|No compatible (CUDA|HIP) device|NoDevice",
        "The driver shows this process no GPU that it may use. Check CUDA_VISIBLE_DEVICES and `nvidia-smi` in the job",
    ),
)
_WHEELS = {12: ("openmm[cuda12]>=8.3.1", "nvidia-cuda-nvrtc-cu12"), 13: ("openmm[cuda13]>=8.4", "nvidia-cuda-nvrtc")}
_INSTALL_HIP = (
    'Load ROCm, as with `module load rocm`, and install OpenMM for its version: pip install "openmm[hip6]" or '
    '"openmm[hip7]"'
)


def driver_cuda_version() -> tuple[int, int] | None:
    """Return the newest CUDA version that NVIDIA's driver runs, as `nvidia-smi` shows it, or None if there is none."""
    number = ctypes.c_int()
    try:
        ctypes.CDLL("libcuda.so.1").cuDriverGetVersion(ctypes.byref(number))
    except (OSError, AttributeError):
        return None
    return (number.value // 1000, number.value % 1000 // 10) if number.value else None


def gpu_remedy(failures: Sequence[str], driver: tuple[int, int] | None, platform: str | None = None) -> str:
    """Return the remedy for the most telling of OpenMM's failures. With none, it says how to install a GPU platform.

    That is `platform` if the user has named one, and else the one that suits the machine.
    """
    if platform == "OpenCL":
        return "OpenCL needs a library from the GPU's driver, which `clinfo` should list. Or else use CUDA or HIP."
    on_amd = platform == "HIP" if platform else driver is None and _AMD_DRIVER.exists()
    text = "\n".join(failure for failure in failures if not (on_amd and "CUDA" in failure))
    remedy = next((remedy for pattern, remedy in _REMEDIES if re.search(pattern, text)), "{install}")
    return remedy.format(install=_INSTALL_HIP if on_amd else _install_cuda(driver)) + "."


def _install_cuda(driver: tuple[int, int] | None) -> str:
    """Return how to install CUDA. OpenMM compiles its kernels with NVRTC, which must be no newer than the driver."""
    major, minor = driver or (12, 6)
    lead = f"Install OpenMM for this driver's CUDA {major}.{minor}"
    if driver is None:
        lead = "Install OpenMM for the CUDA version that `nvidia-smi` shows. For 12.6"
    conda = f'conda install -c conda-forge "cuda-version<={major}.{minor}" openmm'
    if major not in _WHEELS:
        return f"{lead}: {conda}"
    plugin, compiler = _WHEELS[major]
    return f'{lead}: pip install "{plugin}" "{compiler}=={major}.{minor}.*", or {conda}'
