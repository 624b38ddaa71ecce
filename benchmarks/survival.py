"""Kills runs of every method at random instants: python benchmarks/survival.py [KILLS [METHOD ...]]

After each kill, all that was committed must still be there. The run that is resumed to its end must equal one that was
never killed, in its result and in every record. Commits are made very frequent, and half the kills aim at one.

The case `solvated` is RETIS on an ion pair in water, with sparse paths on disk. No seed reproduces such a run. So after
each kill every record that was committed must be there once, and every stored frame must give its order parameter.
"""

import multiprocessing
import os
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import openmm as mm
from harness import print_table
from openmm import app, unit

from openmm_rare import Run, Study
from openmm_rare._runner import loop
from openmm_rare._sampling.bootstrap.method import Bootstrap
from openmm_rare._sampling.contract import MethodState
from openmm_rare._storage.checkpoint import read_checkpoint
from openmm_rare._storage.manifest import MANIFEST, read_manifest

LANGEVIN = {"kind": "langevin", "timestep": 0.04, "temperature": 0.3, "friction": 1.5, "steps_per_frame": 4}
CHAINS = {"replicas": 4, "burn_in": 4}
CASES: dict[str, dict[str, object]] = {
    "direct": {},
    "tis": CHAINS,
    "retis": CHAINS,
    "pptis": CHAINS,
    "time-tis": CHAINS,
    "tps": CHAINS,
    "tps-rate": CHAINS | {"length": 40, "window_lengths": [20]},
    "nested-tps": {"live_paths": 32, "replicas": 4, "shots": 6, "lowest_temperature": 0.3},
    "committor": {"structures": "transitions", "count": 4},
    "reactive-flux": {"replicas": 4},
    "ffs": {"replicas": 4},
    "branched-growth": {"replicas": 4},
    "rosenbluth": {"replicas": 4},
}
ERRORS = {"direct": 0.02, "committor": 0.003, **dict.fromkeys(("ffs", "branched-growth", "rosenbluth"), 0.015)}
SOLVATED_STEPS = 24_000
HOW_IT_RAN = ("cpu_seconds", "wall_seconds", "workers")


def study(method: str) -> Study:
    langevin = LANGEVIN | ({"temperature": 0.12} if method in ("time-tis", "tps-rate") else {})  # they need a plateau
    return Study.from_settings(
        seed=1,
        system={"potential": "x^4 - 2*x^2", "start": [-1.0]},
        dynamics={"kind": "nve", "timestep": 0.04, "energy": 3} if method == "nested-tps" else langevin,
        states={"A": "x < -0.9", "B": "x > 0.9"},
        sampling={"method": method, "order": "x", method: CASES[method]},
        output={"report": False},
        stop={"relative_error": ERRORS.get(method, 0.3)},
    )


def committed(out: Path) -> int:
    return read_manifest(out).md_steps if (out / MANIFEST).exists() else 0


def contents(out: Path) -> dict[str, list[bytes]]:
    """Every record. Reading them checks every file."""
    manifest, done = read_manifest(out), Run(out)
    for stored in manifest.files():
        stored.verified(out)
    tables = {table: done.records(table) for table in manifest.records}
    assert sum(int(rows["steps"].sum()) for rows in tables.values()) == manifest.md_steps
    return {table: sorted(row.tobytes() for row in rows) for table, rows in tables.items()}


def hurried(job: Study, out: Path, platform: str, workers: int) -> None:
    os.setsid()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # what is left of a killed pool complains of its semaphores
    loop._TIME_SLICE_SECONDS, loop._COMMIT_SECONDS, loop._COMMIT_SHARE = 0.1, 0.0, 0.5
    job.run(out, platform=platform, workers=workers)


def kill_once(job: Study, out: Path, platform: str, steps: float, random: np.random.Generator) -> tuple[bool, bool]:
    """Run until so many steps are committed, and kill the run. Return whether that hit it, and hit it in a commit."""
    arguments = (job, out, platform, int(random.integers(1, 3)))
    (child := multiprocessing.get_context("fork").Process(target=hurried, args=arguments)).start()
    while child.is_alive() and committed(out) < steps:
        time.sleep(0.005)
    if aimed := random.random() < 0.5:  # at a commit
        while child.is_alive() and not any(out.glob("checkpoint*.partial")):
            time.sleep(0.001)
    time.sleep(random.uniform(0, 0.02 if aimed else 0.5))
    before, in_commit = committed(out), False
    if child.is_alive():
        os.killpg(child.pid, signal.SIGKILL)
    child.join()
    if (out / MANIFEST).exists():
        listed = {stored.name for stored in read_manifest(out).files()}
        in_commit = any(file.relative_to(out).as_posix() not in listed for file in out.rglob("*.nc*"))
        contents(out)
    assert committed(out) >= before
    return child.exitcode == -signal.SIGKILL, in_commit


