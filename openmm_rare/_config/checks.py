"""Mistakes in the states and the order parameter that show without any dynamics."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.functions import Expr, at_most
from openmm_rare._cv.scan import ScanGrid, angular_range, on_grid
from openmm_rare._cv.variables import Variables
from openmm_rare._errors import InputError

_RADIANS = "Angles are in radians: write 60 degrees as 60*deg."
_BEYOND = 3.2  # radians past the end of a range. Less may be a bound that is meant to be loose
_MOST_SCANNED = 100  # interfaces


def refuse_degrees(variables: Variables, conditions: Iterable[tuple[str, str]]) -> None:
    """Raise InputError if an angle seems to be given in degrees. Each of `conditions` is a key and its text."""
    for key, text in conditions:
        known = len(variables.compared)
        variables.condition(text)
        sides = variables.compared[known:]
        for left, right in zip(sides[::2], sides[1::2], strict=True):
            if _out_of_reach(variables, variables.program.let(left - right)):
                raise InputError(f"a comparison comes out the same at every angle. {_RADIANS}", key)
    for angle in variables.reference_angles:
        if abs(angle) > 2 * math.pi + 0.1:
            raise InputError(f"angular_distance() is given {angle:g}, more than a full turn. {_RADIANS}", "variables")


def refuse_values_in_degrees(variables: Variables, order: Expr, rising: Sequence[float], key: str) -> None:
    """Raise InputError if the order parameter rests on angles, and cannot come near an end of `rising`."""
    for value in (*rising[:1], *rising[-1:]):
        if _out_of_reach(variables, variables.program.let(order - value)):
            raise InputError(f"no angle gives the order parameter the value {value:g}. Give it in radians.", key)


def examine_interfaces(variables: Variables, interfaces: Sequence[float | str], order: Expr | None) -> list[str]:
    """Return warnings about interfaces that seem out of order, in a list that holds conditions.

    A wrong order there wastes a stage but leaves the rate right, so it is not an error.
    """
    beyond = [
        variables.condition(one) if isinstance(one, str) else variables.program.let(at_most(one, order))
        for one in interfaces[:_MOST_SCANNED]
    ]
    grid = on_grid(variables, beyond)
    return [
        f"The interfaces seem to be out of order: {interfaces[n + 1]!r} is met before {interfaces[n]!r}. Sort them."
        for n, (earlier, later) in enumerate(itertools.pairwise(grid.values if grid else ()))
        if (later >= earlier).all() and (later > earlier).any()
    ]


def _out_of_reach(variables: Variables, difference: Expr) -> bool:
    """Return whether a function of angles stays far from zero at every angle.

    A difference with a wide range is already in degrees, and gets as wide a margin.
    """
    low, high = angular_range(variables, difference) or (0.0, 0.0)
    return max(low, -high) > (_BEYOND if high - low < 4 * math.pi else high - low)


def examine_states(variables: Variables, states: Mapping[str, str], products: int, order: Expr | None) -> list[str]:
    """Scan for states that are empty or overlap, and for an order parameter that falls towards the product.

    Raise InputError for what is surely a mistake, and return warnings about the rest. `states` lists the reactant first
    and the products next.
    """
    conditions = [variables.condition(text) for text in states.values()]
    grid = None if order is None else on_grid(variables, [*conditions, order])
    if (grid := grid or on_grid(variables, conditions)) is None:
        return []
    inside, names = np.array(grid.values[: len(states)]) == 1, list(states)
    reactant, product = inside[0], inside[1 : 1 + products].any(axis=0)
    notes = [
        f"{name} seems to hold nowhere. Check its bounds. A dihedral lies between -pi and pi, so a range across pi is "
        'written like "phi > 150*deg or phi < -150*deg".'
        for name, cells in zip(names, inside, strict=True)
        if not cells.any()
    ]
    supports = [variables.basics_of([condition]).keys() for condition in conditions]
    for first, second in itertools.combinations(range(len(states)), 2):
        if (shared := inside[first] & inside[second]).any():
            found = f"{names[first]} and {names[second]} overlap, as at {grid.place(shared)}."
            if _bars_the_way(shared, reactant, product) or (
                supports[first] == supports[second] and _enclosed(shared, grid)
            ):
                raise InputError(f"{found} Make them exclusive.", "states")
            notes.append(f"{found} If the dynamics can get there, make them exclusive: such a frame ends the run.")
    if len(grid.values) > len(states) and reactant.any() and product.any():
        _refuse_falling(grid.values[-1], reactant, product, names[0])
    return notes


def _bars_the_way(shared: Array, reactant: Array, product: Array) -> bool:
    """Return whether every way across the grid from the reactant to a product leads through the overlap `shared`."""
    from scipy.ndimage import label  # slow to import

    regions = label(~shared)[0]
    return bool(reactant.any() and product.any() and not np.intersect1d(regions[reactant], regions[product]).any())


def _enclosed(shared: Array, grid: ScanGrid) -> bool:
    """Return whether a patch of the overlap lies clear of the grid's rim.

    One that runs out to an extreme may lie where no structure goes.
    """
    from scipy.ndimage import label

    patches = label(shared, np.ones((3,) * shared.ndim))[0]
    return bool((shared & ~np.isin(patches, patches[grid.rim()])).any())


def _refuse_falling(order: Array, reactant: Array, product: Array, name: str) -> None:
    """Raise InputError if the order parameter is lower in the product than in the reactant.

    That must hold at every value of the variables that the states leave free.
    """
    both = np.stack([reactant, product])
    bound = tuple(axis for axis in range(order.ndim) if np.diff(both, axis=axis + 1).any())
    there = np.where(product, order, -np.inf).max(axis=bound)
    here = np.where(reactant, order, np.inf).min(axis=bound)
    if (there < here).all():
        message = f"it falls, as from {here.min():.3g} or more in {name} to {there.min():.3g} or less in the product, "
        raise InputError(f"{message}but it must rise. Negate it.", "sampling.order")
