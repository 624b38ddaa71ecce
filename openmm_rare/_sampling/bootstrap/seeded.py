"""Finding true transitions near a trajectory that the user has, by shooting from its frames with fresh velocities.

Only its positions are used. So it may be coarse, biased, or from another temperature, and it need not reach the states.
"""

import math
from dataclasses import dataclass

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import NO_STATE, REACTANT
from openmm_rare._engines.base import Snapshot
from openmm_rare._paths.context import Outcome, Trial
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.tis import TisEnsemble
from openmm_rare._paths.extension import extend
from openmm_rare._paths.path import Path
from openmm_rare._paths.streams import Stream, StreamId
from openmm_rare._sampling.contract import Plan, WorkUnit
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import NO_ENSEMBLE, MoveCode, Phase, RecordKey
from openmm_rare._sampling.task import TaskContext
from openmm_rare._systems.physics import Physics, periodic_box
from openmm_rare._tags import stored

TRIES = 16  # of a chain in a round
_MOST_SEED_FRAMES = 200
_INTERPOLATED = 16


def seed_frames(frames: Array, physics: Physics) -> Array:
    """Return a trajectory's frames between the states, from the reactant to a product as far as that can be told."""
    state = physics.classifier.read_many(frames, np.zeros_like(frames))[1]
    product = physics.classifier.are_products(state)
    in_state = np.flatnonzero(product | (state == REACTANT))
    if len(changes := np.flatnonzero(product[in_state[1:]] != product[in_state[:-1]])):
        first, last = in_state[changes[0] : changes[0] + 2]
        frames = frames[first : last + 1][:: -1 if product[first] else 1]
        frames = frames[1:-1] if len(frames) > 2 else _between(frames[0], frames[1], periodic_box(physics.system))
    elif (state == NO_STATE).any():
        backward = len(in_state) and bool(product[in_state[0]]) == (in_state.mean() < len(frames) / 2)
        frames = frames[state == NO_STATE][:: -1 if backward else 1]
    return frames[np.unique(np.linspace(0, len(frames) - 1, _MOST_SEED_FRAMES).round().astype(int))]


def _between(first: Array, last: Array, box: Array | None) -> Array:
    """Return structures on the straight line between two, by the nearest periodic images."""
    step = last - first
    if box is not None:
        cell = box[: step.shape[1], : step.shape[1]]
        step -= np.round(step @ np.linalg.inv(cell)) @ cell
    return first + np.linspace(0, 1, _INTERPOLATED + 2)[1:-1, None, None] * step


@stored("seeded_search.round")
@dataclass(frozen=True)
class SeededRound(Plan):
    """A round of shooting from the frames of the user's trajectories."""

    round: int
    guides: list[Array]  # the `seed_frames` of each trajectory


@stored("seeded_search.chain")
@dataclass
class SeededChain(WorkUnit[SeededRound]):
    """A chain that shoots from one trajectory's seed frames until it finds a transition.

    It moves on along them if both ends of a shot fall back to the reactant, and back if both go on.
    """

    index: int
    place: float = 0.5  # where it shoots next, from 0 at the first seed frame to 1 at the last
    tries: int = 0
    path: Path | None = None

    def finished(self, plan: SeededRound) -> bool:
        return self.path is not None or self.tries >= TRIES * (plan.round + 1)

    def advance(self, problem: Problem, plan: SeededRound, task: TaskContext) -> Routine[None]:
        frames = plan.guides[self.index % len(plan.guides)]
        stream = Stream(problem.seed, StreamId.SEEDED_SEARCH, self.index)
        while not (self.finished(plan) or task.pause()):
            random = stream.at(self.tries)
            positions = frames[min(int(self.place * len(frames)), len(frames) - 1)]
            trial, direction = yield from _attempt(positions, problem, task, random)
            stride = max(0.25 / math.sqrt(1 + self.tries), 1 / len(frames))
            self.place = float(np.clip(self.place + stride * (direction + random.uniform(-0.5, 0.5)), 0, 1))
            self.tries, self.path = self.tries + 1, trial.path
            key = RecordKey(Phase.PREPARATION, plan.round, self.index)
            task.record_move(key, NO_ENSEMBLE, MoveCode.SHOOT, trial, self.path)


def _attempt(
    positions: Array, problem: Problem, task: TaskContext, random: np.random.Generator
) -> Routine[tuple[Trial, int]]:
    """Shoot both ways from a structure with fresh velocities, and accept the path if it is a transition.

    Also returns the way to move along the seed frames: +1 toward the product, -1 toward the reactant, or 0.
    """
    classifier = task.context.classifier
    ensemble, frames = TisEnsemble(classifier, math.inf, problem.max_frames), 0
    point = task.context.momenta.kick(Snapshot(positions, np.zeros_like(positions)), 1.0, random)
    if point is None or (path := task.context.frame(point)).end < 0:
        return Trial(Outcome.BAD_KICK), 0
    for backward, seed in zip((True, False), random.random(2).tolist(), strict=True):
        trial = yield from extend(path, ensemble.until, ensemble.max_frames, seed, backward)
        frames += trial.frames
        if trial.path is None:
            return trial._replace(frames=frames), 0
        path = trial.path
    if path.end == REACTANT and path.first[1] != REACTANT:
        path = path.reversed() if classifier.reversible else path.reversed().reread(classifier)
    if ensemble.holds(path):
        return Trial(Outcome.ACCEPTED, frames, path), 0
    return Trial(Outcome.NO_CROSSING, frames), 1 if path.end == REACTANT else -1
