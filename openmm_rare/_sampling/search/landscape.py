"""What the search has found, as the methods and the result use it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.cells import Axis, CellTable, cell_coordinates, separations
from openmm_rare._paths.moves.transfer import SubBasinBias
from openmm_rare._sampling.search.variables import SearchVariables
from openmm_rare._tags import stored

NO_ROUTE = -1
_FRINGE = 4.0  # cells beyond a route, within which a path still counts for it


@stored("search.route")
@dataclass(frozen=True)
class Route:
    """A part of the surface at committor 1/2 that a ridge parts from the rest, and the transition paths through it."""

    share: float  # of the rate
    share_error: float
    crossing: tuple[float, ...]  # the mean of the axes' variables on that surface
    cells: Array  # that make up the surface
    line: Array  # the mean path of the reactive flux, as values of the variables


@stored("search.well")
@dataclass(frozen=True)
class Well:
    """A minimum of the free energy."""

    place: tuple[float, ...]
    depth: float  # in kT, below the lowest pass to a deeper one
    population: float  # its share of the overall state A
    share: float  # of the rate, that leaves the reactant from it


@stored("search.ridge_bias")
@dataclass(frozen=True)
class RidgeBias:
    """A bias that is constant around each of some points, which lie on the easiest ways between the sub-basins."""

    cells: Array
    log_weights: Array
    basins: Array  # of each point
    lag: int
    segments: int
    minima: Array | None = None  # structures, if transfers are darts between them


@stored("search.order_fault")
@dataclass(frozen=True)
class OrderFault:
    """A level of the user's order parameter at which the paths that go on to react are few among all."""

    level: float
    place: tuple[float, ...]  # where they cross it
    share: float  # of the rate, that they carry
    presence: float  # their share of all paths that cross it
    separate: bool  # whether a ridge parts them from the others, so that shooting would not find them


@stored("search.landscape")
@dataclass(frozen=True, eq=False)
class Landscape:
    """All that the search has found: the routes, the wells, the committor and the free energy."""

    axes: tuple[Axis, ...] = ()  # none if no variable could be searched
    cells: int = 0  # that were sampled
    missed: float | None = None  # the flux into all others, over the rate. None if no product was reached
    committor: CellTable | None = None  # as ln(q / (1 - q)), which is the order parameter that a run builds
    free_energy: CellTable | None = None  # in kT, of the overall state A. NaN where nothing was sampled
    routes: tuple[Route, ...] = ()
    sub_basins: tuple[Well, ...] = ()  # none unless there are several
    traps: tuple[Well, ...] = ()  # outside the states
    bias: RidgeBias | None = None
    starts: Array | None = None  # structures in the reactant, drawn by its equilibrium weights
    order_fault: OrderFault | None = None
    # Names, and the share of the committor's variance that each explains
    predictors: tuple[tuple[str, float], ...] = ()
    slow_left_out: tuple[str, ...] = ()  # variables with several wells in the reactant, for which no axis was left
    transition_frames: float | None = None  # the mean length of a transition path, by the Markov model

    @property
    def needed_variables(self) -> list[str]:
        """The names of the candidates that the axes rest on."""
        return [name for axis in self.axes for name in (axis.name, *(one.torsion for one in axis.corrections))]

    def describe(self, place: Sequence[float]) -> str:
        """Put a point into words, to about a tenth of a cell."""
        digits = [max(0, 1 - int(np.floor(np.log10(axis.width)))) for axis in self.axes]
        named = zip(self.axes, place, digits, strict=True)
        return ", ".join(f"{axis.name} = {round(value, count) + 0.0:g}" for axis, value, count in named)

    def route_of(self, values: Array) -> tuple[int, int]:
        """Return the frame at which a transition path last passes committor 1/2, and the route there.

        `values` has the axes' variables, with a row for each frame. The route is `NO_ROUTE` where the search has not
        been, and no route passes nearby.
        """
        assert self.committor is not None and self.free_energy is not None
        logits = self.committor.many(list(values.T))
        last = int(np.flatnonzero(logits < 0).max(initial=0))
        frame = last + int(np.argmin(np.abs(logits[last : last + 2])))
        cells, routes = self._surface
        steps = separations(self.axes, cell_coordinates(self.axes, values[frame]), cells)
        distances = np.linalg.norm(steps, axis=1)
        unknown = distances.min() > _FRINGE and np.isnan(self.free_energy.nearest(values[frame].tolist()))
        return frame, NO_ROUTE if unknown else int(routes[distances.argmin()])

    @cached_property
    def _surface(self) -> tuple[Array, Array]:
        cells = [route.cells for route in self.routes]
        return np.concatenate(cells), np.repeat(np.arange(len(cells)), list(map(len, cells)))

    def sub_basin_bias(self, variables: SearchVariables) -> SubBasinBias | None:
        """Return what a transfer needs, or None if there are no sub-basins to move between."""
        if (bias := self.bias) is None:
            return None
        answers = list(zip(bias.log_weights.tolist(), bias.basins.tolist(), strict=True))
        origins, widths = np.array([(axis.origin + axis.width / 2, axis.width) for axis in self.axes]).T

        def locate(positions: Array) -> tuple[float, int]:
            values = variables.along(self.axes, np.array(variables.kernel.one(positions, positions)))
            steps = separations(self.axes, (values - origins) / widths, bias.cells)
            return answers[np.einsum("ij,ij->i", steps, steps).argmin()]

        return SubBasinBias(locate, bias.lag, bias.segments, bias.minima)
