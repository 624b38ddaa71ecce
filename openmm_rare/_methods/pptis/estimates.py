"""Both rates and the equilibrium constant from the local probabilities, and the test of memory loss."""

import itertools
import math
from functools import reduce
from operator import mul
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._methods.pptis.replica import PptisPlan, Sides
from openmm_rare._methods.pptis.spacing import MEMORY_LENGTHS
from openmm_rare._sampling.contract import MethodResult
from openmm_rare._sampling.diagnostics import RUN_LONGER, convergence_warnings
from openmm_rare._sampling.interfaces.estimates import counted_flux
from openmm_rare._sampling.interfaces.sums import PhaseSums, TisCounts
from openmm_rare._sampling.problem import Problem
from openmm_rare._statistics.errors import Factor, Mean, as_entry
from openmm_rare._statistics.hopping import long_distance

_SIGNIFICANT = 3.5  # standard errors
_HARMLESS = 0.03  # of the memory factor's logarithm
_REMEDY = 'That can bias the rate. Check it with method = "retis", or with interfaces that lie further apart.'


class PptisSums(PhaseSums):
    """The sums of PPTIS. A success is a path that goes through its ensemble, in either direction."""

    def _other_widths(self) -> dict[str, int | None]:
        width = len(Sides) * len(self._targets)
        return {"reverse_frames": None, "reverse_crossings": None, "partials": width, "joins": 2 * width}

    def add(self, table: str, records: Array) -> None:
        super().add(table, records)
        if table == "reverse_flux":
            self.sums.add(records, "reverse_frames", 0, records["frames"])
            self.sums.add(records, "reverse_crossings", 0, records["crossings"])
        elif table in ("partials", "joins"):
            rows = self._add_moves(records) if table == "partials" else records
            group = rows["ensemble"].astype(np.intp)
            group = 2 * group + rows["backward"] if table == "joins" else group
            self.sums.add(rows, table, len(Sides) * group + rows["sides"])
            if table == "partials":
                self.sums.add(rows, "tried", rows["ensemble"])
                self.sums.add(
                    rows, "successes", rows["ensemble"], np.isin(rows["sides"], (Sides.LEFT_RIGHT, Sides.RIGHT_LEFT))
                )


def assess_partials(problem: Problem, plan: PptisPlan, counts: TisCounts, bound: float) -> MethodResult:
    """Return both rates, the equilibrium constant and the local probabilities.

    `bound` is a rough upper bound on the rate, which is reported until there is an estimate.
    """
    unit, frame_time, others = problem.rate_unit, problem.physics.dynamics.frame_time, counts.others
    local = [
        _local_probabilities(sums, problem.physics.classifier.reversible) for sums in _by_ensemble(others["partials"])
    ]
    joins = _by_ensemble(others["joins"])
    memories = [_memory_factor(joins[2 * number], joins[2 * number + 1]) for number in range(len(local))]
    entries: dict[str, Any] = dict.fromkeys(("reverse_rate", "equilibrium_constant", "reverse_flux", "memory_factor"))
    entries["ensembles"] = [
        _ensemble_entry(counts, n, plan.shown[n], up, down, memories[n]) for n, (up, down) in enumerate(local)
    ]
    entries["memory_length"] = plan.memory_length
    flux = counted_flux(problem, counts)
    if flux is None or not all(up and up.value and down and down.value for up, down in local):
        warning = (
            "No success in the flux or in an ensemble, so there is only a rough upper bound on the rate. "
            f'If the crossing is not diffusive, use method = "retis". {RUN_LONGER}'
        )
        return MethodResult("sampling, with no success in a stage", entries | {"rate_upper_bound": bound}, [warning])

    ups, downs = ([mean for mean in column if mean] for column in zip(*local, strict=True))
    forward, backward = (mean.factor() for mean in long_distance(ups, downs))
    factors = {
        "flux": flux,
        "crossing_probability": forward,
        "rate": flux * forward,
        "reverse_crossing_probability": backward,
    }
    if others["reverse_crossings"].any():
        factors["reverse_flux"] = Factor.ratio(others["reverse_crossings"], others["reverse_frames"], 1 / frame_time)
        factors["reverse_rate"] = factors["reverse_flux"] * backward
        factors["equilibrium_constant"] = factors["rate"] / factors["reverse_rate"]
    if any(memories):
        factors["memory_factor"] = reduce(mul, filter(None, memories))
    entries |= {
        key: as_entry(one.estimate(unit if key.endswith(("rate", "flux")) else "")) for key, one in factors.items()
    }
    entries["rate_by_product"] = {problem.products[0]: entries["rate"]}

    unsure = convergence_warnings(factors["rate"], {"the flux": flux, "the crossing probability": forward})
    warnings = unsure + _memory_warnings(problem, plan, factors.get("memory_factor"))
    if "reverse_rate" not in factors:
        warnings.append(f"No reverse rate: the dynamics has not yet left {problem.products[0]}. {RUN_LONGER}")
    return MethodResult("sampling", entries, warnings, factors["rate"].estimate().relative_error, reliable=not unsure)


