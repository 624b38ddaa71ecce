"""The density of the order parameter, by two routes, relative to the reactant's population."""

import itertools
import math
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._methods.reactive_flux.barrier import Barrier
from openmm_rare._statistics.errors import Factor


class Umbrella:
    """Densities from the reweighted samples of the umbrella windows."""

    def __init__(self, sums: dict[str, Array]) -> None:
        self._sums = sums

    def on_surface(self) -> Factor:
        """Return the density on the dividing surface."""
        return Factor.ratio(self._sums["slab"], self._sums["reactant"])

    def of_starts(self) -> Factor:
        """Return the equilibrium mean of the weight of starting points."""
        return Factor.ratio(self._sums["starts"], self._sums["reactant"])

    def in_bins(self) -> list[Factor | None]:
        """Return the population of each bin of the free energy, or None where it is not known."""
        masses = np.moveaxis(self._sums["histogram"], -1, 0)
        return [Factor.ratio(mass, self._sums["reactant"]) if mass.any() else None for mass in masses]


class MeanForce:
    """The densities of `Umbrella`, from the integral of a spline through the mean forces.

    The population below the first node comes from the windows.
    """

    def __init__(self, sums: dict[str, Array], barrier: Barrier, nodes: Array) -> None:
        from scipy.interpolate import CubicSpline  # slow to import

        self._barrier, self._nodes = barrier, nodes
        totals = sums["weight"].sum(axis=(0, 1))
        self._slopes = sums["slope"].sum(axis=(0, 1)) / totals
        self._pulls = (sums["slope"] - self._slopes * sums["weight"]) / totals
        self._integral = CubicSpline(nodes, np.eye(len(nodes))).antiderivative()  # from slopes to ln(density)
        inner = self._mass(*_midpoints(nodes[0], barrier.top, 400))
        self._scale = Factor.ratio(sums["inner"], sums["reactant"]) / inner

    def _mass(self, points: Array, weights: Array | float) -> Factor:
        """Return the weighted sum of the unnormalized density at `points`."""
        matrix = self._integral(points)
        masses = weights * np.exp(matrix @ self._slopes)
        return Factor(float(masses.sum()), self._pulls @ (masses @ matrix) / masses.sum())

    def on_surface(self) -> Factor:
        surface, half = self._barrier.surface, self._barrier.half_width
        return self._scale * self._mass(_midpoints(surface - half, surface + half, 8)[0], 1 / 8)

    def of_starts(self) -> Factor:
        if self._barrier.scheme == "surface":
            return self.on_surface()
        cells = self._barrier.cells
        points, step = _midpoints(cells[0], cells[-1], len(cells) - 1)
        return self._scale * self._mass(points, step * self._barrier.starts(points))

    def in_bins(self) -> list[Factor | None]:
        edges, nodes = self._barrier.edges, self._nodes
        return [
            self._scale * self._mass(*_midpoints(low, high, 8)) if nodes[0] <= low and high <= nodes[-1] else None
            for low, high in itertools.pairwise(edges)
        ]


def _midpoints(low: float, high: float, count: int) -> tuple[Array, float]:
    step = (high - low) / count
    return low + step * (np.arange(count) + 0.5), step


def free_energy(masses: list[Factor | None], barrier: Barrier) -> dict[str, Any]:
    """Return the free energy profile for result.json, in kT. The zero is the lowest bin below the top."""
    centres = (barrier.edges[1:] + barrier.edges[:-1]) / 2
    found = [(float(centre), mass) for centre, mass in zip(centres, masses, strict=True) if mass]
    largest = max((mass.value for centre, mass in found if centre < barrier.top), default=1.0)
    return {
        "order": [centre for centre, _ in found],
        "value": [math.log(largest / mass.value) for _, mass in found],
        "stderr": [mass.estimate().relative_error for _, mass in found],
        "bin_width": float(centres[1] - centres[0]),
    }
