"""A replica of a forward flux method. In every cycle it grows one tree: a whole calculation, from flux to product.

The three schemes differ only in how a stage hands out its trials, and in which of the successes it keeps.
"""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from openmm_rare._analysis.efficiency import SCHEMES, Scheme
from openmm_rare._engines.frames import ORDER, STATE
from openmm_rare._engines.spool import in_chunks
from openmm_rare._methods.ffs.records import Costs, record_tree
from openmm_rare._methods.ffs.rosenbluth import Chain, first_successes
from openmm_rare._methods.ffs.trials import Owner, Shots, allotted, try_from
from openmm_rare._model.arrays import Array
from openmm_rare._model.gauge import REACTANT
from openmm_rare._model.physics import periodic_box
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.roam import Passage
from openmm_rare._paths.rows import Rows
from openmm_rare._paths.streams import Stream
from openmm_rare._paths.tree import Level, Points, Tree
from openmm_rare._sampling.contract import Bench, Phase, Problem
from openmm_rare._sampling.evidence import record_route
from openmm_rare._sampling.flux import Wanderer
from openmm_rare._tags import stored

PATHS_OF_A_TREE = 10
_TRANSFERS = 3.0  # their cost, over that of the flux trajectory, which is a small part of the whole
_KEEPING_CYCLES = 8  # what is kept comes from so many cycles, about the shortest run


@stored("ffs.plan")
@dataclass(frozen=True)
class Growth:
    """The plan of an epoch of production."""

    open_ended: ClassVar[bool] = True

    scheme: Scheme
    cycles: int  # at which the epoch ends
    replicas: int
    interfaces: tuple[float, ...]
    trials: tuple[float, ...]
    points: int  # that a tree has at the first interface, on average
    store_every: int
    flux_frames: int
    most_trials: float  # in a stage of branched growth, beyond which it stops branching
    traced_trees: int  # how many keep the frames between their states, for paths
    traced_scale: float  # their size, relative to the others. Keeping frames is slow
    kept_trees: int

    def among(self, first: int, cycle: int, replica: int) -> bool:
        """Whether a tree is one of the `first` that are set aside."""
        share = min(math.ceil(first / _KEEPING_CYCLES), self.replicas)
        return replica < share and cycle * share + replica < first


@stored("ffs.replica")
@dataclass
class Grower:
    index: int
    wanderer: Wanderer
    chains: list[Chain]  # of the Rosenbluth method, one for each interface
    cycle: int = 0
    skipped: int = 0  # crossings since the last one that was stored
    tree: Tree | None = None
    traced: bool = False
    fired: int = 0  # from the tree's last level
    found: list[Points] = field(default_factory=list)  # for its next level
    costs: list[Costs] = field(default_factory=list)
    growth: Growth | None = None  # the plan that its tree began with. A new epoch may have begun since

    def finished(self, plan: Growth) -> bool:
        return self.cycle >= plan.cycles

    def advance(self, problem: Problem, plan: Growth, bench: Bench) -> Routine[None]:
        return _Sitting(self, problem, plan, bench).run()