def _by_ensemble(sums: Array) -> Array:
    """Return the sums with axes (ensemble, sides, replica, block)."""
    return sums.reshape(*sums.shape[:2], -1, len(Sides)).transpose(2, 3, 0, 1)


def _local_probabilities(sums: Array, reversible: bool) -> tuple[Mean | None, Mean | None]:
    """Return an ensemble's local probabilities of going through upward and downward.

    If the ensemble is `reversible`, as many paths go through one way as the other, so the two counts are averaged.
    """
    back_left, up, down, back_right = sums
    if reversible:
        up = down = (up + down) / 2
    found = [
        Mean.ratio(through, through + back) if (through + back).any() else None
        for through, back in ((up, back_left), (down, back_right))
    ]
    return found[0], found[1]


def _memory_factor(*tables: Array) -> Factor | None:
    """Return how much likelier a path is to go on if it came straight through the ensemble before.

    It is the count of such paths over the count that chance would give, so it is 1 without memory. Paths that were
    continued forward and backward are compared with chance separately, so that an excess of either kind of start or end
    does not pass for memory.
    """
    seen = expected = None
    for sums in tables:
        if sums[Sides.LEFT_RIGHT].any() or (sums[Sides.LEFT_LEFT].any() and sums[Sides.RIGHT_RIGHT].any()):
            through, left, right = (
                Mean.ratio(sums[Sides.LEFT_RIGHT] + more, sums.sum(axis=0))
                for more in (0, sums[Sides.LEFT_LEFT], sums[Sides.RIGHT_RIGHT])
            )
            if seen and expected:
                seen, expected = through + seen, left * right + expected
            else:
                seen, expected = through, left * right
    return (seen / expected).factor() if seen and expected and seen.value else None


def _memory_warnings(problem: Problem, plan: PptisPlan, factor: Factor | None) -> list[str]:
    if factor is not None:
        estimate = factor.estimate()
        if abs(math.log(estimate.value)) > max(_SIGNIFICANT * estimate.relative_error, _HARMLESS):
            return [
                "Memory is not lost between interfaces: over the whole way, paths keep their direction "
                f"{estimate.value:.2f} +- {estimate.stderr:.2f} times as often as they would without it. {_REMEDY}"
            ]
    gap = min((high - low for low, high in itertools.pairwise(plan.shown)), default=math.inf)
    if problem.smooth_order and problem.physics.dynamics.inertial and gap < 0.9 * MEMORY_LENGTHS * plan.memory_length:
        return [
            f"Memory may not be lost between interfaces: two lie {gap:.3g} apart, and the order parameter remembers "
            f"its speed over {plan.memory_length:.3g}. {_REMEDY}"
        ]
    return []


def _ensemble_entry(
    counts: TisCounts, number: int, interface: float, up: Mean | None, down: Mean | None, memory: Factor | None
) -> dict[str, Any]:
    shots = int(counts.shots[..., number].sum())
    chances = {"up": up, "back_down": up and up.complement(), "down": down, "back_up": down and down.complement()}
    return {
        "interface": interface,
        **{name: mean and as_entry(mean.estimate()) for name, mean in chances.items()},
        "memory_factor": memory and as_entry(memory.estimate()),
        "shots": shots,
        "acceptance": float(counts.accepted[..., number].sum() / shots),
        "mean_path_frames": float(counts.frames[..., number].sum() / shots),
    }