def survives(method: str, kills: int, folder: Path, random: np.random.Generator) -> list[str]:
    job, out = study(method), folder / method
    whole = job.run(folder / f"{method}-whole", platform="compiled", workers=1)
    shares = np.sort(random.uniform(0, 0.8, kills))
    hits = [kill_once(job, out, "compiled", share * whole.result["md_steps"], random) for share in shares]
    resumed = job.run(out, platform="compiled", workers=1)
    same = all(value == resumed.result[key] for key, value in whole.result.items() if key not in HOW_IT_RAN)
    same &= contents(out) == contents(whole.directory)
    return [method, *map(str, np.sum(hits, axis=0)), "yes" if same else "NO"]


def ion_pair() -> Study:
    """Return a run on over 1,000 atoms whose "reaction" is a swing of the contact pair, so that paths come at once."""
    topology, field = app.Topology(), app.ForceField("amber14/tip3p.xml")
    for name, element in (("NA", app.element.sodium), ("CL", app.element.chlorine)):
        topology.addAtom(name, element, topology.addResidue(name, topology.addChain()))
    model = app.Modeller(topology, [mm.Vec3(0, 0, 0), mm.Vec3(0.27, 0, 0)] * unit.nanometer)
    model.addSolvent(field, boxSize=mm.Vec3(2.25, 2.25, 2.25))
    system = field.createSystem(model.topology, app.CutoffPeriodic, 0.7)
    integrator, platform = mm.LangevinMiddleIntegrator(300, 5, 0.004), mm.Platform.getPlatformByName("CPU")
    simulation = app.Simulation(model.topology, system, integrator, platform, {"Threads": "1"})
    simulation.context.setPositions(model.positions)
    simulation.minimizeEnergy(maxIterations=50)
    return Study.from_simulation(
        simulation,
        seed=1,
        dynamics={"steps_per_frame": 1},
        variables={"r": "distance(0, 1)"},
        states={"A": "r < 0.275", "B": "r > 0.305"},
        sampling={"method": "retis", "order": "r", "search": False, "retis": {"replicas": 2, "burn_in": 3}},
        output={"report": False},
        stop={"md_steps": SOLVATED_STEPS},
    )


def frames_are_sound(job: Study, out: Path) -> bool:
    """Return whether every stored frame of the current paths gives the order parameter that is noted for it."""
    errors = [0.0]
    for work_unit in read_checkpoint(out / read_manifest(out).checkpoint.name, MethodState).work_units:
        for path in work_unit.current_paths().values():
            for frame in getattr(path, "kept", range(path.length)):
                errors.append(job._job.physics.classifier.read(*path.snapshot(frame)[:2])[0] - path.reading(frame)[0])
    return max(map(abs, errors)) < 1e-5


def survives_in_water(kills: int, folder: Path, random: np.random.Generator) -> list[str]:
    Bootstrap._population = lambda *_: 2  # so that most of the run is production
    job, out, hits, sound, before = ion_pair(), folder / "solvated", [], True, {}
    for steps in [*np.sort(random.uniform(0, 0.9 * SOLVATED_STEPS, 3 * kills)), None]:
        if steps is None:
            sound &= job.run(out, platform="CPU", workers=1).result.rate is not None
        else:
            hits.append(kill_once(job, out, "CPU", max(steps, committed(out) + 1), random))
        now = contents(out)
        sound &= all(not Counter(rows) - Counter(now[table]) for table, rows in before.items())
        sound &= frames_are_sound(job, out)
        before = now
    samples = Run(out).records("samples")[["phase", "cycle", "replica", "ensemble"]].tolist()
    sound &= len(set(samples)) == len(samples) > 0
    return ["solvated", *map(str, np.sum(hits, axis=0)), "yes" if sound else "NO"]


if __name__ == "__main__":
    each, methods = int(sys.argv[1]) if sys.argv[1:] else 4, sys.argv[2:] or [*CASES, "solvated"]
    with tempfile.TemporaryDirectory() as scratch:
        rows = []
        for seed, method in enumerate(methods):
            arguments = (each, Path(scratch), np.random.default_rng(seed))
            rows.append(survives_in_water(*arguments) if method == "solvated" else survives(method, *arguments))
    print_table(["method", "kills", "of them, with files half committed", "nothing lost or changed"], rows)
    sys.exit(any("NO" in row for row in rows))
