"""The rate from the finished trees, the paper's forecast beside it, and the warnings."""

import math
from functools import reduce
from operator import mul
from typing import Any

import numpy as np

from openmm_rare._methods.ffs import efficiency
from openmm_rare._methods.ffs.plan import FfsPlan
from openmm_rare._methods.ffs.records import FfsCounts
from openmm_rare._methods.ffs.tuning import StageStatistics
from openmm_rare._sampling.contract import MethodResult
from openmm_rare._sampling.diagnostics import RUN_LONGER, convergence_warnings, missed_products, rates_by_product
from openmm_rare._sampling.problem import Problem
from openmm_rare._statistics.errors import Factor, Mean, as_entry

FEWEST_ANCESTORS = 50
_ANCESTORS_FOR_EXCESS = 5
_MEMORY = 10  # times the theory's variance


def stage_factors(counts: FfsCounts) -> list[Factor | None]:
    """Return P(lambda_i+1 | lambda_i) for each stage, or None for one without a success."""
    passed, tried = counts.stages["passed"], counts.stages["tried"]
    return [
        Factor.ratio(passed[..., n], tried[..., n]) if passed[..., n].any() else None for n in range(passed.shape[2])
    ]


def landscape_variance(counts: FfsCounts, number: int) -> Mean | None:
    """Return the landscape variance U_i, or None if no state has two trials. With k for each, this is Eq. 56."""
    weight, singles, doubles = (counts.stages[f"pair_{name}"][..., number] for name in ("weight", "singles", "doubles"))
    if not weight.any():
        return None
    mean = Mean.ratio(singles, weight)
    return Mean.ratio(doubles, weight) - mean * mean


def measured_statistics(counts: FfsCounts, steps_per_frame: int) -> StageStatistics | None:
    """Return the measured costs, p_i and U_i, or None until every stage has a success."""
    if not all(stages := stage_factors(counts)):
        return None
    totals = {name: sums.sum(axis=(0, 1)) for name, sums in counts.stages.items()}
    crossings = float(counts.crossings.sum())
    variances = (landscape_variance(counts, number) for number in range(len(stages)))
    return StageStatistics(
        crossing_steps=float(counts.flux_frames.sum()) * steps_per_frame / crossings,
        bunching=_plain_variance(Factor.ratio(counts.crossings, counts.flux_frames)) * crossings,
        trial_steps=tuple(((totals["success_steps"] + totals["failure_steps"]) / totals["trials"]).tolist()),
        probabilities=tuple(min(stage.value, 1.0) for stage in stages if stage),
        variances=tuple(max(variance.value, 0.0) if variance else 0.0 for variance in variances),
    )


def assess_trees(
    problem: Problem, plan: FfsPlan, counts: FfsCounts, interfaces: list[float], edges: tuple[float, float]
) -> MethodResult:
    """Return the rate, the stages' statistics and the warnings.

    `interfaces` are as the user sees them, and `edges` are the order parameter at the reactant and the products.
    """
    dynamics, unit = problem.physics.dynamics, problem.rate_unit
    stages, arrived = stage_factors(counts), {name: float(sums.sum()) for name, sums in counts.arrived.items()}
    flux = (
        Factor.ratio(counts.crossings, counts.flux_frames, 1 / dynamics.frame_time) if counts.crossings.any() else None
    )
    ancestors = arrived["weight"] ** 2 / arrived["squares"] if arrived["squares"] else 0.0
    entries: dict[str, Any] = {
        "flux": flux and as_entry(flux.estimate(unit)),
        "stages": [
            _stage_entry(plan, counts, number, interfaces[number], stage) for number, stage in enumerate(stages)
        ],
        "trees": counts.trees,
        "transitions": int(arrived["points"]),
        "ancestors": int(arrived["ancestors"]),
        "effective_ancestors": ancestors,
    }
    statistics = measured_statistics(counts, dynamics.steps_per_frame)
    if flux is None or statistics is None:
        return _without_success(problem, counts, entries, flux, stages)

    probability = reduce(mul, filter(None, stages))
    rate = flux * probability
    estimate = rate.estimate(unit)
    entries |= {"rate": as_entry(estimate), "crossing_probability": as_entry(probability.estimate())}
    entries["rate_by_product"] = rates_by_product(
        problem, counts.by_product, lambda own: rate * Factor.ratio(own, counts.arrived["weight"])
    )
    spans = efficiency.distances(edges[0] if math.isfinite(edges[0]) else interfaces[0], interfaces, edges[1])
    entries["efficiency"] = theory = _efficiency_entry(plan, counts, statistics, probability, entries["stages"], spans)
    entries["forecast_relative_error"] = math.sqrt(theory["forecast_variance"] / max(theory["points"], 1))
    if plan.scheme == "rosenbluth":
        acceptances = efficiency.acceptances(statistics.probabilities, plan.trials)
        for entry, value in zip(entries["stages"], acceptances, strict=True):
            entry["forecast_acceptance"] = value

    unsure = _few_ancestors(problem, entries) or convergence_warnings(
        rate, {"the flux": flux, "the crossing probability": probability}
    )
    warnings = unsure + missed_products(entries["rate_by_product"])
    return MethodResult("sampling", entries, warnings, estimate.relative_error, reliable=not unsure)


