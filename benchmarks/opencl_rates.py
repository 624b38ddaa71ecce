"""Rates from the code that a large system on a GPU runs: python benchmarks/opencl_rates.py [PLATFORM]

One of 1,000 particles crosses a double well, on OpenCL by default. That takes the engine that overlaps host and device,
sparse paths and single precision on disk. Brute force on that particle alone gives the reference.
"""

import math
import shutil
import sys
import time

import numpy as np
import openmm as mm
from harness import WORK, print_table
from openmm import app

from openmm_rare import Study


def simulation(atoms: int) -> app.Simulation:
    system, topology = mm.System(), app.Topology()
    chain = topology.addChain()
    for atom in range(atoms):
        system.addParticle(0.0 if atom == 1 else 40.0)
        topology.addAtom("AR", app.element.argon, topology.addResidue("AR", chain))
    well = mm.CustomExternalForce("10 * ((x / 0.5)^2 - 1)^2 + 50 * (y^2 + z^2)")
    well.addParticle(0)
    system.addForce(well)
    integrator = mm.LangevinMiddleIntegrator(300, 2, 0.1)
    made = app.Simulation(topology, system, integrator, mm.Platform.getPlatformByName("Reference"))
    positions = np.random.default_rng(0).uniform(1, 5, (atoms, 3))
    positions[:2] = (-0.5, 0, 0), (-10, 0, 0)
    made.context.setPositions(positions)
    return made


def slowly(positions: np.ndarray, box: None) -> float:
    """Return the variable, but so late that the device has to run ahead."""
    time.sleep(1e-3)
    return float(np.linalg.norm(positions[0] - positions[1]) - 10)


def rate(name: str, atoms: int, platform: str, method: str, variable: object, error: float):
    study = Study.from_simulation(
        simulation(atoms),
        seed=1,
        dynamics={"steps_per_frame": 2},
        variables={"q": variable},
        states={"A": "q < -0.35", "B": "q > 0.35"},
        sampling={"method": method, "order": "q", "search": False},
        output={"report": False},
        stop={"relative_error": error},
    )
    shutil.rmtree(out := WORK / "opencl" / name, ignore_errors=True)
    return study.run(out, platform=platform, workers=1, copies=1 if atoms > 2 else None).result


if __name__ == "__main__":
    platform, plain = sys.argv[1] if sys.argv[1:] else "OpenCL", "distance(0, 1) - 10"
    reference, rows = rate("reference", 2, "compiled", "direct", plain, 0.015).rate, []
    print(f"Brute force: {reference}\n")
    for name, method, variable in (("retis", "retis", plain), ("ffs, with a slow variable", "ffs", slowly)):
        result = rate(method, 1000, platform, method, variable, 0.1)
        apart = math.log(result.rate.value / reference.value) / math.hypot(
            result.rate.relative_error, reference.relative_error
        )
        rows.append([name, str(result.rate), f"{apart:+.1f}", f"{result['md_steps']:.2g}"])
    print_table(["method", "rate", "standard errors apart", "MD steps"], rows)
