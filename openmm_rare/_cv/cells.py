"""A grid of cells over a few variables, and a function that is tabulated on it."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._tags import stored


@stored("cells.correction")
@dataclass(frozen=True)
class Correction:
    """The term factor * sin(torsion - centre), which takes a stiff torsion's vibration out of a dihedral."""

    torsion: str  # an expression that gives it
    factor: float
    centre: float


@stored("cells.axis")
@dataclass(frozen=True)
class Axis:
    """One variable, cut into cells of equal width. Cell 0 begins at `origin`."""

    name: str  # an expression that gives the variable
    origin: float
    width: float
    period: int = 0  # the cells in a full turn if the variable is a dihedral, or else 0
    corrections: tuple[Correction, ...] = ()  # that are added to a dihedral

    @property
    def formula(self) -> str:
        """The expression of the variable with its corrections."""
        terms = (f" + {one.factor}*sin({one.torsion} - {one.centre})" for one in self.corrections)
        return self.name + "".join(terms).replace("+ -", "- ").replace("- -", "+ ")

    @classmethod
    def around_circle(cls, name: str, width: float) -> "Axis":
        """Return the axis of a dihedral, with the width rounded so that whole cells fill the circle."""
        period = max(4, round(2 * math.pi / width))
        return cls(name, -math.pi, 2 * math.pi / period, period)


def cell_coordinates(axes: Sequence[Axis], values: Array) -> Array:
    """Turn values of shape (..., axes) into units of cells, with the centre of each cell at a whole number."""
    return (values - [axis.origin for axis in axes]) / [axis.width for axis in axes] - 0.5


def variable_values(axes: Sequence[Axis], coordinates: Array) -> Array:
    """Invert `cell_coordinates`. Dihedrals come out between -pi and pi."""
    shifted = np.array(coordinates + 0.5)
    for number, axis in enumerate(axes):
        if axis.period:
            shifted[..., number] %= axis.period
    return shifted * [axis.width for axis in axes] + [axis.origin for axis in axes]


def nearest_cells(axes: Sequence[Axis], coordinates: Array) -> Array:
    """Return the indices of the cells that hold the coordinates."""
    cells = np.floor(coordinates + 0.5).astype(np.int64)
    for number, axis in enumerate(axes):
        if axis.period:
            cells[..., number] %= axis.period
    return cells


def separations(axes: Sequence[Axis], start: Array, end: Array) -> Array:
    """Return `end - start` in units of cells, the short way round for dihedrals."""
    steps = np.array(end - start, dtype=float)
    for number, axis in enumerate(axes):
        if axis.period:
            steps[..., number] -= axis.period * np.rint(steps[..., number] / axis.period)
    return steps


def mean_coordinates(axes: Sequence[Axis], coordinates: Array, weights: Array) -> Array:
    """Return the weighted mean of some points, with dihedrals taken around the point that weighs most."""
    heaviest = coordinates[np.argmax(weights)]
    return heaviest + np.average(separations(axes, heaviest, coordinates), axis=0, weights=weights)


@stored("cells.table")
@dataclass(frozen=True, eq=False)
class CellTable:
    """A function of the variables: multilinear between the centres of the cells, and constant beyond the outermost.

    No axis is periodic. For a dihedral, the table repeats one cell beyond each end of the circle.
    """

    axes: tuple[Axis, ...]
    values: Array  # with at least two cells along each axis

    @cached_property
    def layout(self) -> list[tuple[float, float, float, int]]:
        """For each axis: the first centre, the cells per unit, the last cell's index, and the stride in `values`."""
        shape = self.values.shape
        return [
            (axis.origin + axis.width / 2, 1 / axis.width, shape[number] - 1.0, math.prod(shape[number + 1 :]))
            for number, axis in enumerate(self.axes)
        ]

    @cached_property
    def _flat(self) -> list[float]:
        return self.values.ravel().tolist()

    def one(self, variables: Sequence[float]) -> float:
        """Evaluate at one point, in plain floats. NaN counts as the lowest value of its variable."""
        corners = [(0, 1.0)]
        for value, (first, scale, last, stride) in zip(variables, self.layout, strict=True):
            place = (value - first) * scale
            place = min(place, last) if place > 0 else 0.0
            cell = int(min(place, last - 1))
            sides = ((cell * stride, 1 - (place - cell)), ((cell + 1) * stride, place - cell))
            corners = [(index + offset, weight * share) for index, weight in corners for offset, share in sides]
        return sum(self._flat[index] * weight for index, weight in corners)

    def nearest(self, variables: Sequence[float]) -> float:
        """Return the value of the cell that is nearest to a point."""
        places = zip(variables, self.layout, strict=True)
        return self._flat[sum(round(min(max((x - first) * k, 0), last)) * step for x, (first, k, last, step) in places)]

    def many(self, variables: Sequence[Array]) -> Array:
        """Evaluate at many points, given an array for each variable."""
        sides = []
        for values, (first, scale, last, stride) in zip(variables, self.layout, strict=True):
            place = np.minimum(np.fmax((values - first) * scale, 0.0), last)
            cell = np.minimum(place, last - 1).astype(np.intp)
            sides.append(((cell * stride, 1 - (place - cell)), ((cell + 1) * stride, place - cell)))
        flat = self.values.ravel()
        terms = [
            flat[sum(offset for offset, _ in corner)] * math.prod(share for _, share in corner)
            for corner in itertools.product(*sides)
        ]
        return np.sum(terms, axis=0)
