"""Committors with their binomial intervals, the transition state ensemble, and the histogram test."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._sampling.contract import Accumulator, MethodResult
from openmm_rare._sampling.problem import Problem

_COUNTED = ("trials", "successes", "capped", "not_finite")
_HISTOGRAM_BINS = 10
_NEAR_HALF = 0.1


class CommittorAccumulator(Accumulator):
    """Each structure's origin, and the counts of its shots, by the structure's number."""

    def __init__(self) -> None:
        super().__init__()
        self.structures: dict[int, dict[str, Any]] = {}
        self.counts: dict[int, Array] = defaultdict(lambda: np.zeros(len(_COUNTED), dtype=np.int64))

    def _add(self, plan: Any, table: str, records: Array) -> None:
        if table == "structures":
            for number, *facts in records[["interface", "trajectory", "frame", "order"]].tolist():
                self.structures[number] = dict(zip(("trajectory", "frame", "order"), facts, strict=True))
        elif table == "trials":
            for number, *counts in records[["interface", *_COUNTED]].tolist():
                self.counts[number] += counts


def assess_shots(problem: Problem, accumulator: CommittorAccumulator) -> MethodResult:
    """Return the committors with their intervals, the transition states, and the histogram.

    A stop rule sees the largest standard error, which is absolute. Unfinished shots are left out.
    """
    from scipy.special import betaincinv  # slow to import

    numbers = range(len(accumulator.structures))
    trials, successes, capped, broken = np.array([accumulator.counts[number] for number in numbers]).T
    shots = trials - capped - broken
    values = successes / np.maximum(shots, 1)
    # With two of each added, a few shots that all agree do not pass for certainty (Agresti and Coull, 1998).
    shrunk = (successes + 2) / (shots + 4)
    errors = np.sqrt(shrunk * (1 - shrunk) / (shots + 4))
    low = np.where(successes > 0, betaincinv(successes, shots - successes + 1, 0.025), 0.0)  # Clopper and Pearson's
    high = np.where(successes < shots, betaincinv(successes + 1, shots - successes, 0.975), 1.0)
    committors = [
        {"value": float(values[n]), "stderr": float(errors[n]), "ci95": [float(low[n]), float(high[n])], "unit": ""}
        | {"shots": int(shots[n]), **accumulator.structures[n]}
        | ({} if problem.has_order else {"order": None})
        for n in numbers
    ]
    near = (np.abs(values - 0.5) <= _NEAR_HALF + 1e-9) & (low <= 0.5) & (high >= 0.5) & (shots > 0)
    entries: dict[str, Any] = {"committors": committors, "transition_states": np.flatnonzero(near).tolist()}
    entries["committor_histogram"] = _histogram(values[shots > 0], shots[shots > 0])
    stage = f"{len(committors)} committor(s) +- {errors.max():.2g}"
    return MethodResult(
        stage, entries, [], float(errors.max()), reliable=True, stalled=bool((trials > 100 * (shots + 1)).any())
    )


def _histogram(values: Array, shots: Array) -> dict[str, Any]:
    """Return the committor histogram, with its mean and spread.

    `spread` is the true committors' standard deviation: that of the estimates, less the shots' own noise.

    Peters, J. Chem. Phys. 125, 241101 (2006).
    """
    counts = np.histogram(values, _HISTOGRAM_BINS, (0, 1))[0].tolist()
    if len(values) < 2 or shots.min() < 2:
        return {"counts": counts, "mean": float(values.mean()) if len(values) else None, "spread": None}
    variance = values.var(ddof=1) - np.mean(values * (1 - values) / (shots - 1))
    return {"counts": counts, "mean": float(values.mean()), "spread": math.sqrt(max(variance, 0.0))}
