"""The activation energy and the rate at nearby temperatures, from the energies of the paths.

van Erp and Bolhuis, J. Comput. Phys. 205, 157 (2005), section 5.2. It holds for canonical starting points and paths
that conserve their energy.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._sampling.contract import MethodResult, Reader
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import INSIDE, in_production
from openmm_rare._statistics.blocks import BlockSums
from openmm_rare._statistics.errors import Factor, Mean, as_entry
from openmm_rare._systems.units import BOLTZMANN

_NEARBY = (0.9, 0.95, 1.05, 1.1)  # times the run's temperature
_POINTS_IN_LAST_STAGE = 5
_LEAST_OVERLAP = 0.2  # the share of the samples that is left after reweighting


def add_energies(
    found: MethodResult, problem: Problem, read: Reader, blocks: BlockSums, interfaces: list[float], rate: Factor | None
) -> None:
    """Add the activation energy, its curve over the order parameter, and the reweighted rates to a result.

    E_a is the mean energy of the reactive paths less that in the overall state A. `interfaces` belong to the last
    ensembles, and `blocks` are those of `rate`.
    """
    origin, top = math.inf, INSIDE  # energies are taken from the lowest, which keeps the exponentials in range
    for rows in read("energies"):
        origin, top = min(origin, float(rows["energy"].min())), max(top, int(rows["ensemble"].max()))
    if top == INSIDE or rate is None:
        return
    kT, unit = problem.physics.dynamics.kT, "" if problem.physics.reduced else "kJ/mol"
    assert kT is not None
    end = found.entries["crossing_curve"]["order"][-1]
    levels = [(top + 1 - len(interfaces) + number, level) for number, level in enumerate(interfaces)]
    levels += [(top, level) for level in np.linspace(interfaces[-1], end, _POINTS_IN_LAST_STAGE + 1)[1:].tolist()]
    temperatures = problem.temperatures or tuple(kT * ratio for ratio in _NEARBY)

    def columns(energies: Array) -> Iterator[Array]:
        yield from (np.ones(len(energies)), energies - origin)
        for other in temperatures:
            yield (factors := np.exp(np.minimum((1 / kT - 1 / other) * (energies - origin), 300)))
            yield factors**2

    groups = [(INSIDE, -math.inf), (top, math.inf), *levels]
    sums = np.zeros((len(groups), 2 + 2 * len(temperatures), *rate.deviations.shape))
    for rows in read("energies"):
        rows = in_production(rows, blocks.first_kept_cycle)
        for group, (ensemble, level) in enumerate(groups):
            own = rows[(rows["ensemble"] == ensemble) & ((rows["reach"] >= level) | (level in interfaces))]
            index = (own["replica"], (own["cycle"] - blocks.first_kept_cycle) // blocks.width)
            for column, values in enumerate(columns(own["energy"])):
                np.add.at(sums[group, column], index, own["weight"] * values)
    if not (sums[0, 0].any() and sums[1, 0].any()):
        return

    means = [
        Mean.ratio(group[1], group[0]) - Mean.ratio(sums[0, 1], sums[0, 0]) for group in sums[1:] if group[0].any()
    ]
    found.entries["activation_energy"], *curve = (as_entry(mean.estimate(unit)) for mean in means)
    found.entries["activation_curve"] = {"order": [level for _, level in levels][: len(curve)]} | {
        key: [entry[key] for entry in curve] for key in ("value", "stderr")
    }
    found.entries["by_temperature"] = [
        _reweighted(problem, rate, other, sums[:2, [0, 2 + 2 * n, 3 + 2 * n]]) for n, other in enumerate(temperatures)
    ]


def _reweighted(problem: Problem, rate: Factor, kT: float, sums: Array) -> dict[str, Any]:
    """Return the entry for another temperature, whose rate is None if too few samples are left after reweighting.

    `sums` are of 1, the Boltzmann factor and its square, in the overall state A and over the reactive paths.
    """
    entry = {"temperature": kT if problem.physics.reduced else kT / BOLTZMANN, "beta": 1 / kT, "rate": None}
    if all(factors.sum() ** 2 >= _LEAST_OVERLAP * ones.sum() * squares.sum() > 0 for ones, factors, squares in sums):
        reactant, reactive = (Factor.ratio(factors, ones) for ones, factors, _ in sums)
        return entry | {"rate": as_entry((rate * reactive / reactant).estimate(problem.rate_unit))}
    return entry
