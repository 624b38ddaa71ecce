"""The table of C in docs/efficiency.md: python benchmarks/steps.py [--seeds N] [CASE ...]

C is the rate's relative variance times all the MD steps of a run, set-up included. With several seeds it is also taken
from their scatter. Runs are kept under runs/steps, and resume from there. The cases in water take hours on a CPU.
"""

import argparse
import math
from dataclasses import dataclass

import numpy as np
from harness import WORK, machine, print_table, run

from openmm_rare import Result


@dataclass(frozen=True)
class Case:
    protocol: str
    method: str
    error: float  # the target
    timestep: float  # in the unit of the rate


CASES = {
    "alanine-300k": Case("alanine-300k", "retis", 0.2, 0.002),
    **{f"alanine-700k-{method}": Case("alanine-retis", method, 0.15, 0.002) for method in ("retis", "auto")},
    **{f"dimer-{method}": Case("dimer-high-tis", method, 0.2, 0.002) for method in ("tis", "retis")},
    **{f"nacl-{method}": Case("nacl-retis", method, 0.15, 0.002) for method in ("retis", "direct", "auto")},
    **{f"lif-{method}": Case(f"lif-{method}", method, 0.2, 0.002) for method in ("retis", "reactive-flux")},
}


def row(name: str, results: list[Result], timestep: float) -> list[str]:
    """Return the mean rate, and C from the error bars, from the scatter, and of brute force."""
    rates = np.array([result.rate.value for result in results])
    variances = np.array([result.rate.relative_error**2 for result in results])
    steps, mean = np.array([result["md_steps"] for result in results]), rates.mean()
    scatter = rates.var(ddof=1) / mean**2 if len(rates) > 1 else math.nan
    error = math.sqrt(np.nanmax([scatter, variances.mean()]) / len(rates))
    costs = (np.mean(variances * steps), scatter * steps.mean(), 1 / (mean * timestep))
    converged = f"{sum(result['converged'] for result in results)} of {len(results)}"
    return [name, converged, f"{mean:.3g} ± {error:.0%}", f"{steps.mean():.2g}", *(f"{cost:.2g}" for cost in costs)]


def measured(name: str, seed: int) -> Result:
    case, options = CASES[name], ["--seed", str(seed), "--workers", "1"]
    overrides = {"sampling.method": case.method, "stop.relative_error": case.error}
    return Result(run(case.protocol, WORK / "steps" / f"{name}-{seed}", options, overrides).result)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"beginnings of {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, default=1)
    asked = parser.parse_args()
    if not (names := [name for name in CASES if name.startswith(tuple(asked.cases) or "")]):
        parser.error("no such case")
    print(machine(), end="\n\n")
    seeds = range(1, asked.seeds + 1)
    rows = [row(name, [measured(name, seed) for seed in seeds], CASES[name].timestep) for name in names]
    print_table(["case", "converged", "rate", "steps", "C, error bars", "C, scatter", "C, brute force"], rows)
