"""Evaluates expressions over all values of the distances, angles and other basic variables that they depend on.

These are taken to be independent of each other, so the scan holds every real structure, and some that cannot be.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from openmm_rare._arrays import Array
from openmm_rare._cv.functions import Expr
from openmm_rare._cv.kernel import Kernel
from openmm_rare._cv.variables import Basic, Variables

_POINTS = {1: 20_000, 2: 300, 3: 40}  # along each axis, by the number of axes
_MOST_MARKS = 12
_EXTENT = 4  # of an open axis, in times the largest constant
_DRAWS = 4000


@dataclass(frozen=True)
class ScanGrid:
    """The values of some expressions on a grid, with one axis for each basic variable."""

    basics: list[Basic]
    axes: list[Array]
    values: tuple[Array, ...]  # of each expression

    def place(self, where: Array) -> str:
        """Describe in words the cell that is nearest to zero, among those in a mask."""
        cells = np.column_stack([axis[index] for axis, index in zip(self.axes, np.nonzero(where), strict=True)])
        cell = cells[np.argmin(np.abs(cells).sum(axis=1))]
        return ", ".join(f"{one.name} = {round(at, 4) + 0.0:g}" for one, at in zip(self.basics, cell, strict=True))

    def rim(self) -> Array:
        """Return a mask of the cells at the ends of the axes that are not angles."""
        rim = np.zeros([len(axis) for axis in self.axes], dtype=bool)
        for number, basic in enumerate(self.basics):
            np.moveaxis(rim, number, 0)[[0, -1]] |= not basic.is_angle
        return rim


def on_grid(variables: Variables, outputs: Sequence[Expr]) -> ScanGrid | None:
    """Evaluate `outputs` on a grid. Return None if they depend on no basic variable, or on too many."""
    basics = variables.basics_of(outputs)
    if len(basics) not in _POINTS:
        return None
    steps = variables.program.steps(outputs, basics.keys())
    constants = sorted({abs(float(number)) for _, value in steps for number in value.atoms(sp.Number)})
    axes = [_axis(basic, constants, _POINTS[len(basics)], n) for n, basic in enumerate(basics.values())]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    return ScanGrid(list(basics.values()), axes, _evaluated(variables, list(basics), outputs, points))


def angular_range(variables: Variables, output: Expr) -> tuple[float, float] | None:
    """Estimate the extremes of a function of up to three angles, from random draws. Otherwise return None."""
    basics = variables.basics_of([output])
    if not (len(basics) in _POINTS and all(basic.is_angle for basic in basics.values())):
        return None
    low, high = np.array([(basic.low, basic.high) for basic in basics.values()]).T
    points = np.random.default_rng(0).uniform(low, high, (_DRAWS, len(basics)))
    (values,) = _evaluated(variables, list(basics), [output], points)
    return (float(values.min()), float(values.max())) if np.isfinite(values).all() else None


def _axis(basic: Basic, constants: list[float], points: int, number: int) -> Array:
    """Return the grid points of one variable.

    They pass close by each constant, where a thin state may lie, but never onto a boundary that two states share.
    """
    nudge = 1e-7 * math.sqrt(2 + number)
    extent = min(_EXTENT * max([1.0, *constants]), 1e100)
    low, high = max(basic.low, -extent), min(basic.high, extent)
    marks = [
        sign * constant + side * nudge for constant in constants[-_MOST_MARKS:] for sign in (1, -1) for side in (1, -1)
    ]
    axis = np.unique([*np.linspace(low + nudge, high - 3 * nudge, points), *marks])
    return axis[(low < axis) & (axis < high)]


def _evaluated(variables: Variables, symbols: list[Expr], outputs: Sequence[Expr], points: Array) -> tuple[Array, ...]:
    kernel = Kernel(variables.program.source(symbols, outputs), tuple((0, n) for n in range(len(symbols))), ())
    return kernel.many(points[..., None, :], points[..., None, :])