def _few_ancestors(problem: Problem, entries: dict[str, Any]) -> list[str]:
    """Warn if the transitions descend from too few states at the first interface.

    The further the variance is above the theory's, the heavier the tail of the weights, and the more are needed.
    """
    theory = entries["efficiency"]
    excess = theory["variance"] / theory["forecast_variance"] if theory["forecast_variance"] else 1.0
    if entries["effective_ancestors"] >= max(FEWEST_ANCESTORS, _ANCESTORS_FOR_EXCESS * excess):
        return []
    other = "find a better order parameter" if problem.physics.dynamics.drift else 'use method = "tis"'
    return [
        f"Few ancestors: {entries['transitions']} transition(s) descend from {entries['ancestors']} state(s) at the "
        f"first interface, which weigh like {entries['effective_ancestors']:.0f}. The rare crossings that carry the "
        "rate may be missing, as happens with weak friction, and it is then far too low. "
        + (f"Running longer seldom helps: {other}." if excess > _MEMORY else f"Run longer, or {other}.")
    ]


def _without_success(
    problem: Problem, counts: FfsCounts, entries: dict[str, Any], flux: Factor | None, stages: list[Factor | None]
) -> MethodResult:
    """Return a rough upper bound on the rate, for a run whose flux or one of whose stages has no success."""
    if flux is None:
        bound, where = 3 / (float(counts.flux_frames.sum()) * problem.physics.dynamics.frame_time), "the flux run"
    else:
        number = stages.index(None)
        lineages = float(counts.stages["ancestors"][..., number].sum())
        bound = reduce(mul, filter(None, stages[:number]), flux).estimate().ci95[1] * 3 / max(lineages, 3)
        where = f"the stage from {entries['stages'][number]['interface']:.6g}"
    warning = (
        f"No success in {where}, so there is only a rough upper bound on the rate. Start a new run with "
        f'interfaces = "auto" and trials = "auto", or give this one more time. {RUN_LONGER}'
    )
    return MethodResult("sampling, with no success in a stage", entries | {"rate_upper_bound": bound}, [warning])


def _stage_entry(
    plan: FfsPlan, counts: FfsCounts, number: int, interface: float, stage: Factor | None
) -> dict[str, Any]:
    totals = {name: float(sums[..., number].sum()) for name, sums in counts.stages.items()}
    variance, failures = landscape_variance(counts, number), totals["trials"] - totals["successes"]
    entry = {
        "interface": interface,
        "crossing_probability": stage and as_entry(stage.estimate()),
        "landscape_variance": variance and as_entry(variance.estimate()),
        "trials_per_point": plan.trials[number],
        **{name: int(totals[name]) for name in ("points", "trials", "successes", "ancestors", "survivors")},
        "success_steps": totals["success_steps"] / totals["successes"] if totals["successes"] else None,
        "failure_steps": totals["failure_steps"] / failures if failures else None,
    }
    if plan.scheme == "rosenbluth":
        entry["acceptance"] = totals["accepted"] / totals["points"] if totals["points"] else None
    return entry


def _efficiency_entry(
    plan: FfsPlan,
    counts: FfsCounts,
    statistics: StageStatistics,
    probability: Factor,
    stages: list[dict[str, Any]],
    spans: list[tuple[float, float]],
) -> dict[str, Any]:
    """Return the measured and the forecast cost and variance, for one stored point at the first interface.

    All points count as if they were thinned as the latest are.
    """
    points = float(counts.crossings.sum()) / plan.store_every
    samples = [
        (distance, stage[key])
        for stage, span in zip(stages, spans, strict=True)
        for distance, key in zip(span, ("success_steps", "failure_steps"), strict=True)
        if stage[key] is not None
    ]
    slope, point_cost = efficiency.fitted_slope(samples), statistics.crossing_steps * plan.store_every
    costs = efficiency.linear_costs(slope, spans, statistics.probabilities)
    model = efficiency.StageModel(point_cost, costs, statistics.probabilities, statistics.variances)
    expected = efficiency.forecast(plan.scheme, model, plan.trials, plan.points)
    cost = point_cost + float(counts.stages["success_steps"].sum() + counts.stages["failure_steps"].sum()) / points
    variance = _plain_variance(probability) * points
    return {
        "points": round(points),
        "store_every": plan.store_every,
        "steps_per_point": point_cost,
        "steps_per_distance": slope,
        "bunching": statistics.bunching,
        "cost": cost,
        "variance": variance,
        "efficiency": 1 / (cost * variance) if variance else None,
        "forecast_cost": expected.cost,
        "forecast_variance": expected.variance,
        "forecast_efficiency": expected.efficiency if expected.variance else None,
    }


def _plain_variance(factor: Factor) -> float:
    """Return the relative variance from the scatter between blocks, which are taken to be independent (Eq. 57)."""
    blocks = factor.deviations.size
    return float(np.sum(factor.deviations**2)) * blocks / (blocks - 1)
