"""A stand-in for a GPU with 27,000 atoms, which a run file loads as `system.python = "stand_in.py:build"`.

The System has frames of the full size, but only one particle moves, in a double well. Importing this file makes the
Reference platform pose as a GPU. Each step then takes `STEP_SECONDS`: OpenMM's own step and a wait, both without the
interpreter's lock. Everything else is real: the Context, `getState`, the worker's process and the files.
"""

import ctypes
import fcntl
import os
import threading
import time

import numba
import numpy as np
import openmm as mm
from openmm import app

from openmm_rare._engines import choice
from openmm_rare._engines.openmm.context import Device

ATOMS, STEP_SECONDS = 27_000, 0.25e-3
_among_threads, _among_processes = threading.Lock(), os.open(__file__, os.O_RDONLY)
_read_clock = ctypes.CDLL(None).clock_gettime
_read_clock.argtypes, _CLOCK = (ctypes.c_int, ctypes.c_void_p), time.CLOCK_MONOTONIC


def build() -> app.Simulation:
    system, topology = mm.System(), app.Topology()
    chain = topology.addChain()
    for atom in range(ATOMS):
        topology.addAtom("AR", app.element.argon, topology.addResidue("AR", chain))
        system.addParticle(0.0 if atom else 40.0)
    well = mm.CustomExternalForce("24 * ((x / 0.5)^2 - 1)^2 + 500 * (y^2 + z^2)")
    well.addParticle(0)
    system.addForce(well)
    positions = np.random.default_rng(0).uniform(1, 7.5, (ATOMS, 3))
    positions[:2] = (-0.5, 0, 0), (-10, 0, 0)
    integrator = mm.LangevinMiddleIntegrator(300, 10, 0.002)
    simulation = app.Simulation(topology, system, integrator, mm.Platform.getPlatformByName("Reference"))
    simulation.context.setPositions(positions)
    return simulation


@numba.njit("void(float64)", nogil=True)
def _spin_until(end: float) -> None:
    """Wait on a core, as CUDA does. A sleep would end late."""
    now = np.zeros(2, np.int64)
    while now[0] + 1e-9 * now[1] < end:
        _read_clock(_CLOCK, now.ctypes.data)


def _slowed(step):
    def slow_step(integrator: mm.Integrator, steps: int) -> None:
        with _among_threads:  # all who share the device take turns
            fcntl.flock(_among_processes, fcntl.LOCK_EX)
            end = time.clock_gettime(_CLOCK) + steps * STEP_SECONDS
            step(integrator, steps)
            _spin_until(end)
            fcntl.flock(_among_processes, fcntl.LOCK_UN)

    return slow_step


if not hasattr(Device, "stands_in"):
    Device.stands_in = True
    mm.LangevinMiddleIntegrator.step = _slowed(mm.LangevinMiddleIntegrator.step)
    choice.GPU_PLATFORMS, choice.find_gpus = ("Reference",), lambda platform: [{}]
    choice.find_layout = lambda physics, platform: None  # water cannot be packed
