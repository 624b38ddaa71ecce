"""From the sums of a reactive flux run to kappa, the rate and the warnings."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._methods.reactive_flux.checks import hidden_basin, unstable_states
from openmm_rare._methods.reactive_flux.densities import MeanForce, Umbrella, free_energy
from openmm_rare._methods.reactive_flux.records import ReactiveFluxAccumulator, ReactiveFluxPlan
from openmm_rare._methods.reactive_flux.shots import CURVES, frame_grid
from openmm_rare._sampling.contract import MethodResult
from openmm_rare._sampling.diagnostics import RUN_LONGER, convergence_warnings
from openmm_rare._sampling.problem import Problem
from openmm_rare._statistics.errors import Factor, Mean, as_entry
from openmm_rare._statistics.plateau import accumulated, plateau_start
from openmm_rare._systems.dynamics import Dynamics
from openmm_rare._systems.windows import CENTRE, STIFFNESS

EFFECTIVE = "effective_positive_flux"
_LATER = 3  # points of the grid, from the plateau's start to where it is read: 2.8 times as late
_FEWEST_LONG_SHOTS = 200
_SMALL_KAPPA = 0.15
_PRECISE = 0.05  # a run that is this precise and still fails a check will not come right
_LOW_BARRIER = 3.0  # kT


@dataclass(frozen=True)
class RateFactors:
    """The factors of the rate, which is `static` times `dynamic`."""

    route: Umbrella | MeanForce
    tst: Factor
    static: Factor
    dynamic: Mean
    curves: dict[str, list[Mean]]  # of the dynamic factor
    finals: dict[str, Mean]  # the same, once all trajectories are in a state
    estimator: str
    plateau: int  # the index in the time grid at which the plateau starts
    reading: int  # the index at which `dynamic` is read


def _sees_every_crossing(dynamics: Dynamics) -> bool:
    """Return whether the effective positive flux is valid.

    It counts too much if the past can cross the surface and return between two frames.
    """
    return dynamics.steps_per_frame == 1 and dynamics.collision_chance <= 0.05


def rate_factors(problem: Problem, plan: ReactiveFluxPlan, sums: dict[str, Array]) -> RateFactors | None:
    """Return the factors of the rate, or None while a sum that they need is empty."""
    barrier = plan.barrier
    assert barrier is not None
    if not all(sums[name].any() for name in ("reactant", "slab", "starts", "norm")):
        return None
    if plan.nodes is not None and not sums["inner"].any():
        return None
    route = Umbrella(sums) if plan.nodes is None else MeanForce(sums, barrier, plan.nodes)
    tst = route.on_surface() * Factor.ratio(sums["outflow"], sums["slab"])
    estimator, on_surface = CURVES[-1], barrier.scheme == "surface"
    curves = {name: accumulated(sums[name], sums["norm"]) for name in (CURVES if on_surface else [estimator])}
    finals, curve = {name: points[-1] for name, points in curves.items()}, curves[estimator]
    plateau = plateau_start(curve)
    if on_surface:
        if _sees_every_crossing(problem.physics.dynamics):
            estimator = EFFECTIVE
            finals[estimator] = Mean.ratio(sums["effective"], sums["norm"][..., -1])
        reading = len(curve) - 1
        static, dynamic = tst, finals[estimator]
    else:
        reading = min(plateau + _LATER, len(curve) - 1)
        static, dynamic = route.of_starts(), curve[reading]
    return RateFactors(route, tst, static, dynamic, curves, finals, estimator, plateau, reading)


def assess(problem: Problem, plan: ReactiveFluxPlan, accumulator: ReactiveFluxAccumulator, whole: bool) -> MethodResult:
    """Return the rate, kappa and the warnings. The curves are slow to make, so they are left out unless `whole`."""
    barrier, counts = plan.barrier, accumulator.counts
    assert barrier is not None and plan.umbrella is not None
    entries: dict[str, Any] = {"scheme": barrier.scheme, "surface": barrier.surface, "top": barrier.top}
    entries |= {
        "shots": counts["shots"],
        "passages": counts["passages"],
        "first_kept_cycle": accumulator.first_kept_cycle,
    }
    entries |= {"shot_steps": counts["shots_steps"]}
    entries["windows"] = [
        {"centre": row[CENTRE], "stiffness": row[STIFFNESS]} for row in plan.umbrella.windows.tolist()
    ]
    warnings: list[str] = []
    sums = accumulator.kept() if accumulator.cycles else {}
    found = rate_factors(problem, plan, sums) if sums else None
    if found is None:
        return MethodResult("sampling", entries, [f"No rate yet: production has only begun. {RUN_LONGER}"])
    scale = found.static / found.tst
    to_kappa = Mean(scale.value, scale.deviations * scale.value)
    kappa, times = (found.dynamic * to_kappa).estimate(), frame_grid(problem) * problem.physics.dynamics.frame_time
    entries |= {"tst_rate": as_entry(found.tst.estimate(problem.rate_unit)), "kappa": as_entry(kappa)}
    entries["transmission_coefficient"] = entries["kappa"]
    entries |= {
        "estimator": found.estimator,
        "plateau_time": times[found.plateau],
        "reading_time": times[found.reading],
    }
    entries["final_kappa"] = {name: as_entry((last * to_kappa).estimate()) for name, last in found.finals.items()}
    windows = Umbrella(sums)
    if whole:
        entries |= _curves(found, to_kappa, times)
        entries["free_energy"] = free_energy(found.route.in_bins(), barrier)
        if plan.nodes is not None:
            entries["umbrella_free_energy"] = free_energy(windows.in_bins(), barrier)
        warnings += _low_barrier(entries["free_energy"], barrier.top)
    if found.dynamic.value <= 0:
        warning = f"No rate yet: kappa is not above its noise. {RUN_LONGER} If that lasts, use retis."
        return MethodResult("waiting for kappa", entries, [warning, *warnings])

    rate = found.static * found.dynamic.factor()
    estimate = rate.estimate(problem.rate_unit)
    entries |= {"rate": as_entry(estimate), "rate_by_product": {problem.products[0]: as_entry(estimate)}}
    unsure = convergence_warnings(rate, {"the free energy": found.static, "kappa": found.dynamic.factor()})
    if not unsure and counts["long_shots"] < _FEWEST_LONG_SHOTS:
        unsure = [f"Too few independent samples: only {counts['long_shots']} shots ran to their end. {RUN_LONGER}"]
    if kappa.value < _SMALL_KAPPA:
        cheaper = 'If the motion is diffusive, scheme = "matched" is cheaper. ' if barrier.scheme == "surface" else ""
        warnings.append(
            f"Small kappa ({kappa.value:.2g}): most crossings of the surface come back. {cheaper}If the order "
            "parameter misses the true barrier, use retis, which needs no good one."
        )
    if barrier.scheme != "surface":
        warnings += _untested_plateau(found, estimate.relative_error)
    if counts["misplaced"] or counts["inside"] > 0.001 * counts["shots"]:
        warnings.append(
            f"The surface does not separate the states: {counts['misplaced']} structure(s) were in a state on its "
            f"wrong side, and {counts['inside']} shot(s) began in one. The rate may be wrong. Make the states smaller, "
            "or use retis."
        )
    wrong = hidden_basin(sums, problem)
    if plan.nodes is not None and not unsure:
        wrong += _disagreement(found.route.on_surface() / windows.on_surface())
    warnings = wrong + unsure + warnings + unstable_states(sums)
    stalled = bool(wrong and estimate.relative_error < _PRECISE)
    return MethodResult(
        "sampling", entries, warnings, estimate.relative_error, reliable=not (unsure or wrong), stalled=stalled
    )


def _curves(found: RateFactors, to_kappa: Mean, times: Array) -> dict[str, Any]:
    curves = {name: [(point * to_kappa).estimate() for point in curve] for name, curve in found.curves.items()}
    return {
        "kappa_curves": {
            name: {
                "time": times[: len(points)].tolist(),
                "value": [point.value for point in points],
                "stderr": [point.stderr for point in points],
            }
            for name, points in curves.items()
        }
    }


def _untested_plateau(found: RateFactors, error: float) -> list[str]:
    decay = (found.dynamic - found.finals[found.estimator]).estimate()
    unseen = max(decay.value + 2 * decay.stderr, 0) / found.dynamic.value
    if unseen < max(0.2, 4 * error):
        return []
    return [
        f"The plateau is only roughly tested: kappa may still fall by {min(unseen, 1):.0%} after it is read, which the "
        'error bar leaves out. Run longer, or use scheme = "surface", which assumes no plateau.'
    ]


def _low_barrier(profile: dict[str, Any], top: float) -> list[str]:
    if not profile["order"]:
        return []
    height = float(np.interp(top, profile["order"], profile["value"]))
    if height >= _LOW_BARRIER:
        return []
    return [
        f"Low barrier: the free energy rises by only {height:.1f} kT along the order parameter, so it is unclear what "
        "counts as the reactant, and the rate may be wrong. Use direct if transitions are frequent, and retis if not."
    ]


def _disagreement(ratio: Factor) -> list[str]:
    gap, error = abs(float(np.log(ratio.value))), ratio.estimate().relative_error
    if gap < max(0.02, 3.5 * error):
        return []
    return [
        f"The routes disagree: the mean force and the umbrella windows differ by {gap:.2f} +- {error:.2f} kT on the "
        "barrier. A constrained chain cannot change its channel, and the nodes may miss a sharp feature. "
        'Use "umbrella".'
    ]
