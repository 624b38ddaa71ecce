"""Prints the tables of hard landscapes in docs/validation.md: python benchmarks/landscapes.py [--seeds N] [CASE ...]

A case is a name from planar.py, `random` for drawn landscapes with one seed each, `well` for the calibration's well, or
a shipped protocol. `PROTOCOL:ORDER` gives it an order parameter. Finished runs are kept in runs/landscapes, so the
command resumes. Remove them after a change.
"""

import argparse
import json
import math
import os
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from calibrate import CASES, LANGEVIN
from harness import WORK, machine, print_table
from planar import HARD, random_plane

from openmm_rare import RunError, Study

KEPT = ("rate", "converged", "stop_reason", "warnings", "md_steps", "cpu_seconds", "order_built", "routes", "search")
PUBLISHED = {"alanine-300k": 8.8e-7, "dimer-high-tis": 5.9e-13, "dimer-low-tis": 6.9e-5}
STEP_ERROR = 0.02  # that the time step may give a rate in the plane
WELL = {
    "system": {"potential": "x^4 - 2*x^2", "start": [-1.0]},
    "dynamics": LANGEVIN,
    "states": {"A": "x < -0.9", "B": "x > 0.9"},
}


@dataclass(frozen=True)
class Trial:
    case: str
    method: str | None  # None for retis, or a protocol's own
    seed: int
    error: float
    steps: int

    def study(self) -> tuple[Study, float | None]:
        """Return the study, and its exact or published rate if there is one."""
        stop, output = {"relative_error": self.error, "md_steps": self.steps}, {"report": False, "paths": 0}
        if self.case == "well":
            tables, exact = WELL | {"seed": self.seed, "sampling": {"order": "x"}}, CASES["retis"].answer()
        elif self.case in HARD or self.case == "random":
            plane = HARD.get(self.case) or random_plane(self.seed)
            tables, exact = plane.tables(self.seed), plane.exact_rate()
        else:
            protocol, _, order = self.case.partition(":")
            overrides = {"seed": self.seed, "stop": stop, "output": output}
            overrides |= {"sampling.order": order} if order else {}
            overrides |= {"sampling.method": self.method} if self.method else {}
            return Study.from_file(protocol, overrides), PUBLISHED.get(protocol)
        tables["sampling"]["method"] = self.method or "retis"
        return Study.from_settings(**tables, stop=stop, output=output), exact

    def result(self) -> dict[str, Any]:
        file = WORK / "landscapes" / f"{self.case}-{self.method or 'default'}-{self.error}-{self.seed}.json"
        if not file.exists():
            study, exact = self.study()
            with tempfile.TemporaryDirectory() as out, warnings.catch_warnings(action="ignore"):
                try:
                    result = dict(study.run(out, workers=1).result)
                except RunError as error:
                    result = {"converged": False, "warnings": [str(error)], "md_steps": 0, "cpu_seconds": 0}
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(json.dumps({key: result.get(key) for key in KEPT} | {"exact": exact}))
        return json.loads(file.read_text())


def deviation(result: dict[str, Any]) -> float:
    """Return how many standard errors the rate is off, on the logarithm."""
    rate = result["rate"]
    return math.log(rate["value"] / result["exact"]) / math.hypot(rate["stderr"] / rate["value"], STEP_ERROR)


def row(results: list[dict[str, Any]]) -> list[str]:
    judged = [one for one in results if one["rate"] and one["exact"]]
    ratios = np.array([one["rate"]["value"] / one["exact"] for one in judged])
    spread = f" ± {ratios.std(ddof=1) / math.sqrt(len(ratios)):.2f}" if len(ratios) > 1 else ""
    steps = [one["md_steps"] for one in results]
    return [
        str(len(results)),
        str(sum(one["converged"] for one in results)),
        str(sum(bool(one["warnings"]) for one in results)),
        str(sum(bool(one["order_built"]) for one in results)),
        str(sum(one["rate"]["ci95"][0] <= one["exact"] <= one["rate"]["ci95"][1] for one in judged)) if judged else "",
        str(sum(abs(deviation(one)) > 3 and not one["warnings"] for one in judged)) if judged else "",
        f"{ratios.mean():.2f}{spread}" if judged else "",
        f"{np.mean(steps):.2g}, {max(steps):.2g}",
        f"{np.mean([one['cpu_seconds'] for one in results]):.0f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", default=["two-routes", "slow-gate", "switchback"])
    parser.add_argument("--methods", nargs="+", default=[None])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first", type=int, default=1, help="the first seed")
    parser.add_argument("--error", type=float, default=0.15)
    parser.add_argument("--steps", type=float, default=2e8, help="at most, in a run")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    print(machine(), "\n")
    seeds = range(options.first, options.first + options.seeds)
    with ProcessPoolExecutor(options.workers) as pool:
        pending = {
            (case, method): [
                pool.submit(Trial(case, method, seed, options.error, int(options.steps)).result) for seed in seeds
            ]
            for case in options.cases
            for method in options.methods
        }
        rows = [[case, method or "", *row([one.result() for one in runs])] for (case, method), runs in pending.items()]
    counts = ["runs", "converged", "warned", "built an order", "interval holds the rate", "wrong in silence"]
    print_table(["case", "method", *counts, "over the exact rate", "steps: mean, most", "CPU seconds a run"], rows)
