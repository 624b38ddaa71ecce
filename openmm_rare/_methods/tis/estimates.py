"""The rate as the flux times the crossing probability of every stage (the paper's Eq. 16), and its warnings."""

import math
from functools import reduce
from operator import mul
from typing import Any

from openmm_rare._analysis.errors import Factor, as_entry
from openmm_rare._methods.base import Assessment, Problem
from openmm_rare._methods.tis.records import Counts
from openmm_rare._methods.verdict import RUN_LONGER, doubts, missed_products

_SHOTS_TO_FORGET = 20  # accepted shots that count as one independent path, where no success tells the true number


def assess_counts(problem: Problem, counts: Counts, interfaces: list[float]) -> Assessment:
    """`interfaces` are as the user sees them. Every ensemble must have a shot, and the flux some time."""
    frame_time, unit = problem.physics.dynamics.frame_time, problem.rate_unit
    labels = [f"{level:.6g}" for level in interfaces] + [" or ".join(problem.products)]
    names = [f"the stage from {labels[n]} to {labels[n + 1]}" for n in range(len(interfaces))]
    factors: dict[str, Factor] = {}
    bounds: dict[str, float] = {}  # 95% upper bounds, in place of the factors that have no success
    if counts.crossings.any():
        factors["the flux"] = Factor.ratio(counts.crossings, counts.flux_frames, 1 / frame_time)
    else:
        bounds["the flux"] = 3 / (counts.flux_frames.sum() * frame_time)
    stages = [_stage(counts, number) for number in range(len(interfaces))]
    for number, (name, stage) in enumerate(zip(names, stages, strict=True)):
        name += f" (number {number})" * (names.count(name) > 1)
        if stage is not None:
            factors[name] = stage
        else:
            bounds[name] = min(1.0, 3 / max(len(counts.shots), counts.accepted[..., number].sum() / _SHOTS_TO_FORGET))

    flux = factors.get("the flux")
    entries: dict[str, Any] = {"rate": None, "flux": _entry(flux, unit), "crossing_probability": None}
    entries["ensembles"] = [_ensemble(counts, number, interfaces[number], stage) for number, stage in enumerate(stages)]
    if all(stages):
        entries["crossing_probability"] = _entry(reduce(mul, filter(None, stages)))
    if bounds:
        known = reduce(mul, factors.values()).estimate().ci95[1] if factors else 1.0
        entries["rate_upper_bound"] = float(known * math.prod(bounds.values()))
        warning = (
            f"No success in {' and '.join(bounds)}, so there is only an upper bound on the rate. Start a new run with "
            f'interfaces = "auto" or with more interfaces, or give this one more time. {RUN_LONGER}'
        )
        return Assessment("sampling, with no success in a stage", entries, [warning])

    rate = reduce(mul, factors.values())
    estimate = rate.estimate(unit)
    entries["rate"] = as_entry(estimate)
    entries["rate_by_product"] = {
        name: _entry(rate * Factor.ratio(arrivals, counts.successes[..., -1]), unit)
        if (arrivals := counts.arrivals[..., number]).any()
        else None
        for number, name in enumerate(problem.products)
    }
    unsure = doubts(rate, factors)
    missed = missed_products(entries["rate_by_product"])
    return Assessment("sampling", entries, unsure + missed, estimate.relative_error, reliable=not unsure)


def _stage(counts: Counts, number: int) -> Factor | None:
    successes = counts.successes[..., number]
    return Factor.ratio(successes, counts.shots[..., number]) if successes.any() else None


def _entry(factor: Factor | None, unit: str = "") -> dict[str, Any] | None:
    return None if factor is None else as_entry(factor.estimate(unit))


def _ensemble(counts: Counts, number: int, interface: float, stage: Factor | None) -> dict[str, Any]:
    shots = int(counts.shots[..., number].sum())
    return {
        "interface": interface,
        "crossing_probability": _entry(stage),
        "shots": shots,
        "acceptance": float(counts.accepted[..., number].sum() / shots),
        "mean_path_frames": float(counts.frames[..., number].sum() / shots),
    }
