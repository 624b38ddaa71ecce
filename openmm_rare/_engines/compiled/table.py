"""Generated source for a tabulated order parameter, and the numbers that it reads."""

import itertools

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.cells import CellTable


def table_function(table: CellTable, first_row: int) -> tuple[str, Array]:
    """Write `CellTable.one` as the function `tabulated(terms, v0, ...)`, and return it with its numbers.

    The numbers belong in the first column of `terms`, from `first_row` on. So another table needs no new code.
    """
    axes = range(len(table.axes))
    lines = [f"def tabulated(terms, {', '.join(f'v{axis}' for axis in axes)}):"]
    lines.append(f"row = spread({first_row + np.size(table.layout)}.0)")
    for axis in axes:
        first, scale, last, stride = (f"terms[{first_row + 4 * axis + number}, 0]" for number in range(4))
        lines += [
            f"place = (v{axis} - {first}) * {scale}",
            f"place = where(0.0 < place, where(place < {last}, place, {last}), 0.0)",
            f"cell = floor(where(place < {last} - 1.0, place, {last} - 1.0))",
            f"share{axis}, stride{axis} = place - cell, {stride}",
            f"row = row + cell * stride{axis}",
        ]
    corners = []
    for sides in itertools.product((False, True), repeat=len(axes)):
        offset = "".join(f" + stride{axis}" for axis in axes if sides[axis])
        weight = " * ".join(f"share{axis}" if sides[axis] else f"(1.0 - share{axis})" for axis in axes)
        corners.append(f"gather(terms, row{offset}) * ({weight})")
    lines.append(f"return {' + '.join(corners)}")
    return "\n    ".join(lines), np.concatenate((np.ravel(table.layout), table.values.ravel()))
