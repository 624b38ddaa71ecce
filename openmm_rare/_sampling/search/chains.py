"""Chains of short segments, each confined to one node: a cell of the grid, and a state or none.

A segment starts with fresh velocities. Where it ends is counted, and the chain moves there only if that is still its
own node. So it samples the equilibrium within its node, as in umbrella sampling with hard walls, and needs no force.

The first frames of a node lie near the side from which it was entered, and would favour the way back: by about 0.1 kT
in every cell, which adds up along a route. So a new chain's segments count only once it has moved within its node.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.cells import Axis, cell_coordinates, nearest_cells
from openmm_rare._cv.classifier import REACTANT
from openmm_rare._engines.base import Snapshot, TrialBatch, Until
from openmm_rare._frames.layout import ORDER, STATE, phase_space
from openmm_rare._paths.batch import run_batch
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.momenta import Momenta
from openmm_rare._paths.path import Piece
from openmm_rare._paths.solvent import relax_solvent
from openmm_rare._paths.streams import Stream
from openmm_rare._sampling.contract import Plan, WorkUnit
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import Phase, RecordKey, Table
from openmm_rare._sampling.task import TaskContext
from openmm_rare._systems.physics import Physics
from openmm_rare._tags import stored

STREAM = 100  # keeps the search's random numbers apart from those of every method
# A row for each step of a batch of chains. `cycle` counts the rounds.
SEGMENTS = Table([("segments", "i4"), ("not_finite", "i4")])

UNCOUNTED = -1  # in place of the node in which a segment ended

_STATE_BITS, _CELL_BITS = 8, 18
_MIDDLE = 1 << _CELL_BITS - 1


def node_keys(cells: Array, states: Array) -> Array:
    """Pack cells and state codes into one integer each. A state other than the reactant is a single node."""
    keys = np.zeros(len(states), dtype=np.int64)
    for column in cells.T:
        keys = keys << _CELL_BITS | np.clip(column + _MIDDLE, 1, 2 * _MIDDLE - 2)
    return np.where(states > REACTANT, 0, keys) << _STATE_BITS | states


def node_states(keys: Array) -> Array:
    """Return the state codes that `node_keys` has packed."""
    return keys & (1 << _STATE_BITS) - 1


def node_cells(keys: Array, axes: int) -> Array:
    """Return the cells that `node_keys` has packed, with a column for each axis."""
    shifts = _STATE_BITS + _CELL_BITS * np.arange(axes)[::-1]
    return (keys[:, None] >> shifts & 2 * _MIDDLE - 1) - _MIDDLE


def keys_of_frames(frames: Array, axes: Sequence[Axis], problem: Problem) -> Array:
    """Return the node of each frame, or -1 where a frame or a variable is not finite."""
    assert problem.variables is not None
    values = problem.variables.read(phase_space(frames, problem.physics.dimensions)[:, 0])
    coordinates = cell_coordinates(axes, problem.variables.along(axes, values))
    sound = (np.abs(coordinates) < _MIDDLE).all(axis=1) & (frames[:, STATE] >= 0)
    cells = nearest_cells(axes, np.where(sound[:, None], coordinates, 0))
    return np.where(sound, node_keys(cells, np.maximum(frames[:, STATE], 0).astype(np.int64)), -1)


@stored("search.chain_round")
@dataclass(frozen=True)
class ChainRound(Plan):
    """A round in which every chain runs the same number of segments."""

    round: int
    segments: int  # of each chain
    chains: int  # that a node keeps


@stored("search.chain_batch")
@dataclass
class ChainBatch(WorkUnit[ChainRound]):
    """Chains on one grid, which advance in step."""

    index: int
    grid: int
    axes: tuple[Axis, ...]
    lag: int
    known: Array  # the keys of the nodes that need no first frames
    keys: Array  # of each chain's node
    frames: list[Piece]  # together, a frame for each chain
    unmoved: list[bool]  # whether each chain still stands where its node was entered
    ends: list[Array] = field(default_factory=list)  # for each segment so far, the node in which each chain's ended
    orders: list[Array] = field(default_factory=list)  # and the order parameter there
    found: list[int] = field(default_factory=list)  # the keys of new nodes, once for each of `arrivals`
    arrivals: list[Piece] = field(default_factory=list)

    def finished(self, plan: ChainRound) -> bool:
        return len(self.ends) >= plan.segments

    def advance(self, problem: Problem, plan: ChainRound, task: TaskContext) -> Routine[None]:
        physics, stream = problem.physics, Stream(problem.seed, STREAM, 1, self.index)
        while not (self.finished(plan) or task.pause()):
            random = stream.at(plan.round, len(self.ends))
            frames = np.concatenate([np.asarray(piece.frames) for piece in self.frames])
            relaxing = 0
            if task.context.solvent is not None and not self.ends:
                relaxing = yield from self._relax_solvent(frames, problem, task, random)
            starts = _with_fresh_velocities(frames, physics, task.context.momenta, random)
            batch = TrialBatch(starts, Until(physics.classifier.other_states), self.lag, random.random(len(starts)))
            ends, lengths, _ = yield from run_batch(batch, physics, task.context)

            keys = keys_of_frames(ends, self.axes, problem)
            stayed, broken = keys == self.keys, keys < 0
            frames[stayed] = ends[stayed]
            self.frames = [Piece(frames, physics.dimensions, 0)]
            unmoved = np.array(self.unmoved) & (len(self.ends) < plan.segments / 2)  # a node may be too thin to move in
            self.ends.append(np.where(unmoved, UNCOUNTED, np.where(broken, self.keys, keys)))
            self.orders.append(np.where(broken, frames[:, ORDER], ends[:, ORDER]))
            for chain in np.flatnonzero(~broken & ~unmoved & ~np.isin(keys, self.known)).tolist():
                if self.found.count(node := int(keys[chain])) < plan.chains:
                    self.found.append(node)
                    self.arrivals.append(Piece(ends[[chain]], physics.dimensions, 0))
            self.unmoved = (unmoved & ~stayed).tolist()
            steps = relaxing + int(lengths.sum()) * physics.dynamics.steps_per_frame
            key = RecordKey(Phase.PREPARATION, plan.round, self.index)
            task.record("search", key, steps, segments=len(keys), not_finite=int(broken.sum()))

    def _relax_solvent(
        self, frames: Array, problem: Problem, task: TaskContext, random: np.random.Generator
    ) -> Routine[int]:
        """Let the solvent of each chain's frame relax, which its segments are too short for. Return the steps."""
        physics, total = problem.physics, 0
        for chain, key in enumerate(self.keys.tolist()):
            trial = frames[[chain]]
            positions = phase_space(trial, physics.dimensions)[0, 0]
            positions[...], steps = relax_solvent(positions.copy(), task.context, random)
            trial[0, ORDER], trial[0, STATE] = physics.classifier.read(positions, np.zeros_like(positions))
            if keys_of_frames(trial, self.axes, problem)[0] == key:
                frames[chain] = trial[0]
            total += steps
            yield []
        return total


def _with_fresh_velocities(frames: Array, physics: Physics, momenta: Momenta, random: np.random.Generator) -> Array:
    """Return a copy of the frames, with the velocities of half a step earlier drawn anew."""
    frames = frames.copy()
    if not physics.dynamics.inertial:
        return frames
    phase = phase_space(frames, physics.dimensions)
    if physics.dynamics.kind != "nve":  # in the middle scheme, the velocities between steps are Maxwell's too
        phase[:, 1] = momenta.maxwell(phase[:, 0], random)
        return frames
    for positions, velocities in phase:
        point = momenta.kick(Snapshot(positions, np.zeros_like(positions)), 1.0, random)
        velocities[...] = 0 if point is None else point.velocities
    return momenta.leapfrog(frames, 0)