class _Sitting:
    """A grower at work on a bench."""

    def __init__(self, grower: Grower, problem: Problem, plan: Growth, bench: Bench) -> None:
        self._grower, self._problem, self._plan, self._bench = grower, problem, plan, bench
        # Each scheme has numbers of its own, so that runs with one seed are independent opinions.
        self._flux_stream, self._trial_stream, self._choices = (
            Stream(problem.seed, owner, grower.index, SCHEMES.index(plan.scheme))
            for owner in (Owner.FLUX, Owner.TRIAL, Owner.CHOICE)
        )

    def run(self) -> Routine[None]:
        grower, plan, physics = self._grower, self._plan, self._problem.physics
        self._plan = grower.growth or plan
        while not (grower.finished(plan) or self._bench.pause()):
            if (tree := grower.tree) is None:
                self._plan = grower.growth = plan
                frames = Rows(f"{grower.cycle}-{grower.index}")
                grower.tree = Tree(
                    grower.cycle, grower.index, physics.dimensions, periodic_box(physics.system), frames, []
                )
                grower.traced = plan.among(plan.traced_trees, grower.cycle, grower.index)
                grower.wanderer.frames, grower.costs = 0, [Costs() for _ in plan.interfaces]
            elif not tree.levels:
                yield from self._flux(tree)
            elif len(tree.levels) <= len(plan.interfaces):
                yield from self._stage(tree)
            else:
                self._harvest(tree)
                grower.tree, grower.cycle = None, grower.cycle + 1

    def _flux(self, tree: Tree) -> Routine[None]:
        """One leg. All crossings count toward the flux, however few are stored."""
        grower, plan = self._grower, self._plan
        place = (Phase.PRODUCTION, grower.cycle, grower.index)
        length = math.ceil(plan.flux_frames * self._scale)
        leg = yield from grower.wanderer.leg(
            self._problem,
            self._bench,
            self._flux_stream,
            place,
            length,
            plan.interfaces[0],
            lean=True,
            transfers=_TRANSFERS,
        )
        for passage in leg.passages:
            stored = passage.crossings[(-1 - grower.skipped) % plan.store_every :: plan.store_every]
            grower.skipped = (grower.skipped + len(passage.crossings)) % plan.store_every
            if len(stored):
                frames = self._bench.kit.momenta.leapfrog(passage.segment.frames[stored], passage.segment.lead)
                trails = _heads(passage, stored) if grower.traced else None
                grower.found.append(self._stored(tree, np.full(len(stored), -1), frames, trails))
        if grower.wanderer.frames >= length:
            points = Points.joined(grower.found)
            self._add_level(tree, points, np.full(len(points), float(plan.store_every)))

    def _stage(self, tree: Tree) -> Routine[None]:
        """Volleys from the last level, until all its trials are fired or the sitting is over."""
        grower, bench, number, level = self._grower, self._bench, len(tree.levels) - 1, tree.levels[-1]
        target = (*self._plan.interfaces, math.inf)[number + 1]
        place = (Phase.PRODUCTION, grower.cycle, grower.index, number)
        owners = np.repeat(np.arange(len(level.points), dtype=np.int32), level.trials)
        while grower.fired < len(owners):
            if bench.pause():
                return
            parents = owners[grower.fired : grower.fired + bench.kit.volley_size]
            starts = tree.frames.take(level.points.rows[parents], bench.shelf)
            random = self._trial_stream.at(grower.cycle, (number << 40) + grower.fired)
            shots = yield from try_from(starts, target, self._problem, bench, place, random, grower.traced)
            grower.found.append(self._children(tree, parents, shots))
            grower.costs[number].add(shots)
            grower.fired += len(parents)

        points = Points.joined(grower.found)
        level.successes = np.bincount(points.parents, minlength=len(level.points))
        if self._plan.scheme == "ffs":
            share = np.full(len(level.points), len(level.points) / max(self._direct_trials(number), 1))
        elif self._plan.scheme == "branched-growth":
            share = 1 / level.trials
        else:
            points, share = first_successes(points), level.successes / level.trials
        self._add_level(tree, points, (level.weights * share)[points.parents])

    def _children(self, tree: Tree, parents: Array, shots: Shots) -> Points:
        won = np.flatnonzero(shots.success)
        moved = shots.lengths[won] > 0
        trails = None
        if shots.trails is not None:
            places = np.cumsum(shots.lengths > 0) - 1
            trails = [[shots.trails[place][:-1]] for place in places[won[moved]]]
        if moved.all():
            return self._stored(tree, parents[won], shots.frames.take(won, axis=0), trails)
        points = tree.levels[-1].points.take(parents[won])
        points.parents, points.trails[:] = parents[won], 0
        new = self._stored(tree, parents[won[moved]], shots.frames.take(won[moved], axis=0), trails)
        points.rows[moved], points.trails[moved] = new.rows, new.trails
        points.orders[moved], points.states[moved] = new.orders, new.states
        return points

    def _stored(self, tree: Tree, parents: Array, frames: Array, trails: list[list[Array]] | None) -> Points:
        """A trail has the frames that lead up to a state, in parts."""
        lengths, parts = np.ones(len(frames), dtype=np.int64), [frames]
        if trails:
            lengths += [sum(map(len, trail)) for trail in trails]
            parts = [part for trail, last in zip(trails, frames, strict=True) for part in (*trail, last[None])]
        rows = tree.frames.count - 1 + np.cumsum(lengths)
        for chunk in (chunk for part in parts for chunk in in_chunks(part)):
            tree.frames.append(chunk, self._bench.shelf)
        return Points(parents, rows, lengths, frames[:, ORDER].copy(), frames[:, STATE].astype(np.int8))

    @property
    def _scale(self) -> float:
        return self._plan.traced_scale if self._grower.traced else 1.0

    def _direct_trials(self, number: int) -> int:
        return max(1, round(self._plan.trials[number] * self._plan.points * self._scale))

    def _add_level(self, tree: Tree, points: Points, weights: Array) -> None:
        plan, number, size = self._plan, len(tree.levels), len(points)
        if number == len(plan.interfaces) or not size:
            trials = np.zeros(size, dtype=np.int64)
        elif plan.scheme == "ffs":
            trials = allotted(size, self._direct_trials(number), self._choices.at(tree.cycle, 3 * number).random())
        else:
            trials = np.full(size, int(min(plan.trials[number], max(1, plan.most_trials / size))))
        tree.levels.append(Level(points, weights, trials, np.zeros(size, dtype=np.int64)))
        self._grower.found, self._grower.fired = [], 0

    def _harvest(self, tree: Tree) -> None:
        grower, plan, bench, last = self._grower, self._plan, self._bench, tree.levels[-1]
        tree.finished = True
        votes = None
        if plan.scheme == "rosenbluth":
            chains = enumerate(zip(grower.chains, tree.levels, strict=False))
            votes = [chain.run(level, self._choices.at(tree.cycle, 3 * n + 1)) for n, (chain, level) in chains]
        record_tree(tree, grower.costs, votes, self._problem, bench)
        if len(last.points):
            # Systematic resampling. Each path that is drawn stands for an equal part of the tree's weight.
            draws, total = min(PATHS_OF_A_TREE, len(last.points)), float(last.weights.sum())
            marks = (np.arange(draws) + self._choices.at(tree.cycle, 2).random()) / draws * total
            picks = np.searchsorted(np.cumsum(last.weights)[:-1], marks, side="right")
            for index, count in zip(*np.unique(picks, return_counts=True), strict=True):
                weight = count * total / draws
                if grower.traced:
                    bench.keep(tree.cycle, tree.replica, tree.path(index, bench.shelf), weight)
                record_route(tree.ancestry(index, bench.shelf), weight, self._problem, bench, tree.cycle, tree.replica)
        if plan.among(plan.kept_trees, tree.cycle, tree.replica) and len(tree.levels[0].points):
            bench.trees.append(bench.shelf.put_tree(tree))


def _heads(passage: Passage, crossings: Array) -> list[list[Array]]:
    """For each crossing, the frames before it, from the last one in the reactant."""
    path = passage.path
    ends = crossings + path.length - passage.segment.length
    home = np.flatnonzero(path.state() == REACTANT)
    starts = home[np.searchsorted(home, ends) - 1]
    spans = zip(starts.tolist(), ends.tolist(), strict=True)
    return [[piece.frames for piece in path.cut(*span).pieces] for span in spans]
