"""What a method records so that its sampling can be held against the search: routes taken, and transfers made."""

from collections.abc import Mapping

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._paths.moves.transfer import Transfer
from openmm_rare._paths.path import Path
from openmm_rare._paths.sparse import SparsePath
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import Phase, RecordKey, Table, in_production
from openmm_rare._sampling.task import TaskContext
from openmm_rare._statistics.blocks import BlockSums

# A row for each transfer. `ensemble` is the path ensemble, or -2 in the reactant. `source` and `target` are sub-basins.
TRANSFERS = Table([("ensemble", "i2"), ("source", "i2"), ("target", "i2")])

_MOST_FRAMES = 64  # of a path on disk, that are read to find its route


def evidence_tables(problem: Problem) -> Mapping[str, Table]:
    """Return the tables `transfers` and `routes`, or none if the run has no search.

    A row of `routes` is a sampled transition, with each candidate variable's value where it passes the barrier.
    """
    if problem.variables is None:
        return {}
    values = [(f"variable_{number}", "f4") for number in range(len(problem.variables.candidates))]
    return {"transfers": TRANSFERS, "routes": Table([("route", "i2"), ("weight", "f8"), *values])}


def record_transfer(moved: Transfer, ensemble: int, task: TaskContext, key: RecordKey) -> None:
    """Add a row to the table `transfers`."""
    steps = moved.frames * task.steps_per_frame
    task.record("transfers", key, steps, ensemble=ensemble, source=moved.source, target=moved.target)


def record_route(
    transition: Path | Array, weight: float, problem: Problem, task: TaskContext, cycle: int, replica: int
) -> None:
    """Record a transition of production, given as a path or as some of its structures in the order of time."""
    if (found := find_route(transition, problem)) is not None:
        route, values = found
        columns = {f"variable_{number}": value for number, value in enumerate(values.tolist())}
        task.record("routes", RecordKey(Phase.PRODUCTION, cycle, replica), route=route, weight=weight, **columns)


def find_route(transition: Path | Array, problem: Problem) -> tuple[int, Array] | None:
    """Return a transition's route and the candidates' values on the barrier, or None if no routes are known."""
    landscape, variables = problem.landscape, problem.variables
    if landscape is None or variables is None or not landscape.routes:
        return None
    if isinstance(transition, SparsePath):
        return (int(transition.route[0]), transition.route[1:]) if len(transition.route) else None
    if not isinstance(transition, Path):
        positions = transition
    elif problem.small:
        positions = transition.positions()
    else:
        frames = np.unique(np.linspace(0, transition.length - 1, _MOST_FRAMES).astype(int)).tolist()
        positions = np.array([transition.snapshot(frame).positions for frame in frames])
    values = np.nan_to_num(variables.read(positions))
    frame, route = landscape.route_of(variables.along(landscape.axes, values))
    return route, values[frame]


def _averaged(values: Array, periodic: bool) -> tuple[Array, ...]:
    """Return what is averaged in place of a variable: its sine and cosine if it is a dihedral."""
    return (np.sin(values), np.cos(values)) if periodic else (values,)


class Evidence:
    """Running sums of the tables of `evidence_tables`."""

    def __init__(self, problem: Problem) -> None:
        self._candidates = problem.variables.candidates if problem.variables else ()
        self._routes = 1 + (len(problem.landscape.routes) if problem.landscape else 0)  # the last is NO_ROUTE
        self._basins = len(problem.landscape.sub_basins) if problem.landscape else 0
        # For each route its weight, then for each candidate the weighted value, or sine and cosine
        self._blocks = BlockSums(self._routes + 2 * len(self._candidates), np.float64)
        self._variables = problem.variables
        self._axes = problem.landscape.axes if problem.landscape else ()
        self._crossings = BlockSums(2 * self._routes * len(self._axes), np.float64)  # likewise, by route and axis
        self.entries: dict[int, Array] = {}  # by ensemble, how often each sub-basin was entered from another
        self.replicas: set[int] = set()  # that have tried a transfer

    def add(self, table: str, records: Array) -> None:
        records = in_production(records)
        if table == "transfers":
            self.replicas.update(np.unique(records["replica"]).tolist())
            for ensemble in np.unique(records["ensemble"]).tolist():
                own = records[(records["ensemble"] == ensemble) & (records["source"] != records["target"])]
                counts = np.bincount(own["target"], minlength=self._basins)
                self.entries[ensemble] = self.entries.get(ensemble, 0) + counts
            return
        assert self._variables is not None
        weights, routes = records["weight"], records["route"].astype(np.intp) % self._routes
        values = np.column_stack([records[f"variable_{n}"] for n in range(len(self._candidates))]).astype(float)
        self._blocks.add(records, routes, weights)
        for number, candidate in enumerate(self._candidates):
            for part, series in enumerate(_averaged(values[:, number], candidate.periodic)):
                self._blocks.add(records, self._routes + 2 * number + part, weights * series)
        for number, along in enumerate(self._variables.along(self._axes, values).T):
            for part, series in enumerate(_averaged(along, self._axes[number].period > 0)):
                self._crossings.add(records, 2 * (routes * len(self._axes) + number) + part, weights * series)

    def crossing(self, route: int) -> list[float] | None:
        """Return the axes' mean values where the paths of a route pass committor 1/2, or None if it has no paths."""
        if not (weight := self.route_weights()[..., route].sum()):
            return None
        means = self._crossings.kept().sum(axis=(0, 1)).reshape(self._routes, -1, 2)[route] / weight
        return np.where([axis.period for axis in self._axes], np.arctan2(*means.T), means[:, 0]).tolist()

    def route_weights(self) -> Array:
        """Return the routes' weights in the kept cycles, with the axes (replica, block, route). `NO_ROUTE` is last."""
        return self._blocks.kept()[..., : self._routes]

    def variable_sums(self) -> dict[str, Array]:
        """Return each candidate's weighted sums on the barrier, with the axes (replica, block, part)."""
        sums = self._blocks.kept()[..., self._routes :]
        return {
            one.name: sums[..., 2 * n : 2 * n + (2 if one.periodic else 1)] for n, one in enumerate(self._candidates)
        }
