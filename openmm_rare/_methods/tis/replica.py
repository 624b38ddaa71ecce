"""A replica: one path in every ensemble, and one trajectory for the flux. Replicas are independent of each other."""

import math
from dataclasses import dataclass
from enum import IntEnum

from openmm_rare._methods.base import Bench, Phase, Problem
from openmm_rare._methods.roaming import Wanderer
from openmm_rare._methods.tis.records import Move
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensemble import Ensemble
from openmm_rare._paths.moves.hop import hop
from openmm_rare._paths.moves.reverse import reverse
from openmm_rare._paths.moves.shoot import shoot
from openmm_rare._paths.moves.swap import swap
from openmm_rare._paths.path import Path
from openmm_rare._paths.streams import Stream
from openmm_rare._paths.toolkit import Trial


class Owner(IntEnum):
    """Keeps the random streams of a run apart."""

    FLUX = 0
    CHAIN = 1
    SCOUT = 2
    CLIMBER = 3
    RESAMPLING = 4
    SWAP = 5


@dataclass(frozen=True)
class Effort:
    """What a replica does in one cycle."""

    shots: tuple[int, ...]  # in each ensemble
    flux_frames: int
    hop_chance: float = 0.0
    hop_window: int = 1
    hop_farthest: int = 1


@dataclass(frozen=True)
class Schedule:
    phase: Phase
    cycles: int  # at which the epoch ends
    interfaces: tuple[float, ...]
    ceilings: tuple[float, ...]
    kicks: tuple[float, ...]
    effort: Effort
    exchange: bool

    def ensembles(self, problem: Problem) -> list[Ensemble]:
        bounds = zip(self.interfaces, self.ceilings, strict=True)
        return [Ensemble(problem.physics.gauge, level, problem.max_frames, ceiling) for level, ceiling in bounds]


@dataclass
class Replica:
    """In a cycle, every ensemble moves on its own while the flux trajectory runs. Then neighbours swap, bottom up."""

    index: int
    paths: list[Path]
    wanderer: Wanderer
    moves: list[int]  # done in this cycle, in each ensemble
    swaps: int = 0  # done in this cycle
    cycle: int = 0

    def finished(self, plan: Schedule) -> bool:
        return self.cycle >= plan.cycles

    def advance(self, problem: Problem, plan: Schedule, bench: Bench) -> Routine[None]:
        return _Sitting(self, problem, plan, bench).run()


class _Sitting:
    """A replica at work on a bench."""

    def __init__(self, replica: Replica, problem: Problem, plan: Schedule, bench: Bench) -> None:
        self._replica, self._problem, self._plan, self._bench = replica, problem, plan, bench
        self._ensembles = plan.ensembles(problem)
        self._numbers = range(len(self._ensembles))
        self._streams = [Stream(problem.seed, Owner.CHAIN, plan.phase, replica.index, n) for n in self._numbers]
        self._flux_stream = Stream(problem.seed, Owner.FLUX, replica.index)
        self._swap_stream = Stream(problem.seed, Owner.SWAP, plan.phase, replica.index)
        self._steps_per_frame = problem.physics.dynamics.steps_per_frame
        self._paused = False

    def run(self) -> Routine[None]:
        replica, plan = self._replica, self._plan
        while not replica.finished(plan):
            yield [self._flux(), *(self._chain(number) for number in reversed(self._numbers))]
            if plan.exchange:
                yield from self._swaps()
            if self._paused:
                return
            replica.moves, replica.swaps, replica.wanderer.frames = [0] * len(self._ensembles), 0, 0
            replica.cycle += 1
        if plan.phase is Phase.PRODUCTION and self._bench.kit.gauge.is_product(replica.paths[-1].end):
            self._bench.keep(replica.cycle, replica.index, replica.paths[-1])

    def _pause(self) -> bool:
        self._paused = self._paused or self._bench.pause()
        return self._paused

    def _flux(self) -> Routine[None]:
        replica, plan, frames = self._replica, self._plan, self._plan.effort.flux_frames
        place = (plan.phase, replica.cycle, replica.index)
        while replica.wanderer.frames < frames and not self._pause():
            yield from replica.wanderer.leg(
                self._problem, self._bench, self._flux_stream, place, frames, plan.interfaces[0]
            )

    def _chain(self, number: int) -> Routine[None]:
        """One ensemble's moves: first perhaps a hop or a time reversal, and then the shots."""
        replica, effort, ensemble = self._replica, self._plan.effort, self._ensembles[number]
        while (done := replica.moves[number]) <= effort.shots[number] and not self._pause():
            random, path = self._streams[number].at(replica.cycle, done), replica.paths[number]
            if done:
                trial = yield from shoot(path, ensemble, self._plan.kicks[number], self._bench.kit, random)
                self._conclude(number, Move.SHOOT, trial)
            elif number == 0 and random.random() < effort.hop_chance:
                trial = yield from hop(path, ensemble, effort.hop_window, effort.hop_farthest, random)
                self._conclude(number, Move.HOP, trial)
            elif random.random() < 0.5:
                self._conclude(number, Move.REVERSE, reverse(path, ensemble))
            replica.moves[number] += 1

    def _swaps(self) -> Routine[None]:
        replica, ensembles, paths = self._replica, self._ensembles, self._replica.paths
        noises = self._swap_stream.at(replica.cycle).random((len(paths), 2)).tolist()
        while (low := replica.swaps) < len(paths) - 1 and not self._pause():
            high = low + 1
            trial, paths[high] = yield from swap(paths[low], ensembles[low], paths[high], ensembles[high], noises[low])
            self._conclude(low, Move.SWAP, trial)
            replica.swaps += 1

    def _conclude(self, number: int, move: Move, trial: Trial) -> None:
        replica = self._replica
        path = replica.paths[number] = trial.path or replica.paths[number]
        place = (self._plan.phase, replica.cycle, replica.index, trial.frames * self._steps_per_frame)
        self._bench.record("moves", (*place, number, move, trial.outcome, path.length, path.peak, path.end))


def ceilings(interfaces: tuple[float, ...], path_end: str, exchange: bool) -> tuple[float, ...]:
    """Where each ensemble's paths stop short of a state. The lowest runs on if it has to hop."""
    if path_end == "state":
        return (math.inf,) * len(interfaces)
    stops = (*interfaces[1:], math.inf)
    return (math.inf, *stops[1:]) if exchange else stops
