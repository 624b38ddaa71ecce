"""A replica for the TPS rate: one long path that visits a product, and a path in every window of every set."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import NO_STATE, FrameClassifier
from openmm_rare._methods.tps_rate.windows import fixed_move
from openmm_rare._paths.context import Outcome
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.base import PathEnsemble
from openmm_rare._paths.ensembles.fixed_length import FixedLengthEnsemble
from openmm_rare._paths.path import Path
from openmm_rare._paths.streams import Stream, StreamId
from openmm_rare._sampling.contract import CyclePlan, Replica
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import MoveCode, Phase, Table
from openmm_rare._sampling.task import TaskContext
from openmm_rare._tags import stored

# A row for each move, and the path after it. Ensemble 0 holds the long paths, and the windows follow. For a long path,
# bit n of `inside` says that it is in a product at the nth of `marks`, and of `last` that its last state was one.
WINDOWS = Table(
    [
        ("ensemble", "i2"),
        ("move", "i1"),
        ("outcome", "i1"),
        ("reach", "f8"),
        ("end", "i1"),
        ("inside", "i8"),
        ("last", "i8"),
    ],
    {"move": MoveCode, "outcome": Outcome},
)
INTERVALS = 32  # of the correlation function


@stored("tps_rate.windows")
@dataclass(frozen=True)
class EndPointWindows:
    """A set of umbrella windows on the last frame's order parameter, for paths of `length` frames."""

    length: int
    levels: tuple[float, ...]


@stored("tps_rate.plan")
@dataclass(frozen=True, kw_only=True)
class TpsRatePlan(CyclePlan):
    """The plan of an epoch of the TPS rate."""

    length: int  # of the long paths
    window_sets: tuple[EndPointWindows, ...]
    kicks: tuple[float, ...]  # these two for every ensemble
    moves: tuple[int, ...]

    @cached_property
    def marks(self) -> Array:
        """The frames at which long paths are read: an even grid, and then the end of each set's paths."""
        grid = np.linspace(0, self.length - 1, INTERVALS + 1).round().astype(int)
        return np.append(grid, [window_set.length - 1 for window_set in self.window_sets])

    @property
    def targets(self) -> list[float]:
        """What the path of each ensemble has to reach."""
        return [np.inf, *(level for window_set in self.window_sets for level in (*window_set.levels[1:], np.inf))]

    def ensembles(self, problem: Problem) -> list[FixedLengthEnsemble]:
        """Return the ensemble of the long paths, and then every window."""
        classifier = problem.physics.classifier
        windows = (
            FixedLengthEnsemble(classifier, window_set.length, level)
            for window_set in self.window_sets
            for level in window_set.levels
        )
        return [FixedLengthEnsemble(classifier, self.length, visits=True), *windows]


@stored("tps_rate.replica")
@dataclass
class TpsRateReplica(Replica[TpsRatePlan]):
    """A path in every ensemble: the long path first, and then the windows."""

    paths: list[Path]
    moves: list[int]  # done in this cycle, in each ensemble

    def current_paths(self) -> Mapping[int, Path]:
        return dict(enumerate(self.paths))

    def ensembles(self, problem: Problem, plan: TpsRatePlan) -> Mapping[int, PathEnsemble]:
        return dict(enumerate(plan.ensembles(problem)))

    def advance(self, problem: Problem, plan: TpsRatePlan, task: TaskContext) -> Routine[None]:
        ensembles, targets = plan.ensembles(problem), plan.targets
        streams = [Stream(problem.seed, StreamId.CHAIN, plan.phase, self.index, n) for n in range(len(ensembles))]
        while not self.finished(plan):
            yield [self._chain(n, ensembles[n], streams[n], problem, plan, task) for n in range(len(ensembles))]
            if self.moves != list(plan.moves):
                return
            # A path that belongs to the next window is swapped with that window's, at no cost.
            for low in range(1, len(ensembles) - 1):
                if targets[low] < np.inf and ensembles[low].max_progress(self.paths[low]) >= targets[low]:
                    self.paths[low : low + 2] = self.paths[low + 1], self.paths[low]
            self.moves, self.cycle = [0] * len(ensembles), self.cycle + 1
        if plan.phase is Phase.PRODUCTION and task.context.classifier.is_product(self.paths[0].end):
            task.keep(self.cycle, self.index, self.paths[0])

    def _chain(
        self,
        number: int,
        ensemble: FixedLengthEnsemble,
        stream: Stream,
        problem: Problem,
        plan: TpsRatePlan,
        task: TaskContext,
    ) -> Routine[None]:
        """Make and record the cycle's moves in one ensemble."""
        noisy = problem.physics.dynamics.kind != "nve"
        inside, last, key = 0, 0, self.key(plan)
        read = None  # the path that those bits belong to
        while self.moves[number] < plan.moves[number] and not task.pause():
            random = stream.at(self.cycle, self.moves[number])
            move, routine = fixed_move(self.paths[number], ensemble, plan.kicks[number], noisy, task.context, random)
            trial = yield from routine
            path = self.paths[number] = trial.path or self.paths[number]
            if not number and path is not read and path.length == plan.length:
                inside, last = _bits(path, plan.marks, task.context.classifier)
                read = path
            task.record(
                "windows",
                key,
                trial.frames * task.steps_per_frame,
                ensemble=number,
                move=move,
                outcome=trial.outcome,
                reach=ensemble.max_progress(path),
                end=path.end,
                inside=inside,
                last=last,
            )
            self.moves[number] += 1


def _bits(path: Path, marks: Array, classifier: FrameClassifier) -> tuple[int, int]:
    """Return a long path's columns `inside` and `last` of `WINDOWS`."""
    state = path.state()
    rests = np.flatnonzero(state != NO_STATE)
    codes = np.array([state[marks], state[rests[np.searchsorted(rests, marks, side="right") - 1]]])
    inside, last = classifier.are_products(codes) @ (1 << np.arange(len(marks)))
    return int(inside), int(last)
