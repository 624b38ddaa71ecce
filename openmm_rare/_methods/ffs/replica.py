"""A replica of a forward flux method. In every cycle it grows one tree: a whole calculation, from flux to product.

The three schemes differ only in how a stage hands out its trials, and in which of the successes it keeps.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import REACTANT
from openmm_rare._frames.filed import in_chunks
from openmm_rare._frames.layout import ORDER, STATE
from openmm_rare._frames.store import FrameStore
from openmm_rare._methods.ffs.efficiency import SCHEMES
from openmm_rare._methods.ffs.plan import FfsPlan
from openmm_rare._methods.ffs.records import Costs, record_tree
from openmm_rare._methods.ffs.rosenbluth import RosenbluthChain, first_successes
from openmm_rare._methods.ffs.settings import FfsStreamId
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.flux_md import FluxSegment
from openmm_rare._paths.streams import Stream
from openmm_rare._paths.tree import Level, Points, Tree
from openmm_rare._sampling.contract import Replica
from openmm_rare._sampling.evidence import record_route
from openmm_rare._sampling.flux import FluxTrajectory
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.task import TaskContext
from openmm_rare._sampling.trials import TrialResults, allotted, try_from
from openmm_rare._statistics.resampling import systematic_draws
from openmm_rare._systems.physics import periodic_box
from openmm_rare._tags import stored

PATHS_OF_A_TREE = 10
_TRANSFER_COST = 3.0  # of transfers between sub-basins, relative to the flux MD, which is a small part of the whole


@stored("ffs.replica")
@dataclass
class FfsReplica(Replica[FfsPlan]):
    """A flux trajectory, and the tree that is growing from it."""

    flux_trajectory: FluxTrajectory
    chains: list[RosenbluthChain]  # of the Rosenbluth method, one for each interface
    skipped: int = 0  # crossings since the last one that was stored
    tree: Tree | None = None
    traced: bool = False  # whether the tree keeps the frames between its states
    fired: int = 0  # trials from the tree's last level
    found: list[Points] = field(default_factory=list)  # for its next level
    costs: list[Costs] = field(default_factory=list)
    tree_plan: FfsPlan | None = None  # the plan that its tree began with. A new epoch may have begun since

    def from_flux(self, index: int, cycle: int) -> "FfsReplica":
        """Return a new replica with copies of this one's flux trajectory and chains. Its first tree is of `cycle`."""
        chains = [replace(chain) for chain in self.chains]
        return FfsReplica(index, replace(self.flux_trajectory), chains, cycle=cycle, first_cycle=cycle)

    def growing_trees(self) -> list[Tree]:
        return [self.tree] if self.tree is not None and self.tree.levels else []

    def advance(self, problem: Problem, plan: FfsPlan, task: TaskContext) -> Routine[None]:
        return _FfsCycle(self, problem, plan, task).run()


