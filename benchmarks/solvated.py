"""Prints the solvated figures of docs/speed.md. Run it on a quiet machine: python benchmarks/solvated.py [PART ...]

The parts are CPU, OpenCL, box and packing.
"""

import resource
import shutil
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import openmm as mm
from harness import WORK, machine, print_table
from openmm import app

from openmm_rare import Result, Study
from openmm_rare._engines.base import Propagate, Snapshot, Until
from openmm_rare._engines.choice import _frames_per_second, choose
from openmm_rare._engines.openmm.preparation import Preparation
from openmm_rare._frames.disk import SpillDirectory
from openmm_rare._paths.momenta import Momenta
from openmm_rare._sampling.bootstrap.method import Bootstrap
from openmm_rare._storage.checkpoint import read_checkpoint

SECONDS = 150
FRAMES = 400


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


def box() -> None:
    """The integrator is made to stand still, so all the time is the product's own, with OpenMM's `getState`."""
    field, water = app.ForceField("amber14/tip3p.xml"), app.Modeller(app.Topology(), [])
    water.addSolvent(field, boxSize=mm.Vec3(6.5, 6.5, 6.5))
    system = field.createSystem(water.topology, app.PME)
    simulation = app.Simulation(
        water.topology, system, mm.LangevinMiddleIntegrator(300, 1, 0.002), mm.Platform.getPlatformByName("CPU")
    )
    simulation.context.setPositions(water.positions)
    tables = {
        "states": {"A": "distance(0, 3) < 20", "B": "distance(0, 3) > 30"},
        "sampling": {"order": "distance(0, 3)"},
    }
    job = Study.from_simulation(simulation, **tables)._job
    (folder := WORK / "speed" / "box").mkdir(parents=True, exist_ok=True)
    engine = choose(job.physics, job.start.positions, "CPU", 1, 1).engine(
        job.physics, 1, spill_directory := SpillDirectory(folder)
    )
    engine._integrator = SimpleNamespace(step=lambda _: None)
    start = Momenta(job.physics, engine).kick(
        Snapshot(job.start.positions, 0 * job.start.positions), 1, np.random.default_rng(1)
    )
    cases = {
        "an FFS trial (the last frame only)": (FRAMES, {"keep_all": False}),
        "the flux, inside the reactant": (32, {"lean": True}),
        "a short shot (in memory)": (32, {}),
        "a long shot (to disk)": (FRAMES, {}),
        "one five times longer": (5 * FRAMES, {}),
    }
    rows = []
    for name, (frames, options) in cases.items():
        begun = time.perf_counter()
        for _ in range(repeats := max(1, FRAMES // frames)):
            engine.submit(Propagate(start._replace(lead=-1), Until(0), frames, 0.5, **options), None)
            while not engine.advance():
                pass
        cost = (time.perf_counter() - begun) / frames / repeats
        spill_directory.settle(set())
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        rows.append([name, str(frames), f"{1e3 * cost:.2f}", f"{peak:.0f}"])
    print(f"{job.physics.atoms} atoms, {job.physics.frame_bytes / 2**20:.2f} MB a frame:\n")
    print_table(["segment", "frames", "ms a frame", "peak MB of the process so far"], rows)


def packing() -> None:
    rows = []
    for name in ("AlanineDipeptideVacuum", "AlanineDipeptideImplicit"):
        job = Study.from_file("alanine-tis", {"system.testsystem": name})._job
        start, cells = Snapshot(job.start.positions, 0 * job.start.positions), []
        for platform, copies in (("Reference", 1), ("CPU", 1), ("CPU", 64), ("OpenCL", 1), ("OpenCL", 64)):
            setup = choose(job.physics, job.start.positions, platform, 1, copies)
            cells.append(f"{1e5 / max(_frames_per_second(job.physics, start, setup) for _ in range(2)):.0f}")
        rows.append([name, *cells])
    print("Microseconds for one step of one copy:\n")
    print_table(["", "Reference", "CPU", "CPU, 64 copies", "OpenCL", "OpenCL, 64 copies"], rows)


PARTS: dict[str, Callable[[], None]] = {
    "box": box,
    "packing": packing,
    "CPU": lambda: alanine("CPU"),
    "OpenCL": lambda: alanine("OpenCL"),
}

if __name__ == "__main__":
    print(machine(), end="\n\n")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
