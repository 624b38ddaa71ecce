"""The rate as the flux times the crossing probability of every stage (the paper's Eq. 16), and its warnings."""

import math
from functools import reduce
from operator import mul
from typing import Any

from openmm_rare._sampling.contract import MethodResult
from openmm_rare._sampling.diagnostics import RUN_LONGER, convergence_warnings, missed_products, rates_by_product
from openmm_rare._sampling.interfaces.sums import TisCounts
from openmm_rare._sampling.problem import Problem
from openmm_rare._statistics.errors import Factor, as_entry

_SHOTS_TO_FORGET = 20  # accepted shots that count as one independent path, where no success tells the true number


def counted_flux(problem: Problem, counts: TisCounts) -> Factor | None:
    """Return the effective crossings over the time in the overall state A, or None if there are none."""
    scale = 1 / problem.physics.dynamics.frame_time
    return Factor.ratio(counts.crossings, counts.flux_frames, scale) if counts.crossings.any() else None


def assess_counts(
    problem: Problem, counts: TisCounts, interfaces: list[float], flux: Factor | None, goal: str = ""
) -> tuple[MethodResult, Factor | None]:
    """Return the result, and the rate if there is one. Every ensemble must have a sample, and the flux some time.

    `interfaces` are as the user sees them. An ensemble that comes before them all is counted into the flux.
    """
    unit, hidden = problem.rate_unit, counts.shots.shape[2] - len(interfaces)
    labels = [f"{level:.6g}" for level in interfaces] + [goal or " or ".join(problem.products)]
    names = [f"the stage from {labels[n]} to {labels[n + 1]}" for n in range(len(interfaces))]
    stages = [_stage(counts, number) for number in range(counts.shots.shape[2])]
    factors: dict[str, Factor] = {}
    bounds: dict[str, float] = {}  # 95% upper bounds, in place of the factors that have no success
    if hidden:
        flux = flux and stages[0] and flux * stages[0]
    if flux is not None:
        factors["the flux"] = flux
    else:
        bounds["the flux"] = 3 / (counts.flux_frames.sum() * problem.physics.dynamics.frame_time)
    for number, (name, stage) in enumerate(zip(names, stages[hidden:], strict=True), start=hidden):
        if names.count(name) > 1:
            name += f" (number {number - hidden})"
        if stage is not None:
            factors[name] = stage
        else:
            bounds[name] = min(1.0, 3 / max(len(counts.shots), counts.accepted[..., number].sum() / _SHOTS_TO_FORGET))

    entries: dict[str, Any] = {"rate": None, "flux": _entry(flux, unit), "crossing_probability": None}
    entries["ensembles"] = [_ensemble(counts, n, level, stages[n]) for n, level in enumerate(interfaces, start=hidden)]
    if all(stages[hidden:]):
        entries["crossing_probability"] = _entry(reduce(mul, filter(None, stages[hidden:])))
    if bounds:
        known = reduce(mul, factors.values()).estimate().ci95[1] if factors else 1.0
        entries["rate_upper_bound"] = float(known * math.prod(bounds.values()))
        warning = (
            f"No success in {' and '.join(bounds)}, so there is only an upper bound on the rate. Start a new run with "
            f'interfaces = "auto" or with more interfaces, or give this one more time. {RUN_LONGER}'
        )
        return MethodResult("sampling, with no success in a stage", entries, [warning]), None

    rate = reduce(mul, factors.values())
    estimate, arrivals = rate.estimate(unit), counts.arrivals
    entries["rate"] = as_entry(estimate)
    entries["rate_by_product"] = rates_by_product(
        problem, arrivals, lambda own: rate * Factor.ratio(own, arrivals.sum(axis=2))
    )
    unsure = convergence_warnings(rate, factors, {"the flux": int(counts.crossings.sum())})
    warnings = unsure + missed_products(entries["rate_by_product"])
    return MethodResult("sampling", entries, warnings, estimate.relative_error, reliable=not unsure), rate


def _stage(counts: TisCounts, number: int) -> Factor | None:
    """Return one ensemble's probability of reaching the next interface, or None if no path has."""
    successes = counts.successes[..., number]
    return Factor.ratio(successes, counts.tried[..., number]) if successes.any() else None


def _entry(factor: Factor | None, unit: str = "") -> dict[str, Any] | None:
    return None if factor is None else as_entry(factor.estimate(unit))


def _ensemble(counts: TisCounts, number: int, interface: float, stage: Factor | None) -> dict[str, Any]:
    shots = int(counts.shots[..., number].sum())
    return {
        "interface": interface,
        "crossing_probability": _entry(stage),
        "shots": shots,
        "acceptance": float(counts.accepted[..., number].sum() / shots),
        "mean_path_frames": float(counts.frames[..., number].sum() / shots),
    }
