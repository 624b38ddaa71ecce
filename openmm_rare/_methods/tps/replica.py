"""A replica of TPS: one Markov chain of transition paths."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from openmm_rare._errors import RunError
from openmm_rare._paths.context import Outcome, Trial
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.base import PathEnsemble
from openmm_rare._paths.ensembles.fixed_length import FixedLengthEnsemble, transition_in
from openmm_rare._paths.ensembles.tis import TisEnsemble
from openmm_rare._paths.moves.one_way import shoot_one_way
from openmm_rare._paths.moves.shift import shift
from openmm_rare._paths.moves.shoot import shoot
from openmm_rare._paths.path import Path
from openmm_rare._paths.streams import Stream, StreamId
from openmm_rare._sampling.contract import CyclePlan, Replica
from openmm_rare._sampling.observations import Observer
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import NO_ENSEMBLE, MoveCode, Phase, RecordKey, Table
from openmm_rare._sampling.task import TaskContext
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
    {"move": MoveCode, "outcome": Outcome},
)
MOVES_IN_A_CYCLE = 8
_FRESH_EVERY = 4  # shots. A small kick is accepted more often, but only a large one changes the channel
_MOST_MISFITS = 500


@stored("tps.plan")
@dataclass(frozen=True, kw_only=True)
class TpsPlan(CyclePlan):
    """The plan of an epoch of TPS."""

    replicas: int
    kick: float
    one_way: bool
    length: int | None  # in frames, if it is fixed

    def ensemble(self, problem: Problem) -> TisEnsemble | FixedLengthEnsemble:
        """Return the ensemble of transition paths."""
        if self.length is None:
            return TisEnsemble(problem.physics.classifier, math.inf, problem.max_frames)
        return FixedLengthEnsemble(problem.physics.classifier, self.length)


@stored("tps.chain")
@dataclass
class TpsReplica(Replica[TpsPlan]):
    """One Markov chain of transition paths."""

    path: Path
    moves: int = 0  # done in this cycle
    misfits: int = 0  # tries to bring the first path to the fixed length
    named: int = 0  # the last channel with a name

    def current_paths(self) -> Mapping[int, Path]:
        return {0: self.path}

    def ensembles(self, problem: Problem, plan: TpsPlan) -> Mapping[int, PathEnsemble]:
        return {0: plan.ensemble(problem)}

    def advance(self, problem: Problem, plan: TpsPlan, task: TaskContext) -> Routine[None]:
        classifier = task.context.classifier
        stream = Stream(problem.seed, StreamId.CHAIN, plan.phase, self.index)
        observer_stream = Stream(problem.seed, StreamId.OBSERVER, plan.phase, self.index)
        observer = Observer(problem, task, (), self.index, plan.replicas, observer_stream)
        while plan.length not in (None, self.path.length) and not task.pause():
            yield from self._fit(problem, plan, task, stream.at(0, MOVES_IN_A_CYCLE + self.misfits))

        transition = transition_in(self.path, classifier)
        assert transition is not None
        channel, ensemble = problem.channels.of(transition), plan.ensemble(problem)
        while not (self.finished(plan) or task.pause()):
            move, fresh, routine = self._next_move(ensemble, plan, task, stream.at(self.cycle, self.moves))
            trial = yield from routine
            before = transition.end
            if trial.path is not None:
                self.path = trial.path
                transition = trial.path if plan.length is None else transition_in(trial.path, classifier)
                assert transition is not None
                channel = problem.channels.of(transition)
            task.record(
                "transitions",
                self.key(plan),
                trial.frames * task.steps_per_frame,
                move=move,
                outcome=trial.outcome,
                frames=transition.length,
                end=transition.end,
                channel=channel,
                switched=bool(channel and self.named and channel != self.named),
                turned=transition.end != before,
                fresh=fresh,
            )
            self.named = channel or self.named
            self.cycle, self.moves = divmod(self.cycle * MOVES_IN_A_CYCLE + self.moves + 1, MOVES_IN_A_CYCLE)
            if plan.phase is Phase.PRODUCTION and not self.moves:
                if observer.takes_frames(self.cycle - 1):
                    observer.frames(self.cycle - 1, 0, transition, 1.0, interior=True)
                if self.finished(plan):
                    task.keep(self.cycle, self.index, self.path)

    def _next_move(
        self, ensemble: PathEnsemble, plan: TpsPlan, task: TaskContext, random: np.random.Generator
    ) -> tuple[MoveCode, bool, Routine[Trial]]:
        """Start the next move. Return its kind, whether it draws fresh velocities, and its routine."""
        if isinstance(ensemble, FixedLengthEnsemble) and self.moves % 2:
            return MoveCode.SHIFT, False, shift(self.path, ensemble, max(1, ensemble.length // 4), random)
        if isinstance(ensemble, TisEnsemble) and plan.one_way:
            return MoveCode.ONE_WAY, False, shoot_one_way(self.path, ensemble, task.context, random)
        fresh = self.moves % _FRESH_EVERY == 0
        return MoveCode.SHOOT, fresh, shoot(self.path, ensemble, task.context, random, 1.0 if fresh else plan.kick)

    def _fit(self, problem: Problem, plan: TpsPlan, task: TaskContext, random: np.random.Generator) -> Routine[None]:
        """Pad the first transition to the fixed length. If that fails, shoot for another that is no longer."""
        assert plan.length is not None
        classifier, room, frames = task.context.classifier, plan.length - self.path.length, 0
        trial = Trial(Outcome.TOO_LONG)
        if room > 0:
            before, seeds = int(random.integers(room + 1)), random.random(2).tolist()
            trial = yield from FixedLengthEnsemble(classifier, plan.length).padded(self.path, before, seeds)
        if trial.path is None:
            frames, ensemble = trial.frames, TisEnsemble(classifier, math.inf, max(self.path.length, plan.length))
            trial = yield from shoot(self.path, ensemble, task.context, random, plan.kick)
        self.path, self.misfits = trial.path or self.path, self.misfits + 1
        outcome = Outcome.TOO_LONG if trial.outcome is Outcome.CAPPED else trial.outcome
        key = RecordKey(Phase.PREPARATION, 0, self.index)
        task.record_move(key, NO_ENSEMBLE, MoveCode.SHOOT, Trial(outcome, frames + trial.frames), self.path)
        if self.misfits >= _MOST_MISFITS and self.path.length != plan.length:
            raise RunError(
                f"no transition fits into sampling.tps.length = {plan.length} frames; the last had "
                f"{self.path.length}. Raise it, or leave it out, and start a new run."
            )
