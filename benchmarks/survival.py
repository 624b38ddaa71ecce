"""Kills runs of every method at random instants: python benchmarks/survival.py [KILLS [METHOD ...]]

After each kill, all that was committed must still be there. The run that is resumed to its end must equal one that was
never killed, in its result and in every record. Commits are made very frequent, and half the kills aim at one.
"""

import multiprocessing
import os
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import print_table

from openmm_rare import Run, Study
from openmm_rare._runner import loop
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


def hurried(job: Study, out: Path, workers: int) -> None:
    os.setsid()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # what is left of a killed pool complains of its semaphores
    loop._TIME_SLICE_SECONDS, loop._COMMIT_SECONDS, loop._COMMIT_SHARE = 0.1, 0.0, 0.5
    job.run(out, platform="compiled", workers=workers)


def survives(method: str, kills: int, folder: Path, random: np.random.Generator) -> list[str]:
    job, out = study(method), folder / method
    whole = job.run(folder / f"{method}-whole", platform="compiled", workers=1)
    landed = in_commits = 0
    for share in np.sort(random.uniform(0, 0.8, kills)):
        workers = int(random.integers(1, 3))
        (child := multiprocessing.get_context("fork").Process(target=hurried, args=(job, out, workers))).start()
        while child.is_alive() and committed(out) < share * whole.result["md_steps"]:
            time.sleep(0.005)
        if aimed := random.random() < 0.5:  # at a commit
            while child.is_alive() and not any(out.glob("checkpoint*.partial")):
                time.sleep(0.001)
        time.sleep(random.uniform(0, 0.02 if aimed else 0.5))
        before = committed(out)
        if child.is_alive():
            os.killpg(child.pid, signal.SIGKILL)
        child.join()
        landed += child.exitcode == -signal.SIGKILL
        if (out / MANIFEST).exists():
            listed = {stored.name for stored in read_manifest(out).files()}
            in_commits += any(file.relative_to(out).as_posix() not in listed for file in out.rglob("*.nc*"))
            contents(out)
        assert committed(out) >= before
    resumed = job.run(out, platform="compiled", workers=1)
    same = all(value == resumed.result[key] for key, value in whole.result.items() if key not in HOW_IT_RAN)
    same &= contents(out) == contents(whole.directory)
    return [method, str(landed), str(in_commits), "yes" if same else "NO"]


if __name__ == "__main__":
    each, methods = int(sys.argv[1]) if sys.argv[1:] else 4, sys.argv[2:] or list(CASES)
    with tempfile.TemporaryDirectory() as scratch:
        rows = [
            survives(method, each, Path(scratch), np.random.default_rng(seed)) for seed, method in enumerate(methods)
        ]
    print_table(["method", "kills", "of them, with files half committed", "same result and records"], rows)
    sys.exit(any("NO" in row for row in rows))
