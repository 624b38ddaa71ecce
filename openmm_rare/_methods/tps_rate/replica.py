"""A replica for the TPS rate: one long path that visits a product, and a path in every window of every ladder."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from openmm_rare._methods.tis.records import Move
from openmm_rare._methods.tis.replica import Owner
from openmm_rare._methods.tps_rate.windows import fixed_move
from openmm_rare._model.arrays import Array
from openmm_rare._model.gauge import NO_STATE, Gauge
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.fixed import Fixed
from openmm_rare._paths.path import Path
from openmm_rare._paths.streams import Stream
from openmm_rare._paths.toolkit import Outcome
from openmm_rare._sampling.contract import Bench, Phase, Problem, Table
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
    {"move": Move, "outcome": Outcome},
)
INTERVALS = 32  # of the correlation function


@stored("tps_rate.windows")
@dataclass(frozen=True)
class Ladder:
    length: int
    levels: tuple[float, ...]


@stored("tps_rate.plan")
@dataclass(frozen=True)
class Umbrellas:
    phase: Phase
    cycles: int  # at which the epoch ends
    length: int  # of the long paths
    ladders: tuple[Ladder, ...]
    kicks: tuple[float, ...]  # these two for every ensemble
    moves: tuple[int, ...]

    @cached_property
    def marks(self) -> Array:
        """The frames at which long paths are read: an even grid, and then the end of each ladder's paths."""
        grid = np.linspace(0, self.length - 1, INTERVALS + 1).round().astype(int)
        return np.append(grid, [ladder.length - 1 for ladder in self.ladders])

    @property
    def targets(self) -> list[float]:
        """What the path of each ensemble has to reach."""
        return [np.inf, *(level for ladder in self.ladders for level in (*ladder.levels[1:], np.inf))]

    def ensembles(self, problem: Problem) -> list[Fixed]:
        gauge = problem.physics.gauge
        windows = (Fixed(gauge, ladder.length, level) for ladder in self.ladders for level in ladder.levels)
        return [Fixed(gauge, self.length, visits=True), *windows]


@stored("tps_rate.replica")
@dataclass
class WindowReplica:
    index: int
    paths: list[Path]
    moves: list[int]  # done in this cycle, in each ensemble
    cycle: int = 0

    def finished(self, plan: Umbrellas) -> bool:
        return self.cycle >= plan.cycles

    def advance(self, problem: Problem, plan: Umbrellas, bench: Bench) -> Routine[None]:
        ensembles, targets = plan.ensembles(problem), plan.targets
        streams = [Stream(problem.seed, Owner.CHAIN, plan.phase, self.index, n) for n in range(len(ensembles))]
        while not self.finished(plan):
            yield [self._chain(n, ensembles[n], streams[n], problem, plan, bench) for n in range(len(ensembles))]
            if self.moves != list(plan.moves):
                return
            for low in range(
                1, len(ensembles) - 1
            ):  # a path that belongs to the next window changes places, at no cost
                if targets[low] < np.inf and ensembles[low].reach(self.paths[low]) >= targets[low]:
                    self.paths[low : low + 2] = self.paths[low + 1], self.paths[low]
            self.moves, self.cycle = [0] * len(ensembles), self.cycle + 1
        if plan.phase is Phase.PRODUCTION and bench.kit.gauge.is_product(self.paths[0].end):
            bench.keep(self.cycle, self.index, self.paths[0])

    def _chain(
        self, number: int, ensemble: Fixed, stream: Stream, problem: Problem, plan: Umbrellas, bench: Bench
    ) -> Routine[None]:
        bits, read, noisy = (0, 0), None, problem.physics.dynamics.kind != "nve"
        while self.moves[number] < plan.moves[number] and not bench.pause():
            random = stream.at(self.cycle, self.moves[number])
            move, routine = fixed_move(self.paths[number], ensemble, plan.kicks[number], noisy, bench.kit, random)
            trial = yield from routine
            path = self.paths[number] = trial.path or self.paths[number]
            place = (plan.phase, self.cycle, self.index, trial.frames * problem.physics.dynamics.steps_per_frame)
            if not number and path is not read and path.length == plan.length:
                bits, read = _bits(path, plan.marks, bench.kit.gauge), path
            bench.record("windows", (*place, number, move, trial.outcome, ensemble.reach(path), path.end, *bits))
            self.moves[number] += 1


def _bits(path: Path, marks: Array, gauge: Gauge) -> tuple[int, int]:
    state = path.state()
    rests = np.flatnonzero(state != NO_STATE)
    codes = np.array([state[marks], state[rests[np.searchsorted(rests, marks, side="right") - 1]]])
    inside, last = gauge.are_products(codes) @ (1 << np.arange(len(marks)))
    return int(inside), int(last)
