"""Growing a path for every ensemble from the one starting structure, and placing the interfaces on the way.

A population of paths climbs level by level. After a round of shooting, the next level is the one that a quarter of
them reach, and those paths are copied to refill the population. Each level's population is then close to its
equilibrium ensemble. Given interfaces become levels too, with as many others between them as the climb needs.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from openmm_rare._engines.choice import Capacity
from openmm_rare._methods.base import Problem
from openmm_rare._methods.roaming import Wanderer
from openmm_rare._methods.tis.climbers import SHOTS, Climber, Pitch, Scout, Survey
from openmm_rare._methods.tis.replica import Owner
from openmm_rare._methods.tis.tuning import tuned_kick
from openmm_rare._model.arrays import Array
from openmm_rare._paths.ensemble import EDGE, reach
from openmm_rare._paths.path import Path
from openmm_rare._paths.streams import Stream

TARGET = 0.25  # crossing probability from one level to the next
_GOOD_ENOUGH = 0.15  # for the last stage, or to go straight to a given interface
_MOST_LEVELS = 150
_MOST_FRUITLESS = 30
_STALL_LEVELS = 8  # the climb has stalled if so many levels gain less than this share of its height:
_STALL_GAIN = 1e-3


@dataclass
class Ascent:
    """What the climb has found so far."""

    capacity: Capacity
    replicas: int | None  # if the user has set them
    wanderers: list[Wanderer] = field(default_factory=list)
    interfaces: list[float] = field(default_factory=list)
    kicks: list[float] = field(default_factory=list)
    seeds: list[list[Path]] = field(default_factory=list)  # for each interface
    levels: list[float] = field(default_factory=list)
    edge: float = math.inf  # the lowest order parameter seen on leaving the reactant
    log_flux: float | None = None  # of the paths that reach the present level; a rough figure
    log_variance: float = 0.0
    fruitless: int = 0  # rounds at the present level in which no path got further

    @property
    def stalled(self) -> bool:
        levels = self.levels
        creeping = len(levels) > _STALL_LEVELS and (
            levels[-1] - levels[-_STALL_LEVELS] < _STALL_GAIN * (levels[-1] - levels[0])
        )
        return creeping or len(levels) >= _MOST_LEVELS

    @property
    def hopeless(self) -> bool:
        return self.fruitless >= _MOST_FRUITLESS

    def replica_count(self, problem: Problem) -> int:
        """Enough to fill the lanes, though each replica's ensembles wait for each other at the end of a cycle."""
        wanted = max(12 if problem.small else 4, 4 * self.capacity.lanes / (len(self.interfaces) + 1))
        return self.replicas or self.capacity.workers * math.ceil(wanted / self.capacity.workers)

    def first_round(self, problem: Problem) -> tuple[Survey, list[Scout]]:
        # All replicas descend from this population. What it lacks they all lack, and their scatter does not show it.
        batched = self.capacity.lanes > self.capacity.workers
        population = max(self.capacity.lanes, 96 if batched else 32 if problem.small else 8)
        frames = max(64, 512 // problem.physics.dynamics.steps_per_frame)
        return Survey(0, frames), [Scout(index) for index in range(population)]

    def after_survey(
        self, problem: Problem, survey: Survey, scouts: list[Scout]
    ) -> tuple[Survey, list[Scout]] | tuple[Pitch, list[Climber]]:
        found = [(scout.sample, scout.excursions) for scout in scouts if scout.sample is not None]
        for scout in scouts:
            scout.wanderer.frames = 0
        if survey.round == 0:  # still close to the starting structure
            return Survey(1, survey.frames), [Scout(scout.index, scout.wanderer) for scout in scouts]
        if len(found) < len(scouts) / 4:
            return Survey(survey.round + 1, min(2 * survey.frames, 2**24)), scouts
        paths, counts = zip(*found, strict=True)
        time = sum(scout.frames for scout in scouts) * problem.physics.dynamics.frame_time
        self.log_flux, self.log_variance = math.log(sum(counts) / time), 1 / len(found)
        self.wanderers = [scout.wanderer for scout in scouts]
        pitch = Pitch(survey.round + 1, EDGE, kick=0.5)
        return pitch, _refill(problem, pitch, list(paths), np.array(counts), len(scouts))

    def after_pitch(
        self, problem: Problem, pitch: Pitch, climbers: list[Climber]
    ) -> tuple[Pitch, list[Climber]] | None:
        """The next round, or None when every ensemble has its paths."""
        gauge, given = problem.physics.gauge, problem.interfaces
        paths = [climber.path for climber in climbers]
        acceptance = sum(climber.accepted for climber in climbers) / (SHOTS * len(climbers))
        kick = tuned_kick(pitch.kick, acceptance, problem.physics.dynamics)
        if pitch.level == EDGE:
            self.edge = min(self.edge, *(float(path.order()[1]) for path in paths))
        if (given is None or pitch.level in given) and pitch.level not in self.interfaces:
            self.interfaces.append(pitch.level)
            self.kicks.append(kick)
            self.seeds = [seeds[: self.replica_count(problem)] for seeds in (*self.seeds, paths)]
        if given is not None and len(self.interfaces) == len(given):
            return None

        goal = math.inf if given is None else given[len(self.interfaces)]
        reaches = np.array([climber.reaches[SHOTS // 4 :] for climber in climbers]).ravel()
        level = next_level(reaches, pitch.level, goal)
        if level == math.inf:
            return None
        if level is None or (self.stalled and level != goal):
            self.fruitless += 1
            return Pitch(pitch.round + 1, pitch.level, kick), [Climber(n, path, path) for n, path in enumerate(paths)]

        share = float(np.mean(reaches >= level))
        assert self.log_flux is not None
        self.log_flux += math.log(share)
        self.log_variance += (1 - share) / max(share * len(climbers), 1)
        self.levels.append(level)
        self.fruitless = 0
        parents = [path for path in paths if reach(path, gauge) >= level]
        if len(parents) < 2:
            parents = [climber.best for climber in climbers if reach(climber.best, gauge) >= level]
        pitch = Pitch(pitch.round + 1, level, kick)
        return pitch, _refill(problem, pitch, parents, np.ones(len(parents)), len(climbers))


def next_level(reaches: Array, level: float, goal: float) -> float | None:
    """The level, up to `goal`, that a share of `reaches` closest to the target has crossed. None if none is new."""
    if np.mean(reaches >= goal) >= _GOOD_ENOUGH:
        return goal
    values, counts = np.unique(np.minimum(reaches, goal), return_counts=True)
    if len(values) == 1:
        return None
    shares = np.cumsum(counts[::-1])[::-1] / len(reaches)
    best = 1 + int(np.argmin(np.abs(np.log(shares[1:] / TARGET))))
    chosen = float(values[best])
    if chosen == goal:
        return goal
    digits = 2 - math.floor(math.log10(chosen - values[0]))
    rounded = round(math.floor(chosen * 10.0**digits) / 10.0**digits, digits)
    return rounded if level < rounded <= chosen else chosen


def _refill(problem: Problem, pitch: Pitch, parents: list[Path], weights: Array, size: int) -> list[Climber]:
    """Systematic resampling, which loses fewer parents than independent draws do."""
    random = Stream(problem.seed, Owner.RESAMPLING).at(pitch.round)
    marks = (np.arange(size) + random.random()) * weights.sum() / size
    picks = random.permutation(np.searchsorted(np.cumsum(weights), marks))
    return [Climber(index, parents[pick], parents[pick]) for index, pick in enumerate(picks)]
