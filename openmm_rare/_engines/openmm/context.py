"""An OpenMM Context that speaks in NumPy arrays."""

from dataclasses import dataclass

import numpy as np
import openmm as mm
from openmm import _openmm, unit

from openmm_rare._arrays import Array
from openmm_rare._engines.openmm.gpus import find_gpus
from openmm_rare._errors import InputError

GPU_PLATFORMS = ("CUDA", "HIP", "OpenCL")
POSITIONS, VELOCITIES, FORCES, ENERGY = mm.State.Positions, mm.State.Velocities, mm.State.Forces, mm.State.Energy


class DeviceError(InputError):
    """It may be the fault of one machine, and not of the input."""


@dataclass(frozen=True)
class Device:
    platform: str
    threads: int = 1  # of the CPU platform
    local_rank: int | None = None  # which of the GPUs, counted round and round. None leaves it to OpenMM

    @property
    def is_gpu(self) -> bool:
        return self.platform in GPU_PLATFORMS

    @property
    def gpu(self) -> str | None:
        """Its index."""
        return self._selection().get("DeviceIndex")

    def _selection(self) -> dict[str, str]:
        if not self.is_gpu or self.local_rank is None:
            return {}
        return (gpus := find_gpus(self.platform))[self.local_rank % len(gpus)]

    def context(self, system: mm.System, integrator: mm.Integrator) -> mm.Context:
        properties = {"Threads": str(self.threads)} if self.platform == "CPU" else dict(self._selection())
        if self.is_gpu:
            properties["Precision"] = "mixed"  # single precision neither conserves energy nor retraces a path
        try:
            return mm.Context(system, integrator, mm.Platform.getPlatformByName(self.platform), properties)
        except mm.OpenMMException as error:
            raise DeviceError(f"OpenMM's {self.platform} platform cannot run this system: {error}") from error


def _read_through_units(state: mm.State, what: int, out: Array) -> None:
    getter = {POSITIONS: state.getPositions, VELOCITIES: state.getVelocities, FORCES: state.getForces}[what]
    out[:] = getter(asNumpy=True).value_in_unit_system(unit.md_unit_system)


# read(state, what, out) fills a contiguous float64 array of shape (particles, 3). The public getters wrap this very
# method, and spend ten times as long on units.
read = getattr(mm.State, "_getVectorAsNumpy", _read_through_units)


def get_state(context: mm.Context, what: int) -> mm.State:
    """`context.getState`, without the Python wrapper that sorts out its fifteen keywords."""
    return _openmm.Context_getState(context, what, False, -1)


def potential_energy(state: mm.State) -> float:
    """In kJ/mol, without making a Quantity."""
    return _openmm.State_getPotentialEnergy(state)


def is_blow_up(error: Exception) -> bool:
    """Whether OpenMM is reporting coordinates that are not finite, and not a fault of the device."""
    return "nan" in str(error).lower().replace(".", " ").split()


def next_seed(random: np.random.Generator) -> int:
    """OpenMM takes a 32-bit signed seed, and reads 0 as "choose one"."""
    return int(random.integers(1, 2**31))
