"""The steps of the search, which the loop runs like a method.

1. Plain dynamics shows how far and how fast each candidate variable moves.
2. If not all candidates are to be axes, each doubtful one is scanned on its own within the reactant, for a second well.
3. The grid of up to three variables grows until a product is reached and no unsampled node could matter.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.cells import Axis
from openmm_rare._engines.choice import Capacity
from openmm_rare._frames.layout import phase_space
from openmm_rare._paths.path import Piece
from openmm_rare._paths.streams import Stream
from openmm_rare._sampling.contract import Accumulator, Goal, Method, MethodResult, MethodState, Reader
from openmm_rare._sampling.diagnostics import RUN_LONGER, not_finite_warnings
from openmm_rare._sampling.flux import FLUX
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import Table
from openmm_rare._sampling.search.chains import SEGMENTS, STREAM, ChainBatch, ChainRound, keys_of_frames
from openmm_rare._sampling.search.effort import Budget, missed_flux, segments_for_weights, wanted_segments
from openmm_rare._sampling.search.grid import Grid, GridModel
from openmm_rare._sampling.search.landscape import Landscape, Well
from openmm_rare._sampling.search.reuse import KeptGrid
from openmm_rare._sampling.search.routes import explained_variance, find_routes, order_fault, route_labels
from openmm_rare._sampling.search.scales import PlainRound, PlainRun, Scales
from openmm_rare._sampling.search.tables import committor_table, free_energy_table
from openmm_rare._sampling.search.variables import MOST_AXES, Candidate, Origin
from openmm_rare._sampling.search.wells import find_wells, possible_sub_basins, ridge_bias
from openmm_rare._sampling.seeds import EarlierSearch
from openmm_rare._statistics.resampling import systematic_draws
from openmm_rare._tags import stored

_PLAIN_STEPS = 256  # of a trajectory in the first rounds
_MOST_PLAIN_ROUNDS = 7
_ZOOMS = (0.35, 4.5)  # the narrowest and the widest cells, relative to the usual ones
_ZOOM_STEP = 1.6
_WIDE = 3.5  # radians that a torsion must span within the reactant, if it has one well, to become an axis
_BATCH_BYTES = 2**26
_MOST_COPIES = 4  # of a node's chains, in one round


@stored("search.state")
@dataclass
class SearchState(MethodState):
    """The state of the search, as the checkpoint stores it."""

    plan: PlainRound | ChainRound
    work_units: list[PlainRun | ChainBatch]
    capacity: Capacity
    candidates: tuple[Candidate, ...]
    scales: Scales | None = None
    start: Piece | None = None  # a frame in the reactant
    grids: list[Grid] = field(default_factory=list)
    scanning: bool = False  # whether `grids` are the scans
    columns: list[int] = field(default_factory=list)  # of the candidates that are axes, or are being scanned
    zoom: float = 1.0
    zoomed: int = 0  # -1 once the cells have been narrowed, and 1 once they have been widened
    slow_left_out: tuple[str, ...] = ()
    stage: str = "plain dynamics"
    landscape: Landscape | None = None  # when the search is over
    builds_order: bool = False  # whether the method runs on the landscape's committor
    kept: KeptGrid | None = None  # when the search is over, for a later run to go on from


@dataclass(frozen=True)
class RouteSearch(Method[SearchState, Accumulator]):
    """The search for routes."""

    problem: Problem
    judges_order: bool  # whether the classifier holds an order parameter that can be set against the routes
    may_build_order: bool

    @property
    def tables(self) -> Mapping[str, Table]:
        return {"search_md": FLUX, "search": SEGMENTS}

    def begin(self, capacity: Capacity) -> SearchState:
        assert self.problem.variables is not None
        if not self.problem.variables.candidates:
            return SearchState(PlainRound(0, 0), [], capacity, (), landscape=Landscape())
        if (earlier := self.problem.seeds.search()) and (state := self._taken_over(earlier, capacity)):
            return state
        frames = max(32, _PLAIN_STEPS // self.problem.physics.dynamics.steps_per_frame)
        runs = range(16 if self.problem.physics.atoms == 1 else 8 if self.problem.small else 4)
        candidates = self.problem.variables.candidates
        return SearchState(PlainRound(0, frames), [PlainRun(index) for index in runs], capacity, candidates)

    def fitted(self, state: SearchState, capacity: Capacity) -> SearchState:
        return replace(state, capacity=capacity)

    def accumulator(self) -> Accumulator:
        return Accumulator()

    def assess(self, state: SearchState, accumulator: Accumulator, read: Reader | None = None) -> MethodResult:
        warning = f"The run is still searching for routes ({state.stage}). {RUN_LONGER}"
        warnings = [warning, *not_finite_warnings(accumulator.not_finite)]
        return MethodResult(f"searching for routes: {state.stage}", {}, warnings, finished=state.landscape is not None)

    def next_epoch(self, state: SearchState, accumulator: Accumulator, goal: Goal) -> SearchState:
        if isinstance(state.plan, PlainRound):
            return self._after_plain_round(state, state.plan)
        batches = [batch for batch in state.work_units if isinstance(batch, ChainBatch)]
        for number, grid in enumerate(state.grids):
            if own := [batch for batch in batches if batch.grid == number]:
                grid.absorb(own, state.plan.chains)
        models = [grid.model(self.problem.physics) for grid in state.grids]
        return self._after_scans(state, models) if state.scanning else self._after_grid(state, models[0])

    def _taken_over(self, earlier: EarlierSearch, capacity: Capacity) -> SearchState | None:
        """Return an earlier run's search: as it is if that applies, or else going on from its grid."""
        state = replace(earlier.state, capacity=capacity, work_units=[])
        if (landscape := state.landscape) and earlier.same_states:
            if not self.judges_order:
                return self._finished(state, replace(landscape, order_fault=None))
            if earlier.judged_this_order:
                return self._finished(state, landscape)
        kept = KeptGrid.of(state.grids[0], self.problem) if state.grids and not state.scanning else state.kept
        if kept is None or (grid := kept.adapted(self.problem, earlier.same_products)) is None:
            return None
        state = replace(state, grids=[grid], start=grid.frames[0][0], landscape=None, builds_order=False, kept=None)
        return self._after_grid(state, grid.model(self.problem.physics))

    def _after_plain_round(self, state: SearchState, plan: PlainRound) -> SearchState:
        """Go on with plain dynamics until the scales are known, and then start the scans or the grid."""
        runs = [run for run in state.work_units if isinstance(run, PlainRun)]
        if not any(run.values for run in runs):  # it was the warm-up, or all of the dynamics ended in NaN
            return replace(state, plan=PlainRound(plan.round + 1, 2 * plan.frames))
        scales = Scales.of(runs, state.candidates)
        moving = np.flatnonzero(scales.displacements[-1] > 0).tolist()
        first = [column for column in moving if state.candidates[column].origin is Origin.STATES]
        most_rounds = _MOST_PLAIN_ROUNDS if self.problem.small else _MOST_PLAIN_ROUNDS - 3
        if first and not scales.levelled[first].any() and plan.round < most_rounds:
            return replace(state, plan=PlainRound(plan.round + 1, 2 * plan.frames))
        if not first:
            return self._finished(state, Landscape())
        assert runs[0].flux_trajectory.flux_state is not None
        start = runs[0].flux_trajectory.flux_state.since_reactant.cut(0, 1).pieces[0]
        state = replace(state, scales=scales, start=start)
        if len(moving) <= MOST_AXES and all(state.candidates[n].origin is not Origin.TORSION for n in moving):
            return self._new_grid(replace(state, columns=moving))
        scanned = moving if len(first) > MOST_AXES else [column for column in moving if column not in first]
        grids = [self._grid(state, *scales.axes(state.candidates, [column], 1.0), confined=True) for column in scanned]
        state = replace(state, grids=grids, scanning=True, columns=scanned, stage="scanning the reactant")
        return self._next_round(state, [np.ones(1)] * len(grids))

    def _after_scans(self, state: SearchState, models: list[GridModel]) -> SearchState:
        """Go on scanning, or choose the axes: the states' variables, then those with several wells, then others."""
        wanted = [wanted_segments(model, self._budget, math.inf) for model in models]
        wanted = [
            segments if len(model.nodes) < self._budget.most_nodes / 8 else np.zeros_like(segments)
            for segments, model in zip(wanted, models, strict=True)
        ]
        if any(segments.any() for segments in wanted):
            return self._next_round(state, wanted)
        assert state.scales is not None
        candidates, scans = state.candidates, dict(zip(state.columns, models, strict=True))
        spans = {column: len(np.unique(model.cells)) * model.grid.axes[0].width for column, model in scans.items()}
        moving = np.flatnonzero(state.scales.displacements[-1] > 0).tolist()
        slow = [column for column, model in scans.items() if len(find_wells(model).sub_basins) > 1]
        first = [column for column in moving if candidates[column].origin is Origin.STATES]
        users = [column for column in moving if candidates[column].origin is Origin.USER]
        wide = sorted((n for n in scans if candidates[n].periodic and spans[n] >= _WIDE), key=lambda n: -spans[n])
        needed = list(dict.fromkeys([*first, *slow]))
        columns = list(dict.fromkeys([*needed, *users, *wide]))[: min(max(len(needed), 2), MOST_AXES)]
        left_out = tuple(candidates[column].name for column in slow if column not in columns)
        return self._new_grid(replace(state, columns=columns, scanning=False, slow_left_out=left_out))

    def _after_grid(self, state: SearchState, model: GridModel) -> SearchState:
        """Go on sampling, or start again with other cells, or finish."""
        budget, reached = self._budget, model.markov.rate > 0
        wanted = wanted_segments(model, budget, budget.errors[0])
        if reached and not wanted.any():
            flux, labels = route_labels(model)
            if np.bincount(labels, flux)[1:].sum() > 0.02 * flux.sum():
                wanted = wanted_segments(model, budget, budget.errors[1])
        if not wanted.any():
            wanted = segments_for_weights(model, budget, possible_sub_basins(model))
        if len(model.nodes) > budget.most_nodes:
            if state.zoomed >= 0 and state.zoom * _ZOOM_STEP <= _ZOOMS[1]:
                return self._new_grid(replace(state, zoom=state.zoom * _ZOOM_STEP, zoomed=1))
        elif wanted.any():
            depth = math.log(model.cell_density.max() / model.cell_density.min())
            stage = f"{len(model.nodes)} cells, " + ("product reached" if reached else f"{depth:.0f} kT up")
            return self._next_round(replace(state, stage=stage), [wanted])
        elif not (reached or model.grid.confined) and state.zoomed <= 0 and state.zoom / _ZOOM_STEP >= _ZOOMS[0]:
            # Perhaps a slope is too steep for these cells.
            return self._new_grid(replace(state, zoom=state.zoom / _ZOOM_STEP, zoomed=-1))
        return self._finished(replace(state, kept=KeptGrid.of(model.grid, self.problem)), self._landscape(state, model))

    @property
    def _budget(self) -> Budget:
        return Budget.of(self.problem)

    def _new_grid(self, state: SearchState) -> SearchState:
        assert state.scales is not None
        zoom = state.zoom * (1.6 if len(state.columns) == 3 else 1.0)
        axes, lag = state.scales.axes(state.candidates, state.columns, zoom)
        axes = [
            replace(axis, corrections=state.scales.corrections(state.candidates, column, state.columns))
            for axis, column in zip(axes, state.columns, strict=True)
        ]
        grid = self._grid(state, axes, lag, confined=not self.problem.products)
        return self._next_round(replace(state, grids=[grid], stage="the first cells"), [np.ones(1)])

    def _grid(self, state: SearchState, axes: list[Axis], lag: int, confined: bool) -> Grid:
        assert state.start is not None
        keys = keys_of_frames(np.asarray(state.start.frames), axes, self.problem)
        return Grid(tuple(axes), lag, confined, keys, [[state.start]])

    def _next_round(self, state: SearchState, wanted: list[Array]) -> SearchState:
        """Deal the chains of the nodes that want segments into batches."""
        budget, capacity = self._budget, state.capacity
        batches: list[PlainRun | ChainBatch] = []
        for number, (grid, segments) in enumerate(zip(state.grids, wanted, strict=True)):
            copies = np.minimum(np.ceil(segments / (budget.chains * budget.segments)), _MOST_COPIES).astype(np.int64)
            chains = [
                (node, n) for node in np.flatnonzero(copies).tolist() for n in range(copies[node] * budget.chains)
            ]
            count = math.ceil((2 if capacity.compiled else capacity.spread) / len(wanted))
            count = max(count, math.ceil(len(chains) * self.problem.physics.frame_bytes / _BATCH_BYTES))
            for first in range(min(count, len(chains))):
                own = chains[first::count]
                frames = [grid.frames[node][n % len(grid.frames[node])] for node, n in own]
                nodes = [node for node, _ in own]
                keys, new = grid.keys[nodes], np.isin(nodes, grid.links[:, 0], invert=True).tolist()
                batches.append(
                    ChainBatch(
                        index=len(batches),
                        grid=number,
                        axes=grid.axes,
                        lag=grid.lag,
                        known=grid.keys,
                        keys=keys,
                        frames=_joined(frames),
                        unmoved=new,
                    )
                )
        return replace(state, plan=ChainRound(state.plan.round + 1, budget.segments, budget.chains), work_units=batches)

    def _landscape(self, state: SearchState, model: GridModel) -> Landscape:
        physics, random, axes = self.problem.physics, Stream(self.problem.seed, STREAM, 2).at(0), model.grid.axes
        sub_basins, minima, traps = find_wells(model, physics.solvated)
        several = len(sub_basins) > 1
        found = Landscape(
            axes,
            len(model.nodes),
            free_energy=free_energy_table(model),
            sub_basins=tuple(sub_basins) if several else (),
            traps=tuple(traps),
            slow_left_out=state.slow_left_out,
        )
        if several and not physics.dynamics.drift:
            bias = ridge_bias(model, minima, physics.dynamics.inertial)
            found = replace(found, bias=replace(bias, minima=self._dart_targets(axes, sub_basins)))
        if several or len(axes) > 1:
            found = replace(found, starts=self._starts(model, random))
        if not model.markov.rate:
            return found
        explained = [
            (axis.name, explained_variance(model, cells)) for axis, cells in zip(axes, model.cells.T, strict=True)
        ]
        return replace(
            found,
            missed=missed_flux(model),
            committor=committor_table(model),
            routes=find_routes(model, physics, random),
            order_fault=order_fault(model) if self.judges_order else None,
            predictors=tuple(sorted(explained, key=lambda pair: -pair[1])),
            transition_frames=model.grid.lag * model.markov.transition_time,
        )

    def _dart_targets(self, axes: tuple[Axis, ...], wells: list[Well]) -> Array | None:
        """Return the wells' minima as structures, if the axes are all the coordinates of a particle in a heat bath."""
        physics = self.problem.physics
        complete = physics.atoms == 1 and [axis.name for axis in axes] == list("xyz"[: physics.dimensions])
        return np.array([[well.place] for well in wells]) if complete and physics.dynamics.kind != "nve" else None

    def _starts(self, model: GridModel, random: np.random.Generator) -> Array:
        """Draw structures in the reactant by systematic resampling of its nodes."""
        count = 96 if self.problem.small else 8
        picks = systematic_draws(model.markov.density * model.markov.in_reactant, count, random.random())
        pieces = [frames[random.integers(len(frames))] for frames in (model.grid.frames[n] for n in model.nodes[picks])]
        return np.array([phase_space(np.asarray(piece.frames), piece.dimensions)[0, 0] for piece in pieces])

    def _finished(self, state: SearchState, landscape: Landscape) -> SearchState:
        poor = landscape.order_fault is not None or not self.problem.has_order
        builds = self.may_build_order and poor and landscape.committor is not None
        return replace(state, work_units=[], grids=[], start=None, landscape=landscape, builds_order=builds)


def _joined(frames: list[Piece]) -> list[Piece]:
    """Return the frames as one piece if they are in memory, since many small ones are slow to send to a worker."""
    if all(isinstance(piece.frames, np.ndarray) for piece in frames):
        return [Piece(np.concatenate([piece.frames for piece in frames]), frames[0].dimensions, 0)]
    return frames
