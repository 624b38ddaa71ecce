"""The pilot: one small pass from the reactant to the products, which places the interfaces and times the trials.

Nothing from it enters the rate. Where interfaces are to be placed, a round of trials first runs on to a state. The
next interface goes where a quarter of them got to, and a second round collects states there.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._frames.layout import ORDER
from openmm_rare._methods.ffs.settings import FfsStreamId
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.tis import LAMBDA_A
from openmm_rare._paths.streams import Stream
from openmm_rare._sampling.bootstrap.initial_md import InitialMdRound, InitialMdRun, after_warm_up, longer_round
from openmm_rare._sampling.bootstrap.levels import LevelSearch, has_stalled, next_level
from openmm_rare._sampling.contract import MethodResult, Plan, WorkUnit, WorkUnits, resized
from openmm_rare._sampling.phases import Round
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import Phase, RecordKey
from openmm_rare._sampling.task import TaskContext
from openmm_rare._sampling.trials import allotted, try_from
from openmm_rare._tags import stored

_WARM_UP_STEPS = 2048
_MOST_REPEATS = 64


@stored("ffs.initial_md_run")
@dataclass
class CrossingSampler(InitialMdRun):
    """Counts the crossings of the first interface, and keeps a random sample: those with the lowest random keys."""

    samples: Array | None = None  # a frame in each row, after its random key

    def advance(self, problem: Problem, plan: InitialMdRound, task: TaskContext) -> Routine[None]:
        stream = Stream(problem.seed, FfsStreamId.FLUX, self.index)
        key_stream = Stream(problem.seed, FfsStreamId.SAMPLE, self.index)
        while not (self.finished(plan) or task.pause()):
            chunk = yield from self.flux_trajectory.chunk(
                problem, task, stream, self.key(plan), plan.frames, plan.interface, lean=True
            )
            self.frames, self.crossings = self.frames + chunk.frames, self.crossings + chunk.crossings
            random = key_stream.at(self.flux_trajectory.chunks)
            for _, segment, crossings in chunk.segments:
                if not len(crossings):
                    continue
                frames = task.context.momenta.leapfrog(segment.frames[crossings], segment.lead)
                drawn = np.column_stack((random.random(len(frames)), frames))
                self.samples = _lowest_keys([drawn] if self.samples is None else [self.samples, drawn], plan.samples)


@stored("ffs.pilot_round")
@dataclass(frozen=True)
class PilotRound(Plan):
    """A round of trials from the newest interface."""

    round: int
    interface: int
    target: float
    repeats: int  # of each start
    exploring: bool = False  # the trials run on to a state, to show where the next interface should go


@stored("ffs.pilot_chain")
@dataclass
class PilotChain(WorkUnit[PilotRound]):
    """Fires one share of a pilot round's trials."""

    index: int
    starts: Array
    done: int = 0
    frames: int = 0  # that were integrated
    reaches: list[Array] = field(default_factory=list)
    successes: int = 0
    found: list[Array] = field(default_factory=list)  # where the first successes ended

    def finished(self, plan: PilotRound) -> bool:
        return self.done >= len(self.starts) * plan.repeats

    def advance(self, problem: Problem, plan: PilotRound, task: TaskContext) -> Routine[None]:
        stream, size = Stream(problem.seed, FfsStreamId.PILOT, self.index), len(self.starts)
        key = RecordKey(Phase.PREPARATION, plan.round, self.index)
        while not (self.finished(plan) or task.pause()):
            trials = np.arange(self.done, min(self.done + task.context.batch_size, size * plan.repeats))
            random = stream.at(plan.round, self.done)
            shots = yield from try_from(
                self.starts[trials % size], plan.target, problem, task, key, plan.interface, random
            )
            self.reaches.append(shots.max_progress)
            if not plan.exploring and self.successes < size:
                self.found.append(shots.frames[shots.success][: size - self.successes])
            self.done, self.frames = self.done + len(trials), self.frames + int(shots.lengths.sum())
            self.successes += int(shots.success.sum())


