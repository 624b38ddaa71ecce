"""Finding true paths near a trajectory that the user has, by shooting from its frames with fresh velocities.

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
_COOLINGS = 5  # each halves what a structure has in excess of the thermal energy
_COOLING_STEP = 16  # a path's length over the most frames by which its shooting point moves


def guides_of(problem: Problem, most: int) -> list[Array]:
    """Return the `seed_frames` of the user's trajectories: at most so many, taken evenly from all of them."""
    trajectories = (*problem.trajectories, *problem.seeds.trajectories())
    guides = [guide for frames in trajectories for guide in seed_frames(frames, problem.physics)]
    return [guides[number] for number in _evenly(len(guides), most)]


def seed_frames(frames: Array, physics: Physics) -> list[Array]:
    """Return the frames between the states for each of a trajectory's crossings, from the reactant to a product.

    One that does not cross gives its frames outside the states, in that direction as far as it can be told.
    """
    state = physics.classifier.read_many(frames, np.zeros_like(frames))[1]
    product = physics.classifier.are_products(state)
    in_state = np.flatnonzero(product | (state == REACTANT))
    guides = []
    for change in np.flatnonzero(product[in_state[1:]] != product[in_state[:-1]]).tolist():
        first, last = in_state[change : change + 2]
        own = frames[first : last + 1][:: -1 if product[first] else 1]
        guides.append(own[1:-1] if len(own) > 2 else _between(own[0], own[1], periodic_box(physics.system)))
    if not guides and (state == NO_STATE).any():
        backward = len(in_state) and bool(product[in_state[0]]) == (in_state.mean() < len(frames) / 2)
        guides.append(frames[state == NO_STATE][:: -1 if backward else 1])
    return [guide[_evenly(len(guide), _MOST_SEED_FRAMES)] for guide in guides]


def _evenly(count: int, most: int) -> list[int]:
    """Return at most so many of the indices below `count`, evenly spaced."""
    return [round(index) for index in np.linspace(0, count - 1, min(count, most)).tolist()]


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
    guides: list[Array]  # from `guides_of`
    level: float = math.inf  # that a path from the reactant has to cross. Only a transition crosses infinity


@stored("seeded_search.chain")
@dataclass
class SeededChain(WorkUnit[SeededRound]):
    """A chain that shoots from one trajectory's seed frames until it finds a transition.

    It moves on along them if both ends of a shot fall back to the reactant, and back if both go on.

    The frames may be hot or strained, and a weak thermostat would leave the path so. So the chain then shoots with
    fresh velocities from beside its last shooting point, until it has accepted a few more paths.
    """

    index: int
    place: float = 0.5  # where it shoots next, from 0 at the first seed frame to 1 at the last
    tries: int = 0
    path: Path | None = None
    point: int = 0  # the frame from which the path was shot
    coolings: int = 0  # that the path still needs

    @property
    def found(self) -> bool:
        """Whether it has a path, and that has the run's temperature."""
        return self.path is not None and not self.coolings

    def finished(self, plan: SeededRound) -> bool:
        return self.found or self.tries >= TRIES * (plan.round + 1)

    def advance(self, problem: Problem, plan: SeededRound, task: TaskContext) -> Routine[None]:
        frames = plan.guides[self.index % len(plan.guides)]
        stream = Stream(problem.seed, StreamId.SEEDED_SEARCH, self.index)
        dynamics = problem.physics.dynamics
        coolings = _COOLINGS if dynamics.inertial and dynamics.kind != "nve" else 0
        while not (self.finished(plan) or task.pause()):
            random = stream.at(self.tries)
            if self.path is None:
                positions = frames[min(int(self.place * len(frames)), len(frames) - 1)]
            else:
                step = int(random.choice((-1, 1)) * random.integers(1, 2 + self.path.length // _COOLING_STEP))
                positions = self.path.snapshot(max(1, min(self.point + step, self.path.length - 2))).positions
            trial, direction = yield from _attempt(positions, plan.level, problem, task, random)
            if self.path is None:
                stride = max(0.25 / math.sqrt(1 + self.tries), 1 / len(frames))
                self.place = float(np.clip(self.place + stride * (direction + random.uniform(-0.5, 0.5)), 0, 1))
            if trial.path is not None:
                self.coolings = coolings if self.path is None else self.coolings - 1
                self.path, self.point = trial.path, trial.shooting_frame or 0
            self.tries += 1
            key = RecordKey(Phase.PREPARATION, plan.round, self.index)
            task.record_move(key, NO_ENSEMBLE, MoveCode.SHOOT, trial, self.path)


def _attempt(
    positions: Array, level: float, problem: Problem, task: TaskContext, random: np.random.Generator
) -> Routine[tuple[Trial, int]]:
    """Shoot both ways from a structure with fresh velocities, and accept a path from the reactant across `level`.

    Also returns the way to move along the seed frames: +1 toward the product, -1 toward the reactant, or 0.
    """
    classifier = task.context.classifier
    ensemble, frames, shot_at = TisEnsemble(classifier, level, problem.max_frames), 0, 0
    point = task.context.momenta.kick(Snapshot(positions, np.zeros_like(positions)), 1.0, random)
    if point is None or (path := task.context.frame(point)).end < 0:
        return Trial(Outcome.BAD_KICK), 0
    for backward, seed in zip((True, False), random.random(2).tolist(), strict=True):
        trial = yield from extend(path, ensemble.until, ensemble.max_frames, seed, backward)
        frames += trial.frames
        if trial.path is None:
            return trial._replace(frames=frames), 0
        path, shot_at = trial.path, trial.path.length - 1 if backward else shot_at
    if path.end == REACTANT and path.first[1] != REACTANT:
        path = path.reversed() if classifier.reversible else path.reversed().reread(classifier)
        shot_at = path.length - 1 - shot_at
    if ensemble.holds(path):
        return Trial(Outcome.ACCEPTED, frames, path, shot_at), 0
    return Trial(Outcome.NO_CROSSING, frames), 1 if path.end == REACTANT else -1
