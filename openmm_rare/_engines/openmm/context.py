"""Opening an OpenMM Context on a device, and reading it quickly into NumPy arrays."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import numpy as np
import openmm as mm
from openmm import _openmm, unit

from openmm_rare._arrays import Array
from openmm_rare._engines.openmm.gpus import find_gpus, gpu_name
from openmm_rare._engines.openmm.spare_deviate import drop_spare_deviate
from openmm_rare._errors import InputError

GPU_PLATFORMS = ("CUDA", "HIP", "OpenCL")
_THREADS = "OPENMM_CPU_THREADS"
POSITIONS, VELOCITIES, FORCES, ENERGY = mm.State.Positions, mm.State.Velocities, mm.State.Forces, mm.State.Energy


class DeviceError(InputError):
    """A platform cannot open a Context. That may be the fault of one machine, and not of the input."""


@dataclass(frozen=True)
class Device:
    """Where a Context runs: an OpenMM platform, with its threads or its GPU."""

    platform: str
    threads: int = 1  # of the CPU platform, or that serve a GPU
    local_rank: int | None = None  # picks the GPU, modulo their number. None leaves that to OpenMM

    @property
    def is_gpu(self) -> bool:
        return self.platform in GPU_PLATFORMS

    @property
    def gpu(self) -> str | None:
        """The index of the selected GPU, or None if none is selected."""
        return self._selection().get("DeviceIndex")

    @property
    def name(self) -> str:
        """The GPU's model, or "CPU"."""
        return gpu_name(self.platform) if self.is_gpu else "CPU"

    def _selection(self) -> dict[str, str]:
        if not self.is_gpu or self.local_rank is None:
            return {}
        gpus = find_gpus(self.platform)
        return gpus[self.local_rank % len(gpus)]

    def context(self, system: mm.System, integrator: mm.Integrator) -> mm.Context:
        """Open a Context on this device, or raise DeviceError."""
        properties = {"Threads": str(self.threads)} if self.platform == "CPU" else dict(self._selection())
        if self.is_gpu:
            properties["Precision"] = "mixed"  # single precision neither conserves energy nor retraces a path
        else:
            drop_spare_deviate(integrator)
        try:
            with _host_threads(self.threads) if self.is_gpu else nullcontext():
                return mm.Context(system, integrator, mm.Platform.getPlatformByName(self.platform), properties)
        except mm.OpenMMException as error:
            raise DeviceError(f"OpenMM's {self.platform} platform cannot run this system: {error}") from error


@contextmanager
def _host_threads(threads: int) -> Iterator[None]:
    """Limit the threads of a GPU's Context that is opened in this block, unless the user has done so.

    OpenMM would start one for every core of the node, and wake them all for each frame.
    """
    if _THREADS in os.environ:
        yield
        return
    os.environ[_THREADS] = str(threads)
    try:
        yield
    finally:
        del os.environ[_THREADS]


def _read_through_units(state: mm.State, what: int, out: Array) -> None:
    getter = {POSITIONS: state.getPositions, VELOCITIES: state.getVelocities, FORCES: state.getForces}[what]
    out[:] = getter(asNumpy=True).value_in_unit_system(unit.md_unit_system)


# read(state, what, out) fills a contiguous float64 array of shape (particles, 3). The public getters wrap this very
# method, and spend ten times as long on units.
read = getattr(mm.State, "_getVectorAsNumpy", _read_through_units)


def get_state(context: mm.Context, what: int) -> mm.State:
    """Call `context.getState` with a mask of data types, bypassing the wrapper that sorts out fifteen keywords."""
    return _openmm.Context_getState(context, what, False, -1)


def potential_energy(state: mm.State) -> float:
    """Return the potential energy in kJ/mol, without making a Quantity."""
    return _openmm.State_getPotentialEnergy(state)


def is_blow_up(error: Exception) -> bool:
    """Return whether OpenMM's error reports coordinates that are not finite, and not a fault of the device."""
    return "nan" in str(error).lower().replace(".", " ").split()


def next_seed(random: np.random.Generator) -> int:
    """Draw a seed for OpenMM, which takes a 32-bit signed integer and reads 0 as "choose one"."""
    return int(random.integers(1, 2**31))