@stored("ffs.pilot")
@dataclass(kw_only=True)
class Pilot(LevelSearch):
    """What the pilot has found so far."""

    replicas: int
    crossings: int = 0
    crossing_frames: float = 0.0  # between two crossings
    bunching: float = 1.0  # the variance of the count of crossings, over its mean
    trials: list[int] = field(default_factory=list)  # from each interface, toward the next
    successes: list[int] = field(default_factory=list)
    frames: list[int] = field(default_factory=list)
    found: list[Array] = field(default_factory=list)  # at the next interface

    def _trials_per_chain(self, problem: Problem) -> int:
        """Return how many starting points a chain gets in a round."""
        batched = self.capacity.concurrent_copies > self.capacity.workers
        unbatched_trials = 192 if problem.small else 48
        return math.ceil((1024 if batched else unbatched_trials) / self.replicas)

    def fit(self, problem: Problem, like: Self, work_units: WorkUnits) -> WorkUnits:
        """Take another size. A round of trials keeps its chains, since they share a fixed number of trials."""
        self.capacity, self.replicas = like.capacity, like.replicas
        if self.flux_trajectories:
            self.flux_trajectories = resized(self.flux_trajectories, self.replicas, lambda one, _: replace(one))
        if work_units and isinstance(work_units[0], CrossingSampler):
            return resized(work_units, self.replicas, lambda run, index: run.copied(index))
        return work_units

    def first_round(self, problem: Problem) -> Round:
        frames = max(256, _WARM_UP_STEPS // problem.physics.dynamics.steps_per_frame)
        interface = problem.interfaces[0] if problem.interfaces else LAMBDA_A
        return Round(
            InitialMdRound(0, frames, interface, 0), [CrossingSampler(index) for index in range(self.replicas)]
        )

    def _after_initial_md(self, problem: Problem, plan: InitialMdRound, runs: WorkUnits) -> Round:
        share = self._trials_per_chain(problem)
        if plan.round == 0:
            return after_warm_up(plan, runs, plan.frames // 2, samples=2 * share)
        counts = np.array([run.crossings for run in runs])
        if counts.sum() < share * len(runs) / 4:
            return longer_round(plan, runs)
        self.flux_trajectories, self.crossings = [run.flux_trajectory for run in runs], int(counts.sum())
        self.crossing_frames = sum(run.frames for run in runs) / self.crossings
        self.bunching = max(1.0, float(counts.var(ddof=1) / counts.mean()))
        points = _lowest_keys([run.samples for run in runs if run.samples is not None], share * len(runs))[:, 1:]
        self.edge = float(points[:, ORDER].min())
        return self._first_round_from(problem, plan.interface, points, plan.round + 1)

    def _after_level(self, problem: Problem, plan: PilotRound, chains: WorkUnits) -> Round | None:
        """Take in a round of trials. Return the next round, or None once the products are reached."""
        again = [PilotChain(chain.index, chain.starts) for chain in chains]
        repeats = min(2 * plan.repeats, _MOST_REPEATS if self.capacity.concurrent_copies > self.capacity.workers else 2)
        if plan.exploring:
            reaches = np.concatenate([reaches for chain in chains for reaches in chain.reaches])
            level = next_level(reaches, self.interfaces[-1], math.inf)
            if level is None or (level < math.inf and has_stalled(self.interfaces[1:])):
                self.stalled_rounds += 1
                return Round(PilotRound(plan.round + 1, plan.interface, math.inf, repeats, exploring=True), again)
            if level < math.inf:
                return Round(PilotRound(plan.round + 1, plan.interface, level, 1), again)

        successes = sum(chain.successes for chain in chains)
        self.trials[-1] += sum(chain.done for chain in chains)
        self.frames[-1] += sum(chain.frames for chain in chains)
        self.successes[-1] += successes
        self.found += [frames for chain in chains for frames in chain.found]
        self.stalled_rounds = 0 if successes else self.stalled_rounds + 1
        if not plan.exploring and self.successes[-1] < min(32, self._trials_per_chain(problem) * self.replicas // 8):
            return Round(PilotRound(plan.round + 1, plan.interface, plan.target, repeats), again)
        points, self.found = self.found, []
        if plan.target == math.inf:
            return None
        return self._first_round_from(problem, plan.target, np.concatenate(points), plan.round + 1)

    def _first_round_from(self, problem: Problem, interface: float, points: Array, number: int) -> Round:
        """Add an interface, and return the first round of trials from its `points`."""
        self.interfaces.append(interface)
        for counts in (self.trials, self.successes, self.frames):
            counts.append(0)
        given, reached = problem.interfaces, len(self.interfaces)
        target = given[reached] if given and reached < len(given) else math.inf
        if given is None:  # where an earlier run has placed the next interface, there is no need to explore
            table = problem.physics.classifier.table
            earlier = problem.seeds.interfaces(None if table is None else table.values)
            target = earlier[reached] if earlier[:reached] == self.interfaces and reached < len(earlier) else math.inf
        starts = np.repeat(points, allotted(len(points), self._trials_per_chain(problem) * self.replicas, 0.5), axis=0)
        chains = [PilotChain(index, starts[index :: self.replicas].copy()) for index in range(self.replicas)]
        return Round(PilotRound(number, reached - 1, target, 1, exploring=given is None and target == math.inf), chains)

    def flux_bound(self) -> float:
        """Return a rough upper bound on the flux through the newest interface, in crossings per frame."""
        stages = list(zip(self.successes[:-1], self.trials, strict=False))
        variance = self.bunching / self.crossings + sum(1 / successes for successes, _ in stages)
        return math.prod(s / n for s, n in stages) / self.crossing_frames * math.exp(2 * math.sqrt(variance))

    def _assess_level(self, problem: Problem, plan: PilotRound) -> MethodResult:
        height = f"order {self.shown_interfaces[-1]:.6g}"
        return self.progress(
            f"pilot: at {height}",
            waiting=f"No rate yet, only a rough upper bound: the pilot is at {height}.",
            stuck=(
                f"No success beyond {height}, so there is only a rough upper bound on the rate. Check that the order "
                "parameter rises all the way to the product in small steps, and that interfaces are close. With weak "
                'friction, use method = "tis".'
            ),
            bound=self.flux_bound() / problem.physics.dynamics.frame_time,
        )


def _lowest_keys(parts: list[Array], count: int) -> Array:
    """Return the `count` rows whose first column is lowest."""
    rows = np.concatenate(parts)
    return rows[np.argsort(rows[:, 0])[:count]]
