"""A replica: one path in every ensemble, and one trajectory for the flux. Replicas are independent of each other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from openmm_rare._methods.tis.observations import Observer
from openmm_rare._methods.tis.records import INSIDE, Move
from openmm_rare._methods.tis.shooting import Shooting
from openmm_rare._methods.tis.surface import measure
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensemble import Ensemble
from openmm_rare._paths.moves.hop import hop
from openmm_rare._paths.moves.reverse import reverse
from openmm_rare._paths.moves.swap import swap
from openmm_rare._paths.moves.transfer import transfer_excursion
from openmm_rare._paths.path import Path
from openmm_rare._paths.streams import Stream
from openmm_rare._paths.toolkit import Trial
from openmm_rare._sampling.contract import Bench, Phase, Problem
from openmm_rare._sampling.evidence import record_route, record_transfer
from openmm_rare._sampling.flux import Wanderer
from openmm_rare._tags import stored

TRANSFER_TRIES = 8  # in a cycle of TIS. Each draws a stay, and only some go on to a transfer


class Owner(IntEnum):
    """Keeps the random streams of a run apart."""

    FLUX = 0
    CHAIN = 1
    SCOUT = 2
    CLIMBER = 3
    RESAMPLING = 4
    SWAP = 5
    OBSERVER = 6
    REVERSE_FLUX = 7
    ZERO = 8
    SEEKER = 9


@stored("tis.effort")
@dataclass(frozen=True)
class Effort:
    """What a replica does in one cycle."""

    shots: tuple[int, ...]  # in each ensemble
    flux_frames: int
    hop_chance: float = 0.0
    hop_window: int = 1
    hop_farthest: int = 1
    transfer_spacing: int = 0  # frames in the reactant for each transfer between sub-basins, or 0 for none
    zero_period: int = 1  # in RETIS, [0-] and [0+] move only in one of so many cycles


@stored("tis.plan")
@dataclass(frozen=True)
class Schedule:
    phase: Phase
    cycles: int  # at which the epoch ends
    interfaces: tuple[float, ...]
    ceilings: tuple[float, ...]
    kicks: tuple[float, ...]
    effort: Effort
    exchange: bool
    shooting: Shooting = field(default_factory=Shooting)
    replicas: int = 16
    surface: bool = False  # whether the flux is also taken from the velocities at the reactant's boundary
    boundary: float | None = None  # the order parameter there, for the improved flux

    @property
    def targets(self) -> tuple[float, ...]:
        return (*self.interfaces[1:], math.inf)

    def ensembles(self, problem: Problem) -> Sequence[Any]:
        bounds = zip(self.interfaces, self.ceilings, strict=True)
        return [Ensemble(problem.physics.gauge, level, problem.max_frames, ceiling) for level, ceiling in bounds]


@stored("tis.replica")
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
        return Sitting(self, problem, plan, bench).run()


class Sitting:
    """A replica at work on a bench. Methods with other ensembles replace the steps that differ."""

    def __init__(self, replica: Replica, problem: Problem, plan: Schedule, bench: Bench) -> None:
        self._replica, self._problem, self._plan, self._bench = replica, problem, plan, bench
        self._ensembles = plan.ensembles(problem)
        self._numbers = range(len(self._ensembles))
        self._streams = [Stream(problem.seed, Owner.CHAIN, plan.phase, replica.index, n) for n in self._numbers]
        self._flux_stream = Stream(problem.seed, Owner.FLUX, replica.index)
        self._swap_stream = Stream(problem.seed, Owner.SWAP, plan.phase, replica.index)
        notes = Stream(problem.seed, Owner.OBSERVER, replica.index)
        self._observer = Observer(problem, bench, plan.interfaces, replica.index, plan.replicas, notes)
        self._steps_per_frame = problem.physics.dynamics.steps_per_frame
        self._paused = False

    def run(self) -> Routine[None]:
        replica, plan = self._replica, self._plan
        while not replica.finished(plan):
            yield [*self._fluxes(), *(self._chain(number) for number in reversed(self._numbers))]
            if plan.exchange:
                yield from self._swaps()
            if self._paused:
                return
            self._end_cycle()
            replica.moves, replica.swaps, replica.wanderer.frames = [0] * len(self._ensembles), 0, 0
            replica.cycle += 1
        if plan.phase is Phase.PRODUCTION and self._is_transition(replica.paths[-1]):
            self._bench.keep(replica.cycle, replica.index, replica.paths[-1])

    def _is_transition(self, path: Path) -> bool:
        return self._bench.kit.gauge.is_product(path.end)

    def _pause(self) -> bool:
        self._paused = self._paused or self._bench.pause()
        return self._paused

    def _end_cycle(self) -> None:
        observer, cycle = self._observer, self._replica.cycle
        if self._plan.phase is not Phase.PRODUCTION:
            return
        takes_frames = observer.takes_frames(cycle) and self._plan.ceilings[-2:] in ((math.inf,), (math.inf,) * 2)
        for number, path in enumerate(self._replica.paths):
            if observer.takes_energies:
                observer.energy(cycle, number, path, 1.0)
            if takes_frames:
                observer.frames(cycle, number, path, 1.0, interior=False)
        if self._bench.kit.gauge.is_product((top := self._replica.paths[-1]).end):
            record_route(top, 1.0, self._problem, self._bench, cycle, self._replica.index)

    def _fluxes(self) -> list[Routine[None]]:
        return [self._flux()]

    def _flux(self, patience: int | None = None) -> Routine[None]:
        replica, plan, bench, frames = self._replica, self._plan, self._bench, self._plan.effort.flux_frames
        place, wanderer = (plan.phase, replica.cycle, replica.index), replica.wanderer
        while wanderer.frames < frames and not self._pause():
            leg = yield from wanderer.leg(
                self._problem,
                bench,
                self._flux_stream,
                place,
                frames,
                plan.interfaces[0],
                patience=patience,
                lean=not plan.surface,
                transfers=1.0 if plan.effort.transfer_spacing else 0.0,
            )
            if plan.phase is Phase.PRODUCTION and plan.surface:
                random, timestep = self._flux_stream.at(wanderer.legs, 1), self._problem.physics.dynamics.timestep
                bench.record("surface", (*place, 0, *measure(leg, timestep, plan.boundary, bench.kit, random)))
            if plan.phase is Phase.PRODUCTION and self._observer.takes_energies and not leg.broken:
                self._observer.energy(replica.cycle, INSIDE, leg.roamer.trail, leg.frames)

    def _chain(self, number: int) -> Routine[None]:
        """One ensemble's moves: first perhaps transfers, a hop or a time reversal, and then the shots."""
        replica, shots = self._replica, self._plan.effort.shots[number]
        while (done := replica.moves[number]) <= shots and not self._pause():
            random = self._streams[number].at(replica.cycle, done)
            if done:
                self._conclude(number, self._plan.shooting.move, (yield from self._shoot(number, random)))
            elif number == 0 and self._plan.effort.transfer_spacing and random.random() < 0.5:
                yield from self._transfers(random)
            elif number == 0 and random.random() < self._plan.effort.hop_chance:
                self._conclude(number, Move.HOP, (yield from self._hop(random)))
            elif random.random() < 0.5:
                self._conclude(number, Move.REVERSE, self._reverse(number))
            replica.moves[number] += 1

    def _transfers(self, random: np.random.Generator) -> Routine[None]:
        """Try to move the lowest ensemble's path to another sub-basin. Nothing changes until all tries are done."""
        replica, bias, spacing = self._replica, self._problem.sub_basin_bias, self._plan.effort.transfer_spacing
        assert bias is not None
        path, tries = replica.paths[0], []
        for _ in range(TRANSFER_TRIES):
            moved = yield from transfer_excursion(path, self._ensembles[0], spacing, bias, self._bench.kit, random)
            path = moved.path or path
            tries.append(moved)
        replica.paths[0] = path
        for moved in tries:
            record_transfer(moved, 0, self._problem, self._bench, (self._plan.phase, replica.cycle, replica.index))

    def _shoot(self, number: int, random: np.random.Generator) -> Routine[Trial]:
        path, ensemble, kick = self._replica.paths[number], self._ensembles[number], self._plan.kicks[number]
        return self._plan.shooting.start(number, path, ensemble, kick, self._bench.kit, random)

    def _hop(self, random: np.random.Generator) -> Routine[Trial]:
        effort = self._plan.effort
        return hop(self._replica.paths[0], self._ensembles[0], effort.hop_window, effort.hop_farthest, random)

    def _reverse(self, number: int) -> Trial:
        return reverse(self._replica.paths[number], self._ensembles[number])

    def _swaps(self) -> Routine[None]:
        replica, paths = self._replica, self._replica.paths
        noises = self._swap_stream.at(replica.cycle).random((len(paths), 2)).tolist()
        while (low := replica.swaps) < len(paths) - 1 and not self._pause():
            trial, paths[low + 1] = yield from self._swap(low, noises[low])
            self._conclude(low, Move.SWAP, trial)
            replica.swaps += 1

    def _swap(self, low: int, noises: Sequence[float]) -> Routine[tuple[Trial, Path]]:
        paths, ensembles = self._replica.paths, self._ensembles
        return swap(paths[low], ensembles[low], paths[low + 1], ensembles[low + 1], noises)

    def _conclude(self, number: int, move: Move, trial: Trial) -> None:
        replica = self._replica
        path = replica.paths[number] = trial.path or replica.paths[number]
        place = (self._plan.phase, replica.cycle, replica.index, trial.frames * self._steps_per_frame)
        self._record(number, path, (*place, number, move, trial.outcome, path.length))

    def _record(self, number: int, path: Path, row: tuple[Any, ...]) -> None:
        self._bench.record("moves", (*row, path.peak, path.end))


def ceilings(interfaces: tuple[float, ...], path_end: str, exchange: bool) -> tuple[float, ...]:
    """Where each ensemble's paths stop short of a state. The lowest runs on if it has to hop."""
    if path_end == "state":
        return (math.inf,) * len(interfaces)
    stops = (*interfaces[1:], math.inf)
    return (math.inf, *stops[1:]) if exchange else stops
