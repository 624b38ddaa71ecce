"""Prints the calibration table of docs/validation.md: python benchmarks/calibrate.py [--seeds N] [CASE ...]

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

KT = 1 / 7
LANGEVIN = {"kind": "langevin", "timestep": 0.025, "temperature": KT, "friction": 2.0, "steps_per_frame": 4}
BROWNIAN = {"kind": "brownian", "timestep": 0.0005, "temperature": 0.2, "friction": 1, "steps_per_frame": 2}
FRICTIONLESS = {"kind": "nve", "timestep": 0.025, "energy": 2, "steps_per_frame": 4}
# Defaults on the compiled engine never stop above an error of a few percent. These are about those of a large molecule.
SMALL_TREES = {"replicas": 4, "points": 12}


@dataclass(frozen=True)
class Case:
    method: str
    dynamics: dict[str, Any]
    targets: tuple[float, float] = (0.25, 0.1)
    own: dict[str, Any] = field(default_factory=dict)
    edge: float = 0.9  # of both states
    temperatures: tuple[float, ...] = ()

    def answer(self) -> float:
        if self.dynamics["kind"] == "langevin":
            return exact.langevin_rate(self.dynamics["temperature"], self.dynamics["friction"])
        if self.dynamics["kind"] == "brownian":
            return exact.brownian_rate(self.dynamics["temperature"], self.edge)
        return exact.frictionless_rate(self.own["lowest_temperature"])


CASES = {
    "direct": Case("direct", LANGEVIN),
    "tis": Case("tis", LANGEVIN),
    "retis": Case("retis", LANGEVIN),
    "pptis": Case("pptis", BROWNIAN, edge=0.6),
    "time-tis": Case("time-tis", LANGEVIN | {"friction": 1.0}, edge=0.6),
    "ffs": Case("ffs", LANGEVIN, (0.25, 0.018)),
    "branched-growth": Case("branched-growth", LANGEVIN, (0.25, 0.018)),
    "rosenbluth": Case("rosenbluth", LANGEVIN, (0.25, 0.04)),
    **{f"{name}-small": Case(name, LANGEVIN, own=SMALL_TREES) for name in ("ffs", "branched-growth", "rosenbluth")},
    "tps-rate": Case("tps-rate", LANGEVIN, (0.25, 0.125)),
    "nested-tps": Case(
        "nested-tps", FRICTIONLESS, own={"lowest_temperature": KT, "reference_temperature": 0.3}, temperatures=(KT,)
    ),
    "reactive-flux": Case("reactive-flux", LANGEVIN, (0.25, 0.025)),
}


def one_seed(name: str, seed: int) -> dict[str, Any]:
    case, found = CASES[name], []
    with tempfile.TemporaryDirectory() as out:
        for target in case.targets:
            study = Study.from_settings(
                seed=seed,
                system={"potential": "x^4 - 2*x^2", "start": [-1.0]},
                dynamics=case.dynamics,
                states={"A": f"x < {-case.edge}", "B": f"x > {case.edge}"},
                sampling={"method": case.method, "order": "x", case.method: case.own},
                stop={"relative_error": target},
                output={"report": False, "paths": 0, "temperatures": list(case.temperatures)},
            )
            result = study.run(out, platform="compiled", workers=1).result
            found.append({key: result[key] for key in ("rate", "warnings", "md_steps", "cpu_seconds")})
    return {"seed": seed, "targets": found}


def seeds_of(name: str, seeds: int, pool: ProcessPoolExecutor) -> list[dict[str, Any]]:
    (file := WORK / "calibration" / f"{name}.jsonl").parent.mkdir(parents=True, exist_ok=True)
    done = [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []
    for found in pool.map(partial(one_seed, name), range(len(done) + 1, seeds + 1)):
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
    parser.add_argument("cases", nargs="*", metavar="CASE", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options, rows = parser.parse_args(), []
    print(machine(), "\n")
    with ProcessPoolExecutor(options.workers) as workers:
        for name in options.cases:
            runs, answer = seeds_of(name, options.seeds, workers), CASES[name].answer()
            for n, goal in enumerate(CASES[name].targets):
                rows.append(
                    [name, f"{answer:.4g}", f"{100 * goal:g}%", *judged([run["targets"][n] for run in runs], answer)]
                )
    head = ["reported error", "interval holds the rate", "error over scatter", "bias", "warned", "CPU seconds a run"]
    print_table(["case", "exact rate", "target", *head], rows)
    sys.exit(any("**" in cell for row in rows for cell in row))
