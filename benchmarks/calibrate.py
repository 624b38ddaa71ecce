"""Prints the calibration table of docs/validation.md: python benchmarks/calibrate.py [--seeds N] [METHOD ...]

Each seed runs to the loose target with default settings, and is then extended to the tight one. Finished seeds are kept
in runs/calibration, so the command resumes. Remove that folder after a change to a method.
"""

import argparse
import json
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import exact
import numpy as np
from harness import WORK, machine, print_table

from openmm_rare import Study

KT, FRICTION, REFERENCE_KT = 1 / 7, 2.0, 0.3
LANGEVIN = {"kind": "langevin", "timestep": 0.025, "temperature": KT, "friction": FRICTION, "steps_per_frame": 4}
BROWNIAN = {"kind": "brownian", "timestep": 0.0005, "temperature": KT, "friction": 1, "steps_per_frame": 2}
FRICTIONLESS = {"kind": "nve", "timestep": 0.025, "energy": 2, "steps_per_frame": 4}
RATES = {
    "langevin": partial(exact.langevin_rate, KT, FRICTION),
    "brownian": partial(exact.brownian_rate, KT),
    "nve": partial(exact.frictionless_rate, KT),
}


@dataclass(frozen=True)
class Case:
    dynamics: dict[str, Any]
    targets: tuple[float, float]
    own: dict[str, Any] = field(default_factory=dict)  # only what states the problem


CASES = {
    "direct": Case(LANGEVIN, (0.25, 0.1)),
    "ffs": Case(LANGEVIN, (0.25, 0.018)),
    "branched-growth": Case(LANGEVIN, (0.25, 0.018)),
    "rosenbluth": Case(LANGEVIN, (0.25, 0.04)),
    "reactive-flux": Case(LANGEVIN, (0.25, 0.025)),
    "tis": Case(LANGEVIN, (0.25, 0.1)),
    "retis": Case(LANGEVIN, (0.25, 0.1)),
    "pptis": Case(BROWNIAN, (0.25, 0.1)),
    "time-tis": Case(LANGEVIN, (0.25, 0.1)),
    "tps-rate": Case(LANGEVIN, (0.25, 0.1)),
    "nested-tps": Case(FRICTIONLESS, (0.25, 0.1), {"lowest_temperature": KT, "reference_temperature": REFERENCE_KT}),
}


def one_seed(method: str, seed: int) -> dict[str, Any]:
    case, found = CASES[method], []
    with tempfile.TemporaryDirectory() as out:
        for target in case.targets:
            study = Study.from_settings(
                seed=seed,
                system={"potential": "x^4 - 2*x^2", "start": [-1.0]},
                dynamics=case.dynamics,
                states={"A": "x < -0.9", "B": "x > 0.9"},
                sampling={"method": method, "order": "x", method: case.own},
                stop={"relative_error": target},
                output={"report": False, "paths": 0},
            )
            result = study.run(out, platform="compiled", workers=1).result
            found.append({key: result[key] for key in ("rate", "warnings", "md_steps", "cpu_seconds")})
    return {"seed": seed, "targets": found}


def seeds_of(method: str, seeds: int, pool: ProcessPoolExecutor) -> list[dict[str, Any]]:
    (file := WORK / "calibration" / f"{method}.jsonl").parent.mkdir(parents=True, exist_ok=True)
    done = [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []
    for found in pool.map(partial(one_seed, method), range(len(done) + 1, seeds + 1)):
        done.append(found)
        with file.open("a") as log:
            print(json.dumps(found), file=log)
    return done[:seeds]


def judged(results: list[dict[str, Any]], answer: float) -> list[str]:
    """A figure that misses its mark is in bold."""
    values, errors = (np.array([one["rate"][key] for one in results]) / answer for key in ("value", "stderr"))
    held = sum(one["rate"]["ci95"][0] <= answer <= one["rate"]["ci95"][1] for one in results)
    error, scatter = np.sqrt(np.mean((errors / values) ** 2)), np.log(values).std(ddof=1)
    bias, noise = values.mean() - 1, values.std(ddof=1) / np.sqrt(len(values))
    marks = {
        f"{held} of {len(values)}": held >= 0.88 * len(values),
        f"{error / scatter:.2f}": 0.8 <= error / scatter <= 1.25,
        f"{bias:+.1%} ± {noise:.1%}": abs(bias) <= 3 * noise,
    }
    warned, seconds = sum(bool(one["warnings"]) for one in results), np.mean([one["cpu_seconds"] for one in results])
    return [
        f"{error:.1%}",
        *(text if met else f"**{text}**" for text, met in marks.items()),
        str(warned),
        f"{seconds:.1f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", metavar="METHOD", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options, rows = parser.parse_args(), []
    answers = {kind: rate() for kind, rate in RATES.items()}
    print(machine(), "\nExact rates:", ", ".join(f"{kind} {rate:.4g}" for kind, rate in answers.items()), "\n")
    with ProcessPoolExecutor(options.workers) as workers:
        for name in options.methods:
            runs, answer = seeds_of(name, options.seeds, workers), answers[CASES[name].dynamics["kind"]]
            for n, goal in enumerate(CASES[name].targets):
                rows.append([name, f"{goal:.0%}", *judged([run["targets"][n] for run in runs], answer)])
    head = ["reported error", "interval holds the rate", "error over scatter", "bias", "warned", "CPU seconds a run"]
    print_table(["method", "target", *head], rows)
    sys.exit(any("**" in cell for row in rows for cell in row))
