"""Averages and rates at every temperature, with jackknife errors over the pools."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import REACTANT
from openmm_rare._paths.channels import OTHER
from openmm_rare._sampling.brute_force import BruteForceAccumulator
from openmm_rare._sampling.contract import Accumulator
from openmm_rare._sampling.problem import Problem
from openmm_rare._statistics.errors import Estimate, Mean, as_entry, jackknife
from openmm_rare._statistics.nested import Levels, merging_bias
from openmm_rare._systems.units import BOLTZMANN

_CURVE_POINTS = 100
_CUT_OFF = 0.01  # the share of a distribution that may lie above the starting limit
# Columns of `_averages`
_LOG_RATIO, _ENERGY, _CAPACITY, _ACTIVATION, _FRACTIONS = range(5)


class NestedAccumulator(Accumulator):
    """The records of nested TPS.

    Unlike other accumulators it holds a row for every removed live point, since pools can only be merged by energy.
    """

    def __init__(self, products: int) -> None:
        super().__init__()
        self.reference = BruteForceAccumulator(products)
        self.counts: Counter[str] = Counter()
        self._levels: list[Array] = []

    def _add(self, plan: Any, table: str, records: Array) -> None:
        if table == "levels":
            self._levels.append(records)
        elif table == "walks":
            paths = records[records["companion"] == 0]
            self.counts.update({name: int(paths[name].sum()) for name in ("shots", "accepted", "stuck")})
        elif table in ("flux", "transitions"):
            self.reference.add(plan, table, records)

    def levels(self, cycles: int) -> Array:
        """Return the rows of the table `levels` from the first `cycles` cycles."""
        rows = np.concatenate(self._levels)
        return rows[rows["cycle"] < cycles]


class MergedPools:
    """The finished cycles of all pools, merged by energy. They give averages at any temperature."""

    def __init__(self, rows: Array, problem: Problem, pools: int) -> None:
        self._problem = problem
        kinds = [rows[rows["companion"] == kind] for kind in (0, 1)]
        self._runs = [[Levels.merged(own[own["replica"] != left]) for own in kinds] for left in range(-1, pools)]
        self._pools = [
            [Levels.merged(own[keys == key]) for key in np.unique(keys)]
            for own in kinds
            for keys in [own["cycle"] * pools + own["replica"]]
        ]
        self.removed_paths = len(kinds[0])
        self.ends = set(kinds[0]["end"].tolist())

    def _averages(self, beta: float) -> Array:
        """Return the averages at `beta`: of all pools in the first row, and then without each one in turn."""
        problem, rows = self._problem, []
        for paths, points in self._runs:
            (log_paths, shares), (log_points, point_shares) = paths.weights(beta), points.weights(beta)
            mean = shares @ paths.rows["energy"]
            ends = np.bincount(paths.rows["end"] - REACTANT - 1, shares, len(problem.products))
            channels = np.bincount(paths.rows["channel"], shares, len(problem.channels.names) + 1)
            spread = beta**2 * (shares @ (paths.rows["energy"] - mean) ** 2)
            activation = mean - point_shares @ points.rows["energy"]
            rows.append([log_paths - log_points, mean, spread, activation, *ends, *channels])
        return np.array(rows)

    def pools_disagree(self, cold: float, hot: float) -> bool:
        """Return whether the bias of merging outweighs the noise, between two values of kT."""
        change = self._averages(1 / cold)[:, _LOG_RATIO] - self._averages(1 / hot)[:, _LOG_RATIO]
        noise = jackknife(change[0], change[1:]).estimate().stderr
        return any(merging_bias(pools, 1 / cold, 1 / hot) > 2 * noise for pools in self._pools)

    def cuts_off(self, kT: float) -> bool:
        """Return whether the starting energy limit cuts off too much of the distribution at `kT`."""
        return any(levels.missing(1 / kT) > _CUT_OFF for levels in self._runs[0])

    def by_temperature(
        self, temperatures: Sequence[float], reference: tuple[float, Estimate] | None
    ) -> list[dict[str, Any]]:
        """Return an entry of result.json for each kT in `temperatures`. `reference` is a kT and the rate there."""
        problem, entries = self._problem, []
        unit = "" if problem.physics.reduced else "kJ/mol"
        base = None if reference is None else self._averages(1 / reference[0])[:, _LOG_RATIO]
        for kT in temperatures:
            table = self._averages(1 / kT)
            means = [jackknife(column[0], column[1:]) for column in table.T]
            fractions = [as_entry(mean.estimate()) for mean in means[_FRACTIONS:]]
            fractions = [entry | {"ci95": np.clip(entry["ci95"], 0, 1).tolist()} for entry in fractions]
            entry: dict[str, Any] = {
                "temperature": kT / BOLTZMANN if unit else kT,
                "beta": 1 / kT,
                "cut_off": self.cuts_off(kT),
                "mean_path_energy": as_entry(means[_ENERGY].estimate(unit)),
                "heat_capacity": as_entry(means[_CAPACITY].estimate()),
                "activation_energy": as_entry(means[_ACTIVATION].estimate(unit)),
                "product_fractions": dict(zip(problem.products, fractions, strict=False)),
                "rate": None,
            }
            if names := problem.channels.names:
                entry["channel_fractions"] = dict(zip((OTHER, *names), fractions[len(problem.products) :], strict=True))
            if reference is not None:
                change = table[:, _LOG_RATIO] - base
                bias = math.hypot(*(merging_bias(pools, 1 / kT, 1 / reference[0]) for pools in self._pools))
                entry["rate"] = _reweighted_rate(reference[1], jackknife(change[0], change[1:]), bias)
            entries.append(entry)
        return entries

    def density_of_states(self) -> dict[str, list[float]]:
        """Return the logarithm of the volume of path space below each energy, at even steps of that logarithm."""
        paths = self._runs[0][0]
        marks = np.linspace(0, paths.log_volumes[-len(self._runs)], _CURVE_POINTS + 1)[1:]
        energies = np.interp(-marks, -paths.log_volumes, paths.rows["energy"])
        table = np.array([np.interp(-energies, -run[0].rows["energy"], run[0].log_volumes) for run in self._runs])
        errors = [jackknife(column[0], column[1:]).estimate().stderr for column in table.T]
        return {"energy": energies.tolist(), "log_volume": table[0].tolist(), "stderr": errors}


def _reweighted_rate(reference: Estimate, change: Mean, bias: float) -> dict[str, Any] | None:
    """Return the reference rate times exp(change), or None if that underflows. The bias widens the error."""
    log = change.estimate()
    if not (value := reference.value * math.exp(min(log.value, 700))):
        return None
    reach = math.hypot(log.ci95[1] - log.value, math.log(reference.ci95[1] / reference.value), 2 * bias)
    spread, error = math.exp(min(reach, 100)), math.hypot(log.stderr, reference.relative_error, bias)
    return as_entry(Estimate(value, value * error, (value / spread, value * spread), reference.unit))
