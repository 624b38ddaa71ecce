"""The programs that the product is timed against. Each returns CPU seconds for one MD step."""

import json
import logging
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numba
import numpy as np
import openmm as mm
from harness import WORK

import openmm_rare

_SECONDS = 4.0
_KELVIN = 120.27  # for a kT of 1 kJ/mol


@dataclass(frozen=True)
class Case:
    protocol: str
    system: mm.System
    positions: np.ndarray
    velocities: np.ndarray
    integrator: mm.Integrator
    steps_per_frame: int
    peer: dict[str, object]  # the states, for OpenPathSampling

    def context(self, platform: str) -> tuple[mm.Context, mm.Integrator]:
        integrator = mm.XmlSerializer.clone(self.integrator)
        properties = {"Threads": "1"} if platform == "CPU" else {}
        context = mm.Context(self.system, integrator, mm.Platform.getPlatformByName(platform), properties)
        context.setPositions(self.positions)
        context.setVelocities(self.velocities)
        integrator.step(200)
        return context, integrator


def dimer(protocol: str, low: float, high: float, *parameters: float) -> Case:
    """At the shipped protocols' total energy, which is the number of particles."""
    model = openmm_rare.wca_dimer(*parameters)
    velocities = np.random.default_rng(0).standard_normal(model.positions.shape) * [1, 1, 0]
    velocities -= velocities.mean(axis=0)
    velocities *= np.sqrt(2 * len(velocities) / np.sum(velocities**2))
    peer = {"atoms": [0, 1], "low": low, "high": high, "kelvin": 0.8 * _KELVIN}
    return Case(protocol, model.system, model.positions, velocities, mm.VerletIntegrator(0.002), 1, peer)


def alanine() -> Case:
    logging.getLogger("pymbar").setLevel(logging.ERROR)  # or importing openmmtools prints its advice
    from openmmtools.testsystems import AlanineDipeptideVacuum

    built = AlanineDipeptideVacuum()
    built.system.removeForce(built.system.getNumForces() - 1)  # the CMMotionRemover, which the product drops too
    positions = np.array(built.positions.value_in_unit(mm.unit.nanometer))
    peer = {"atoms": [4, 6, 8, 14], "low": -2.1, "high": -0.25, "kelvin": 700}
    return Case(
        "alanine-tis", built.system, positions, 0 * positions, mm.LangevinMiddleIntegrator(700, 5, 0.002), 10, peer
    )


def _timed(work: Callable[[], None], steps: int) -> float:
    begun, calls = time.process_time(), 0
    while (spent := time.process_time() - begun) < _SECONDS:
        work()
        calls += 1
    return spent / (calls * steps)


def plain_loop(case: Case) -> float:
    """What one would write first: one copy on the CPU platform, read at every frame."""
    context, integrator = case.context("CPU")

    def frames() -> None:
        for _ in range(100):
            integrator.step(case.steps_per_frame)
            state = context.getState(positions=True, velocities=True)
            state.getPositions(asNumpy=True)
            state.getVelocities(asNumpy=True)

    return _timed(frames, 100 * case.steps_per_frame)


def bare(case: Case, platform: str) -> float:
    """Nothing but `integrator.step`."""
    _context, integrator = case.context(platform)
    return _timed(lambda: integrator.step(1000), 1000)


def maier_stein_loop() -> float:
    """Nothing but Euler steps, compiled by Numba, with NumPy's fastest normal deviates."""

    @numba.njit
    def loop(steps: int, random: np.random.Generator) -> float:
        x, y, dt, jiggle = -1.0, 0.0, 0.02, (0.1 * 0.02) ** 0.5
        for _ in range(steps):
            fx, fy = x - x**3 - 6.67 * x * y**2, -2 * y * (1 + x**2)
            x += dt * fx + jiggle * random.standard_normal()
            y += dt * fy + jiggle * random.standard_normal()
        return x + y

    random = np.random.default_rng(0)
    loop(1, random)
    return _timed(lambda: loop(10**6, random), 10**6)


def open_path_sampling(case: Case, run_directory: Path) -> float:
    """Two-way shooting with no storage, in an environment of its own, from one of the product's transition paths."""
    environment = WORK / "peers" / "openpathsampling"
    python = environment / "bin" / "python"
    if not (environment / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        packages = ["openpathsampling", "six", "mdtraj", f"openmm=={mm.__version__}.*"]
        subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True, stdout=sys.stderr)
        (environment / "ready").touch()
    problem = case.peer | {
        "system": mm.XmlSerializer.serialize(case.system),
        "integrator": mm.XmlSerializer.serialize(case.integrator),
        "steps_per_frame": case.steps_per_frame,
        "topology": str(run_directory / "topology.pdb"),
        "path": openmm_rare.Run(run_directory).paths()[0].xyz.tolist(),
        "platform": "CPU" if case.steps_per_frame == 1 else "Reference",
    }
    script = Path(__file__).with_name("openpathsampling_shooting.py")
    done = subprocess.run([python, script], input=json.dumps(problem), stdout=subprocess.PIPE, text=True, check=True)
    return float(done.stdout.split()[-1])
