"""A replica of TPS: one Markov chain of transition paths."""

import math
from dataclasses import dataclass

import numpy as np

from openmm_rare._errors import RunError
from openmm_rare._methods.tis.observations import Observer
from openmm_rare._methods.tis.records import Move
from openmm_rare._methods.tis.replica import Owner
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensemble import Ensemble
from openmm_rare._paths.fixed import Fixed, transition_in
from openmm_rare._paths.moves.one_way import shoot_one_way
from openmm_rare._paths.moves.shift import shift
from openmm_rare._paths.moves.shoot import shoot
from openmm_rare._paths.moves.shoot_fixed import shoot_fixed
from openmm_rare._paths.path import Path
from openmm_rare._paths.streams import Stream
from openmm_rare._paths.toolkit import Outcome, Trial
from openmm_rare._sampling.contract import Bench, Phase, Problem, Table
from openmm_rare._tags import stored

# A row for each move, and the path after it: the frames from its last in the reactant to its first in a product, the
# state that it reaches, and its channel. `switched` marks a change from one named channel to another, `turned` one of
# the product, and `fresh` fresh velocities.
TRANSITION_MOVES = Table(
    [
        ("move", "i1"),
        ("outcome", "i1"),
        ("frames", "i4"),
        *((name, "i1") for name in ("end", "channel", "switched", "turned", "fresh")),
    ],
    {"move": Move, "outcome": Outcome},
)
MOVES_IN_A_CYCLE = 8
_FRESH_EVERY = 4  # shots. A small kick is accepted more often, but only a large one changes the channel
_MOST_MISFITS = 500


@stored("tps.plan")
@dataclass(frozen=True)
class Walk:
    phase: Phase
    cycles: int  # at which the epoch ends
    replicas: int
    kick: float
    one_way: bool
    length: int | None  # in frames, if it is fixed


@stored("tps.chain")
@dataclass
class Chain:
    index: int
    path: Path
    cycle: int = 0
    moves: int = 0  # done in this cycle
    misfits: int = 0  # tries to bring the first path to the fixed length
    named: int = 0  # the last channel with a name

    def finished(self, plan: Walk) -> bool:
        return self.cycle >= plan.cycles

    def advance(self, problem: Problem, plan: Walk, bench: Bench) -> Routine[None]:
        gauge, steps_per_frame = bench.kit.gauge, problem.physics.dynamics.steps_per_frame
        stream, notes = (Stream(problem.seed, owner, plan.phase, self.index) for owner in (Owner.CHAIN, Owner.OBSERVER))
        observer = Observer(problem, bench, (), self.index, plan.replicas, notes)
        while plan.length not in (None, self.path.length) and not bench.pause():
            yield from self._fit(problem, plan, bench, stream.at(0, MOVES_IN_A_CYCLE + self.misfits))

        transition = transition_in(self.path, gauge)
        assert transition is not None
        channel = problem.channels.of(transition)
        while not (self.finished(plan) or bench.pause()):
            move, fresh, routine = self._next_move(problem, plan, bench, stream.at(self.cycle, self.moves))
            trial, before = (yield from routine), transition.end
            if trial.path is not None:
                self.path, transition = (
                    trial.path,
                    trial.path if plan.length is None else transition_in(trial.path, gauge),
                )
                assert transition is not None
                channel = problem.channels.of(transition)
            place = (plan.phase, self.cycle, self.index, trial.frames * steps_per_frame, move, trial.outcome)
            changes = (0 != channel != self.named != 0, transition.end != before)
            bench.record("transitions", (*place, transition.length, transition.end, channel, *changes, fresh))
            self.named = channel or self.named
            self.cycle, self.moves = divmod(self.cycle * MOVES_IN_A_CYCLE + self.moves + 1, MOVES_IN_A_CYCLE)
            if plan.phase is Phase.PRODUCTION and not self.moves:
                if observer.takes_frames(self.cycle - 1):
                    observer.frames(self.cycle - 1, 0, transition, 1.0, interior=True)
                if self.finished(plan):
                    bench.keep(self.cycle, self.index, self.path)

    def _next_move(
        self, problem: Problem, plan: Walk, bench: Bench, random: np.random.Generator
    ) -> tuple[Move, bool, Routine[Trial]]:
        gauge, fresh = bench.kit.gauge, self.moves % _FRESH_EVERY == 0
        if plan.length is not None:
            fixed = Fixed(gauge, plan.length)
            if self.moves % 2:
                return Move.SHIFT, False, shift(self.path, fixed, max(1, plan.length // 4), random)
            return Move.SHOOT, fresh, shoot_fixed(self.path, fixed, 1.0 if fresh else plan.kick, bench.kit, random)
        ensemble = Ensemble(gauge, math.inf, problem.max_frames)
        if plan.one_way:
            return Move.ONE_WAY, False, shoot_one_way(self.path, ensemble, random)
        return Move.SHOOT, fresh, shoot(self.path, ensemble, 1.0 if fresh else plan.kick, bench.kit, random)

    def _fit(self, problem: Problem, plan: Walk, bench: Bench, random: np.random.Generator) -> Routine[None]:
        """Pad the first transition to the fixed length. If that fails, shoot for another that is no longer."""
        assert plan.length is not None
        gauge, room, frames = bench.kit.gauge, plan.length - self.path.length, 0
        trial = Trial(Outcome.TOO_LONG, 0)
        if room > 0:
            before, noises = int(random.integers(room + 1)), random.random(2).tolist()
            trial = yield from Fixed(gauge, plan.length).grown(self.path, before, noises)
        if trial.path is None:
            frames, ensemble = trial.frames, Ensemble(gauge, math.inf, max(self.path.length, plan.length))
            trial = yield from shoot(self.path, ensemble, plan.kick, bench.kit, random)
        self.path, self.misfits = trial.path or self.path, self.misfits + 1
        place = (Phase.PREPARATION, 0, self.index, (frames + trial.frames) * problem.physics.dynamics.steps_per_frame)
        outcome = Outcome.TOO_LONG if trial.outcome is Outcome.CAPPED else trial.outcome
        bench.record("moves", (*place, -1, Move.SHOOT, outcome, self.path.length, self.path.peak, self.path.end))
        if self.misfits >= _MOST_MISFITS and self.path.length != plan.length:
            raise RunError(
                f"no transition fits into sampling.tps.length = {plan.length} frames; the last had "
                f"{self.path.length}. Raise it, or leave it out, and start a new run."
            )