class _FfsCycle:
    """Runs the cycles of an `FfsReplica`."""

    def __init__(self, replica: FfsReplica, problem: Problem, plan: FfsPlan, task: TaskContext) -> None:
        self._replica, self._problem, self._plan, self._task = replica, problem, plan, task
        # Each scheme has numbers of its own, so that runs with one seed are independent.
        self._flux_stream, self._trial_stream, self._choices = (
            Stream(problem.seed, stream_id, replica.index, SCHEMES.index(plan.scheme))
            for stream_id in (FfsStreamId.FLUX, FfsStreamId.TRIAL, FfsStreamId.CHOICE)
        )

    def run(self) -> Routine[None]:
        """Grow trees, until the replica is finished or the task pauses."""
        replica, plan, physics = self._replica, self._plan, self._problem.physics
        self._plan = replica.tree_plan or plan
        while not (replica.finished(plan) or self._task.pause()):
            if (tree := replica.tree) is None:
                self._plan = replica.tree_plan = plan
                replica.tree = Tree(
                    replica.cycle, replica.index, physics.dimensions, periodic_box(physics.system), FrameStore(), []
                )
                replica.traced = plan.among(plan.traced_trees, replica.cycle, replica.index)
                replica.flux_trajectory.frames, replica.costs = 0, [Costs() for _ in plan.interfaces]
            elif not tree.levels:
                yield from self._flux(tree)
            elif len(tree.levels) <= len(plan.interfaces):
                yield from self._stage(tree)
            else:
                self._finish_tree(tree)
                replica.tree, replica.cycle = None, replica.cycle + 1

    def _flux(self, tree: Tree) -> Routine[None]:
        """Run one chunk of MD, and store crossings of the first interface. All count toward the flux, stored or not."""
        replica, plan = self._replica, self._plan
        length = math.ceil(plan.flux_frames * self._scale)
        chunk = yield from replica.flux_trajectory.chunk(
            self._problem,
            self._task,
            self._flux_stream,
            replica.key(plan),
            length,
            plan.interfaces[0],
            lean=True,
            transfers=_TRANSFER_COST,
        )
        for flux_segment in chunk.segments:
            stored = flux_segment.crossings[(-1 - replica.skipped) % plan.store_every :: plan.store_every]
            replica.skipped = (replica.skipped + len(flux_segment.crossings)) % plan.store_every
            if len(stored):
                frames = self._task.context.momenta.leapfrog(
                    flux_segment.segment.frames[stored], flux_segment.segment.lead
                )
                traces = _frames_before(flux_segment, stored) if replica.traced else None
                replica.found.append(self._store_points(tree, np.full(len(stored), -1), frames, traces))
        if replica.flux_trajectory.frames >= length:
            points = Points.joined(replica.found)
            self._add_level(tree, points, np.full(len(points), float(plan.store_every)))

    def _stage(self, tree: Tree) -> Routine[None]:
        """Fire batches of trials from the last level. Once all are fired, add the next level."""
        replica, task, number, level = self._replica, self._task, len(tree.levels) - 1, tree.levels[-1]
        target = (*self._plan.interfaces, math.inf)[number + 1]
        key = replica.key(self._plan)
        trial_parents = np.repeat(np.arange(len(level.points), dtype=np.int32), level.trials)
        while replica.fired < len(trial_parents):
            if task.pause():
                return
            parents = trial_parents[replica.fired : replica.fired + task.context.batch_size]
            starts = tree.frames.take(level.points.rows[parents], task.files)
            random = self._trial_stream.at(replica.cycle, (number << 40) + replica.fired)
            shots = yield from try_from(starts, target, self._problem, task, key, number, random, replica.traced)
            replica.found.append(self._children(tree, parents, shots))
            replica.costs[number].add(shots)
            replica.fired += len(parents)

        points = Points.joined(replica.found)
        level.successes = np.bincount(points.parents, minlength=len(level.points))
        if self._plan.scheme == "ffs":
            share = np.full(len(level.points), len(level.points) / max(self._direct_trials(number), 1))
        elif self._plan.scheme == "branched-growth":
            share = 1 / level.trials
        else:
            points, share = first_successes(points), level.successes / level.trials
        self._add_level(tree, points, (level.weights * share)[points.parents])

    def _children(self, tree: Tree, parents: Array, shots: TrialResults) -> Points:
        """Return the points where a batch's successes ended. One that needed no dynamics shares its parent's frame."""
        succeeded = np.flatnonzero(shots.success)
        moved = shots.lengths[succeeded] > 0
        traces = None
        if shots.traces is not None:
            trace_indices = np.cumsum(shots.lengths > 0) - 1
            traces = [[shots.traces[index][:-1]] for index in trace_indices[succeeded[moved]]]
        if moved.all():
            return self._store_points(tree, parents[succeeded], shots.frames.take(succeeded, axis=0), traces)
        points = tree.levels[-1].points.take(parents[succeeded])
        points.parents, points.traces[:] = parents[succeeded], 0
        new = self._store_points(tree, parents[succeeded[moved]], shots.frames.take(succeeded[moved], axis=0), traces)
        points.rows[moved], points.traces[moved] = new.rows, new.traces
        points.orders[moved], points.states[moved] = new.orders, new.states
        return points

    def _store_points(self, tree: Tree, parents: Array, frames: Array, traces: list[list[Array]] | None) -> Points:
        """Append the frames to the tree's store, and return them as points.

        A trace has the frames that lead up to one of them, in parts.
        """
        lengths, parts = np.ones(len(frames), dtype=np.int64), [frames]
        if traces:
            lengths += [sum(map(len, trace)) for trace in traces]
            parts = [part for trace, last in zip(traces, frames, strict=True) for part in (*trace, last[None])]
        rows = tree.frames.count - 1 + np.cumsum(lengths)
        for chunk in (chunk for part in parts for chunk in in_chunks(part)):
            tree.frames.append(chunk, self._task.files)
        return Points(parents, rows, lengths, frames[:, ORDER].copy(), frames[:, STATE].astype(np.int8))

    @property
    def _scale(self) -> float:
        return self._plan.traced_scale if self._replica.traced else 1.0

    def _direct_trials(self, number: int) -> int:
        """Return the total number of trials that direct FFS fires from an interface."""
        return max(1, round(self._plan.trials[number] * self._plan.points * self._scale))

    def _add_level(self, tree: Tree, points: Points, weights: Array) -> None:
        """Add the points as the tree's next level, and share out their trials."""
        plan, number, size = self._plan, len(tree.levels), len(points)
        if number == len(plan.interfaces) or not size:
            trials = np.zeros(size, dtype=np.int64)
        elif plan.scheme == "ffs":
            trials = allotted(size, self._direct_trials(number), self._choices.at(tree.cycle, 3 * number).random())
        else:
            trials = np.full(size, int(min(plan.trials[number], max(1, plan.most_trials / size))))
        tree.levels.append(Level(points, weights, trials, np.zeros(size, dtype=np.int64)))
        self._replica.found, self._replica.fired = [], 0

    def _finish_tree(self, tree: Tree) -> None:
        """Record a tree that has all its levels, and draw transition paths from it."""
        replica, plan, task, last = self._replica, self._plan, self._task, tree.levels[-1]
        tree.finished = True
        rosenbluth_sums = None
        if plan.scheme == "rosenbluth":
            chains = enumerate(zip(replica.chains, tree.levels, strict=False))
            rosenbluth_sums = [
                chain.run(level, self._choices.at(tree.cycle, 3 * n + 1)) for n, (chain, level) in chains
            ]
        record_tree(tree, replica.costs, rosenbluth_sums, task)
        if len(last.points):
            # Each path that is drawn stands for an equal part of the tree's weight.
            draws, total = min(PATHS_OF_A_TREE, len(last.points)), float(last.weights.sum())
            picks = systematic_draws(last.weights, draws, self._choices.at(tree.cycle, 2).random())
            for index, count in zip(*np.unique(picks, return_counts=True), strict=True):
                weight = count * total / draws
                if replica.traced:
                    task.keep(
                        tree.cycle, tree.replica, tree.path(index, task.files, in_memory=self._problem.small), weight
                    )
                record_route(tree.ancestry(index, task.files), weight, self._problem, task, tree.cycle, tree.replica)
        if plan.among(plan.kept_trees, tree.cycle, tree.replica) and len(tree.levels[0].points):
            task.trees.append(tree)


def _frames_before(flux_segment: FluxSegment, crossings: Array) -> list[list[Array]]:
    """Return for each crossing the frames before it, from the last one in the reactant."""
    path = flux_segment.path
    ends = crossings + path.length - flux_segment.segment.length
    in_reactant = np.flatnonzero(path.state() == REACTANT)
    starts = in_reactant[np.searchsorted(in_reactant, ends) - 1]
    spans = zip(starts.tolist(), ends.tolist(), strict=True)
    return [[piece.frames for piece in path.cut(*span).pieces] for span in spans]
