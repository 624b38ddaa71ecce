"""Slips in the states and the order parameter that show without any dynamics."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from openmm_rare._errors import InputError
from openmm_rare._model.arrays import Array
from openmm_rare._model.functions import Expr
from openmm_rare._model.scan import Grid, angular_range, on_grid
from openmm_rare._model.variables import Variables

_RADIANS = "Angles are in radians: write 60 degrees as 60*deg."
_BEYOND = 3.2  # radians past the end of a range. Less may be a bound that is meant to be loose


def refuse_degrees(variables: Variables, conditions: Mapping[str, str]) -> None:
    """`conditions` are by key."""
    for key, text in conditions.items():
        known = len(variables.compared)
        variables.condition(text)
        sides = variables.compared[known:]
        for left, right in zip(sides[::2], sides[1::2], strict=True):
            if _out_of_reach(variables, variables.program.let(left - right)):
                raise InputError(f"a comparison comes out the same at every angle. {_RADIANS}", key)
    for angle in variables.reference_angles:
        if abs(angle) > 2 * math.pi + 0.1:
            raise InputError(f"angular_distance() is given {angle:g}, more than a full turn. {_RADIANS}", "variables")


def refuse_interfaces_in_degrees(variables: Variables, order: Expr, interfaces: Sequence[float]) -> None:
    for interface in (*interfaces[:1], *interfaces[-1:]):
        if _out_of_reach(variables, variables.program.let(order - interface)):
            message = f"no angle gives the order parameter the value {interface:g}. Give these in radians."
            raise InputError(message, "sampling.interfaces")


def _out_of_reach(variables: Variables, difference: Expr) -> bool:
    """A difference with a wide range is already in degrees, and gets as wide a margin."""
    low, high = angular_range(variables, difference) or (0.0, 0.0)
    return max(low, -high) > (_BEYOND if high - low < 4 * math.pi else high - low)


def examine_states(variables: Variables, states: Mapping[str, str], products: int, order: Expr | None) -> list[str]:
    """`states` lists the reactant first and the products next. Returns notes on what may do no harm."""
    conditions = [variables.condition(text) for text in states.values()]
    grid = None if order is None else on_grid(variables, [*conditions, order])
    if (grid := grid or on_grid(variables, conditions)) is None:
        return []
    inside = np.array(grid.values[: len(states)]) == 1
    reactant, product = inside[0], inside[1 : 1 + products].any(axis=0)
    notes = _overlaps(grid, inside, list(states), product)
    if len(grid.values) > len(states) and reactant.any() and product.any():
        there, here = grid.values[-1][product].max(), grid.values[-1][reactant].min()
        if there < here:
            raise InputError(
                f"it is at least {here:.3g} in {next(iter(states))} and at most {there:.3g} in the product, "
                "but it must rise. Negate it.",
                "sampling.order",
            )
    return notes


def _overlaps(grid: Grid, inside: Array, names: list[str], product: Array) -> list[str]:
    """An overlap that runs out to an extreme, as of "d1 < 0.1" and "d2 < 0.1", may be where no structure goes."""
    if not (shared := inside.sum(axis=0) > 1).any():
        return []
    from scipy.ndimage import label  # slow to import

    def described(where: Array) -> str:
        first, second = np.flatnonzero(inside[:, where][:, 0])[:2]
        return f"{names[first]} and {names[second]} overlap, as at {grid.place(where & inside[first] & inside[second])}"

    patches, regions = label(shared, np.ones((3,) * shared.ndim))[0], label(~shared)[0]
    if (enclosed := shared & ~np.isin(patches, patches[grid.rim()])).any():
        raise InputError(f"{described(enclosed)}. Make them exclusive.", "states")
    if inside[0].any() and product.any() and not np.intersect1d(regions[inside[0]], regions[product]).any():
        raise InputError(f"{described(shared)}. Make them exclusive.", "states")
    return [f"{described(shared)}. If the dynamics can get there, make them exclusive: such a frame ends the run."]
