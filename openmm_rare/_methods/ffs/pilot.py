"""The pilot: one small pass from the reactant to the products, which places the interfaces and times the trials.

Nothing from it enters the rate. Where interfaces are to be placed, a round of trials first runs on to a state. The
next interface goes where a quarter of them got to, and a second round collects states there.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from openmm_rare._engines.choice import Capacity
from openmm_rare._engines.frames import ORDER
from openmm_rare._methods.ffs.trials import Owner, allotted, try_from
from openmm_rare._methods.levels import MOST_FRUITLESS, has_stalled, next_level
from openmm_rare._model.arrays import Array
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensemble import EDGE
from openmm_rare._paths.streams import Stream
from openmm_rare._sampling.contract import Bench, Phase, Problem
from openmm_rare._sampling.flux import Wanderer
from openmm_rare._tags import stored

_WARM_UP_STEPS = 2048
_MOST_REPEATS = 64


@stored("ffs.initial_md_round")
@dataclass(frozen=True)
class Survey:
    """A round of plain dynamics. Round 0 only warms up."""

    round: int
    frames: int
    interface: float
    samples: int  # that a scout keeps


@stored("ffs.initial_md_run")
@dataclass
class Scout:
    """Counts the crossings of the first interface, and keeps those that draw the lowest lots."""

    index: int
    wanderer: Wanderer = field(default_factory=Wanderer)
    frames: int = 0
    crossings: int = 0
    samples: Array | None = None  # a frame in each row, after its lot

    def finished(self, plan: Survey) -> bool:
        return self.wanderer.frames >= plan.frames

    def advance(self, problem: Problem, plan: Survey, bench: Bench) -> Routine[None]:
        stream, lots = (Stream(problem.seed, owner, self.index) for owner in (Owner.FLUX, Owner.SAMPLE))
        place = (Phase.PREPARATION, plan.round, self.index)
        while not (self.finished(plan) or bench.pause()):
            leg = yield from self.wanderer.leg(problem, bench, stream, place, plan.frames, plan.interface, lean=True)
            self.frames, self.crossings = self.frames + leg.frames, self.crossings + leg.crossings
            random = lots.at(self.wanderer.legs)
            for _, segment, crossings in (passage for passage in leg.passages if len(passage.crossings)):
                frames = bench.kit.momenta.leapfrog(segment.frames[crossings], segment.lead)
                drawn = np.column_stack((random.random(len(frames)), frames))
                self.samples = _lowest([drawn] if self.samples is None else [self.samples, drawn], plan.samples)


@stored("ffs.pilot_round")
@dataclass(frozen=True)
class Sortie:
    """A round of trials from the newest interface."""

    round: int
    interface: int
    target: float
    repeats: int  # of each start
    exploring: bool = False


@stored("ffs.pilot_chain")
@dataclass
class Pioneer:
    index: int
    starts: Array
    done: int = 0
    frames: int = 0  # that were integrated
    reaches: list[Array] = field(default_factory=list)
    successes: int = 0
    found: list[Array] = field(default_factory=list)  # where the first successes ended

    def finished(self, plan: Sortie) -> bool:
        return self.done >= len(self.starts) * plan.repeats

    def advance(self, problem: Problem, plan: Sortie, bench: Bench) -> Routine[None]:
        stream, size = Stream(problem.seed, Owner.PILOT, self.index), len(self.starts)
        place = (Phase.PREPARATION, plan.round, self.index, plan.interface)
        while not (self.finished(plan) or bench.pause()):
            trials = np.arange(self.done, min(self.done + bench.kit.volley_size, size * plan.repeats))
            random = stream.at(plan.round, self.done)
            shots = yield from try_from(self.starts[trials % size], plan.target, problem, bench, place, random)
            self.reaches.append(shots.reaches)
            if not plan.exploring and self.successes < size:
                self.found.append(shots.frames[shots.success][: size - self.successes])
            self.done, self.frames = self.done + len(trials), self.frames + int(shots.lengths.sum())
            self.successes += int(shots.success.sum())


@stored("ffs.pilot")
@dataclass
class Pilot:
    """What the pilot has found so far."""

    capacity: Capacity
    replicas: int
    wanderers: list[Wanderer] = field(default_factory=list)
    interfaces: list[float] = field(default_factory=list)
    edge: float = math.inf  # the lowest order parameter seen at the first interface
    crossings: int = 0
    crossing_frames: float = 0.0  # between two crossings
    bunching: float = 1.0  # the variance of the count of crossings, over its mean
    trials: list[int] = field(default_factory=list)  # from each interface, toward the next
    successes: list[int] = field(default_factory=list)
    frames: list[int] = field(default_factory=list)
    found: list[Array] = field(default_factory=list)  # at the next interface
    fruitless: int = 0  # rounds in a row in which no trial got further

    @property
    def hopeless(self) -> bool:
        return self.fruitless >= MOST_FRUITLESS

    def _share(self, problem: Problem) -> int:
        """The trials of one walker in a round."""
        batched = self.capacity.lanes > self.capacity.workers
        return math.ceil((1024 if batched else 192 if problem.small else 48) / self.replicas)

    def first_round(self, problem: Problem) -> tuple[Survey, list[Scout]]:
        frames = max(256, _WARM_UP_STEPS // problem.physics.dynamics.steps_per_frame)
        interface = problem.interfaces[0] if problem.interfaces else EDGE
        return Survey(0, frames, interface, 0), [Scout(index) for index in range(self.replicas)]

    def after_survey(
        self, problem: Problem, survey: Survey, scouts: list[Scout]
    ) -> tuple[Survey, list[Scout]] | tuple[Sortie, list[Pioneer]]:
        share = self._share(problem)
        counts = np.array([scout.crossings for scout in scouts])
        if survey.round == 0 or counts.sum() < share * len(scouts) / 4:
            for scout in scouts:
                scout.wanderer.frames = 0
            frames = survey.frames // 2 if survey.round == 0 else min(2 * survey.frames, 2**24)
            scouts = scouts if survey.round else [Scout(scout.index, scout.wanderer) for scout in scouts]
            return Survey(survey.round + 1, frames, survey.interface, 2 * share), scouts
        self.wanderers, self.crossings = [scout.wanderer for scout in scouts], int(counts.sum())
        self.crossing_frames = sum(scout.frames for scout in scouts) / self.crossings
        self.bunching = max(1.0, float(counts.var(ddof=1) / counts.mean()))
        points = _lowest([scout.samples for scout in scouts if scout.samples is not None], share * len(scouts))[:, 1:]
        self.edge = float(points[:, ORDER].min())
        return self._from(problem, survey.interface, points, survey.round + 1)

    def after_sortie(
        self, problem: Problem, sortie: Sortie, pioneers: list[Pioneer]
    ) -> tuple[Sortie, list[Pioneer]] | None:
        """The next round, or None once the products are reached."""
        again = [Pioneer(pioneer.index, pioneer.starts) for pioneer in pioneers]
        repeats = min(2 * sortie.repeats, _MOST_REPEATS if self.capacity.lanes > self.capacity.workers else 2)
        if sortie.exploring:
            reaches = np.concatenate([reaches for pioneer in pioneers for reaches in pioneer.reaches])
            level = next_level(reaches, self.interfaces[-1], math.inf)
            if level is None or (level < math.inf and has_stalled(self.interfaces[1:])):
                self.fruitless += 1
                return Sortie(sortie.round + 1, sortie.interface, math.inf, repeats, exploring=True), again
            if level < math.inf:
                return Sortie(sortie.round + 1, sortie.interface, level, 1), again

        successes = sum(pioneer.successes for pioneer in pioneers)
        self.trials[-1] += sum(pioneer.done for pioneer in pioneers)
        self.frames[-1] += sum(pioneer.frames for pioneer in pioneers)
        self.successes[-1] += successes
        self.found += [frames for pioneer in pioneers for frames in pioneer.found]
        self.fruitless = 0 if successes else self.fruitless + 1
        if not sortie.exploring and self.successes[-1] < min(32, self._share(problem) * self.replicas // 8):
            return Sortie(sortie.round + 1, sortie.interface, sortie.target, repeats), again
        points, self.found = self.found, []
        if sortie.target == math.inf:
            return None
        return self._from(problem, sortie.target, np.concatenate(points), sortie.round + 1)

    def _from(self, problem: Problem, interface: float, points: Array, number: int) -> tuple[Sortie, list[Pioneer]]:
        """The first round from a new interface."""
        self.interfaces.append(interface)
        for counts in (self.trials, self.successes, self.frames):
            counts.append(0)
        given, reached = problem.interfaces, len(self.interfaces)
        target = given[reached] if given and reached < len(given) else math.inf
        starts = np.repeat(points, allotted(len(points), self._share(problem) * self.replicas, 0.5), axis=0)
        pioneers = [Pioneer(index, starts[index :: self.replicas].copy()) for index in range(self.replicas)]
        return Sortie(number, reached - 1, target, 1, exploring=given is None), pioneers

    def flux_bound(self) -> float:
        """Roughly, in crossings a frame, the most that passes the newest interface."""
        stages = list(zip(self.successes[:-1], self.trials, strict=False))
        variance = self.bunching / self.crossings + sum(1 / successes for successes, _ in stages)
        return math.prod(s / n for s, n in stages) / self.crossing_frames * math.exp(2 * math.sqrt(variance))


def _lowest(parts: list[Array], count: int) -> Array:
    rows = np.concatenate(parts)
    return rows[np.argsort(rows[:, 0])[:count]]
