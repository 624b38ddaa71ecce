"""Growing a path for every ensemble from the one starting structure, and placing the interfaces on the way.

A population of paths climbs level by level. After a round of shooting, the next level is the one that a quarter of
them reach, and those paths are copied to refill the population. Each level's population is then close to its
equilibrium ensemble. Given interfaces become levels too, with as many others between them as the climb needs.
"""

import copy
import math
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from openmm_rare._engines.choice import Capacity
from openmm_rare._methods.levels import MOST_FRUITLESS, has_stalled, next_level
from openmm_rare._methods.tis.climbers import SHOTS, Climber, Pitch, Scout, Survey
from openmm_rare._methods.tis.replica import Owner
from openmm_rare._methods.tis.tuning import tuned_kick
from openmm_rare._model.arrays import Array
from openmm_rare._paths.ensemble import EDGE
from openmm_rare._paths.path import Path
from openmm_rare._paths.streams import Stream
from openmm_rare._sampling.contract import Problem
from openmm_rare._sampling.flux import Wanderer
from openmm_rare._tags import stored

_SHOTS_A_LEVEL = 768  # by all climbers together, where few are needed
_FEWEST_SHOTS = 12


@stored("bootstrap.state")
@dataclass
class Ascent:
    """What the climb has found so far."""

    pitch_type: ClassVar[type[Pitch]] = Pitch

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
    shots: int = SHOTS
    divided: bool = False  # whether the workers share each replica

    @property
    def flux_bound(self) -> float:
        """Roughly, the most that reaches the present level."""
        assert self.log_flux is not None
        return math.exp(self.log_flux + 2 * math.sqrt(self.log_variance))

    def mean_frames(self) -> list[float]:
        return [float(np.mean([path.length for path in seeds])) for seeds in self.seeds]

    def paths_for(self, replica: int) -> list[Path]:
        return [seeds[replica % len(seeds)] for seeds in self.seeds]

    def wanderer_for(self, replica: int) -> Wanderer:
        return copy.copy(self.wanderers[replica % len(self.wanderers)])

    @property
    def hopeless(self) -> bool:
        return self.fruitless >= MOST_FRUITLESS

    def replica_count(self, problem: Problem) -> int:
        """Enough to fill the lanes, though each replica's ensembles wait for each other at the end of a cycle."""
        wanted = max(problem.fewest_replicas, 4 * self.capacity.lanes / (len(self.interfaces) + 1))
        multiple = 1 if self.divided else self.capacity.workers
        return self.replicas or multiple * math.ceil(wanted / multiple)

    def first_round(self, problem: Problem) -> tuple[Survey, list[Scout]]:
        # All replicas descend from this population. What it lacks they all lack, and their scatter does not show it.
        batched = self.capacity.lanes > self.capacity.workers
        population = max(self.capacity.lanes, 96 if batched else 32 if problem.small else 8)
        if _needs_few_shots(problem):
            population = max(self.capacity.lanes, min(population, 64))
            self.shots = min(self.shots, max(_FEWEST_SHOTS, _SHOTS_A_LEVEL // population))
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
        pitch = self.pitch_type(survey.round + 1, EDGE, 0.5, self.shots)
        return pitch, _refill(problem, pitch, list(paths), np.array(counts), len(scouts))

    def after_pitch(
        self, problem: Problem, pitch: Pitch, climbers: list[Climber]
    ) -> tuple[Pitch, list[Climber]] | None:
        """The next round, or None when every ensemble has its paths."""
        given = problem.interfaces
        paths = [climber.path for climber in climbers]
        acceptance = sum(climber.accepted for climber in climbers) / (pitch.shots * len(climbers))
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
        reaches = np.array([climber.reaches[pitch.shots // 4 :] for climber in climbers]).ravel()
        level = self._next_level(problem, pitch, reaches, goal)
        if level == math.inf:
            return None
        if level is None or (has_stalled(self.levels) and level != goal):
            self.fruitless += 1
            return replace(pitch, round=pitch.round + 1, kick=kick), [
                Climber(n, path, path) for n, path in enumerate(paths)
            ]

        share = float(np.mean(reaches >= level))
        assert self.log_flux is not None
        self.log_flux += math.log(share)
        self.log_variance += (1 - share) / max(share * len(climbers), 1)
        self.levels.append(level)
        self.fruitless = 0
        parents = [path for path in paths if pitch.reach(problem, path) >= level]
        if len(parents) < 2:
            parents = [climber.best for climber in climbers if pitch.reach(problem, climber.best) >= level]
        weights = np.ones(len(parents))
        if _needs_few_shots(problem):  # every climber counts by its successes, so that no route dies out by chance
            weights = (reaches >= level).reshape(len(climbers), -1).mean(axis=1)
            parents = [one.path if pitch.reach(problem, one.path) >= level else one.best for one in climbers]
        pitch = replace(pitch, round=pitch.round + 1, level=level, kick=kick)
        return pitch, _refill(problem, pitch, parents, weights, len(climbers))

    def _next_level(self, problem: Problem, pitch: Pitch, reaches: Array, goal: float) -> float | None:
        return next_level(reaches, pitch.level, goal)


def _needs_few_shots(problem: Problem) -> bool:
    """Whether the search vouches for the order parameter, and there is no solvent that would lag behind the climb."""
    landscape, physics = problem.landscape, problem.physics
    if landscape is None or landscape.committor is None or physics.system.usesPeriodicBoundaryConditions():
        return False
    return physics.gauge.table is not None or (physics.atoms == 1 and landscape.order_fault is None)


def _refill(problem: Problem, pitch: Pitch, parents: list[Path], weights: Array, size: int) -> list[Climber]:
    """Systematic resampling, which loses fewer parents than independent draws do."""
    random = Stream(problem.seed, Owner.RESAMPLING).at(pitch.round)
    marks = (np.arange(size) + random.random()) * weights.sum() / size
    picks = random.permutation(np.searchsorted(np.cumsum(weights), marks))
    return [Climber(index, parents[pick], parents[pick]) for index, pick in enumerate(picks)]
