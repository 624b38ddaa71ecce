"""Prints the solvated figures of docs/speed.md. Run it on a quiet machine: python benchmarks/solvated.py [PART ...]

The parts are CPU, OpenCL and packing.
"""

import shutil
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from harness import WORK, machine, print_table

from openmm_rare import Result, Study
from openmm_rare._engines.choice import _frames_per_second, choose
from openmm_rare._engines.openmm.preparation import Preparation
from openmm_rare._sampling.bootstrap.method import Bootstrap
from openmm_rare._storage.checkpoint import read_checkpoint

SECONDS = 150


def alanine(platform: str) -> None:
    """The protocol, from its first shots on. Bare OpenMM takes turns with it, so both see the same machine."""
    first_round = Bootstrap.first_round

    def brief(bootstrap: Bootstrap, problem: Any) -> Any:
        plan, runs = first_round(bootstrap, problem)
        return replace(plan, frames=16), runs[:2]

    Bootstrap.first_round = brief
    study = Study.from_file("alanine-water-retis", {"seed": 1, "system.equilibrate": "0.2 ps"})
    job, turns = study._job, []  # of each: the product's steps and seconds, and the seconds of a bare step
    integrator = job.physics.dynamics.integrator(job.physics.system, 3, 1)
    context = choose(job.physics, job.start.positions, platform, 1, 1).device.context(job.physics.system, integrator)
    last = SimpleNamespace(steps=None, time=0.0)

    def watch(result: Result) -> None:
        now = time.perf_counter()
        if not result.get("rate_upper_bound") or "first paths" not in result.warnings[0]:
            return
        if last.steps is None:
            start = read_checkpoint(next(out.glob("start-*.nc")), Preparation)
            context.setPeriodicBoxVectors(*start.box)
            context.setPositions(start.positions)
            context.setVelocities(start.velocities)
            integrator.step(50)
        else:
            begun, steps = time.perf_counter(), max(1, (result["md_steps"] - last.steps) // 2)
            integrator.step(steps)
            context.getState(positions=True)  # waits for a GPU
            turns.append((result["md_steps"] - last.steps, now - last.time, (time.perf_counter() - begun) / steps))
            if sum(seconds for _, seconds, _ in turns[1:]) > SECONDS:
                raise TimeoutError
        last.steps, last.time = result["md_steps"], time.perf_counter()

    shutil.rmtree(out := WORK / "speed" / f"alanine-water-{platform}", ignore_errors=True)
    try:
        study.run(out, platform=platform, workers=1, progress=watch)
    except TimeoutError:
        steps, seconds, bare = np.array(turns[1:]).T  # the first may hold a worker's start
    finally:
        Bootstrap.first_round = first_round
    ratio = seconds.sum() / (steps @ bare)
    error = np.linalg.norm(seconds - ratio * steps * bare) / (steps @ bare) * np.sqrt(len(steps) / (len(steps) - 1))
    costs = (f"{1e3 * total / steps.sum():.2f}" for total in (steps @ bare, seconds.sum()))
    print_table(
        ["platform", "bare, ms a step", "openmm-rare", "ratio"], [[platform, *costs, f"{ratio:.3f} ± {error:.3f}"]]
    )


def packing() -> None:
    rows = []
    for name in ("AlanineDipeptideVacuum", "AlanineDipeptideImplicit"):
        job = Study.from_file("alanine-tis", {"system.testsystem": name})._job
        cells = []
        for platform, copies in (("Reference", 1), ("CPU", 1), ("CPU", 64), ("OpenCL", 1), ("OpenCL", 64)):
            setup = choose(job.physics, job.start.positions, platform, 1, copies)
            cells.append(
                f"{1e5 / max(_frames_per_second(job.physics, job.start.positions, setup) for _ in range(2)):.0f}"
            )
        rows.append([name, *cells])
    print("Microseconds for one step of one copy:\n")
    print_table(["", "Reference", "CPU", "CPU, 64 copies", "OpenCL", "OpenCL, 64 copies"], rows)


PARTS: dict[str, Callable[[], None]] = {
    "packing": packing,
    "CPU": lambda: alanine("CPU"),
    "OpenCL": lambda: alanine("OpenCL"),
}

if __name__ == "__main__":
    print(machine(), end="\n\n")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
