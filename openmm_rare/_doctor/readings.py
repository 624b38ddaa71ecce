"""What the processes that load OpenMM hand back."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Survey:
    """What OpenMM has loaded."""

    version: str
    platforms: list[str]  # those to test
    gpu_platforms: tuple[str, ...]  # all that there could be
    asked: str | None  # the platform that the user named, loaded or not
    plugin_failures: list[str]
    driver: tuple[int, int] | None  # the CUDA version of NVIDIA's driver


@dataclass(frozen=True)
class Trial:
    """How one device did on a test system. An error is NaN if the device gave no finite numbers."""

    device: str
    atoms: int
    force_error: float  # the worst atom's, relative to the typical force
    energy_error: float  # in kT for each atom
    reversal_error: float  # by how much the worst atom misses its start, relative to the typical distance covered
    step_seconds: float
