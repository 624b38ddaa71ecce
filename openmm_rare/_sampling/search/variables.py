"""The variables that the search looks at, and their values in frames."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.cells import Axis
from openmm_rare._cv.kernel import Kernel
from openmm_rare._tags import stored

MOST_AXES = 3  # of a grid


class Origin(IntEnum):
    """Why a variable is looked at. The numbers are stored in run directories: only add to them."""

    STATES = 0  # the states or the order parameter rest on it, or `sampling.search` lists it
    USER = 1  # another variable of the run file
    TORSION = 2


@stored("search.candidate")
@dataclass(frozen=True)
class Candidate:
    """A variable that may become an axis of the grid."""

    name: str  # an expression that gives it
    periodic: bool
    origin: Origin


@dataclass(frozen=True, eq=False)
class SearchVariables:
    """The candidate variables, and the kernel that evaluates them."""

    candidates: tuple[Candidate, ...]
    kernel: Kernel  # of the positions only, with an output for each candidate

    def along(self, axes: Sequence[Axis], values: Array) -> Array:
        """Turn the candidates' values into those of some axes, as `axis_values` does."""
        return axis_values(self.candidates, axes, values)

    def read(self, positions: Array) -> Array:
        """Return values of shape (..., candidates) for positions of shape (..., atoms, dimensions)."""
        return np.stack(self.kernel.many(positions, positions), axis=-1)


def axis_values(candidates: Sequence[Candidate], axes: Sequence[Axis], values: Array) -> Array:
    """Turn the candidates' values, of shape (..., candidates), into those of some axes, of shape (..., axes)."""
    columns = {one.name: column for column, one in enumerate(candidates)}
    found = values[..., [columns[axis.name] for axis in axes]]
    for number, axis in enumerate(axes):
        if axis.corrections:
            terms = (one.factor * np.sin(values[..., columns[one.torsion]] - one.centre) for one in axis.corrections)
            found[..., number] = (found[..., number] + sum(terms) + np.pi) % (2 * np.pi) - np.pi
    return found
