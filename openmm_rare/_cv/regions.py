"""States and interfaces, compiled into a classifier."""

from collections.abc import Mapping, Sequence

import sympy as sp

from openmm_rare._cv.cells import CellTable
from openmm_rare._cv.classifier import BROKEN, OVERLAP, FrameClassifier
from openmm_rare._cv.functions import Expr, Larger, Magnitude, Select, at_most, finite, less
from openmm_rare._cv.variables import Variables
from openmm_rare._errors import error_key


def build_classifier(
    variables: Variables, states: Mapping[str, str], products: int, order: Expr | CellTable | None
) -> FrameClassifier:
    """Compile the states and the order parameter. `states` lists the reactant first and the products next."""
    let = variables.program.let
    table = order if isinstance(order, CellTable) else None
    if table is not None:
        values = [variables.number(axis.name) for axis in table.axes]
    else:
        values = [sp.S.Zero if order is None else order]
    inside = []
    for name, text in states.items():
        with error_key(f"states.{name}"):
            inside.append(variables.condition(text))
    code = let(sum(number * holds for number, holds in enumerate(inside, start=1)))
    code = let(Select(less(1, sum(inside)), OVERLAP, code))
    # A comparison with NaN is false, which would read as "in no state".
    sizes = sum(Magnitude(value) for value in {*values, *variables.compared})
    code = let(Select(finite(sizes), code, BROKEN))
    outputs = [*values, code]
    return FrameClassifier(variables.kernel(outputs), tuple(states), products, variables.reversible(outputs), table)


def interface_index(variables: Variables, interfaces: Sequence[float | str], order: Expr | None) -> Expr:
    """Return the index of the highest interface that a frame meets, to serve as the order parameter.

    That is needed where the interfaces are not all values of one variable.

    Taking the highest makes the regions nested even where the user's conditions cross each other. Between two
    numeric interfaces the index rises linearly, which keeps the crossing probability continuous there.
    """
    let = variables.program.let
    index = sp.Float(-1)
    for number, (interface, following) in enumerate(zip(interfaces, [*interfaces[1:], ""], strict=True)):
        reached: Expr = sp.Float(number)
        if isinstance(interface, str):
            holds = variables.condition(interface)
        else:
            variables.compared.append(order)
            holds = let(at_most(interface, order))
            if not isinstance(following, str):
                fraction = let((order - sp.Float(interface)) / (following - interface))
                reached = let(number - Larger(-fraction, -1))
        index = let(Select(holds, reached, index))
    return index
