"""The work units that grow the first paths: runs of plain dynamics, and chains that shoot at one level."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from openmm_rare._paths.context import MoveContext, Trial
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.base import PathEnsemble
from openmm_rare._paths.ensembles.tis import LAMBDA_A, TisEnsemble
from openmm_rare._paths.excursions import crossing_excursions
from openmm_rare._paths.moves.shoot import shoot
from openmm_rare._paths.moves.wire_fence import wire_fence_unweighted
from openmm_rare._paths.path import Path
from openmm_rare._paths.streams import Stream, StreamId
from openmm_rare._sampling.bootstrap.initial_md import InitialMdRound, InitialMdRun
from openmm_rare._sampling.contract import Plan, WorkUnit, WorkUnits
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import NO_ENSEMBLE, MoveCode, Phase, RecordKey
from openmm_rare._sampling.task import TaskContext
from openmm_rare._tags import stored

SHOTS = 48  # by each chain in a round that has no wire fencing. With far fewer, a solvent lags behind the levels


@stored("bootstrap.initial_md_run")
@dataclass
class ExcursionSampler(InitialMdRun):
    """An initial MD run that counts its excursions out of the reactant, and keeps one, each with the same chance."""

    sample: Path | None = None

    def advance(self, problem: Problem, plan: InitialMdRound, task: TaskContext) -> Routine[None]:
        stream, trajectory = Stream(problem.seed, StreamId.INITIAL_MD, self.index), self.flux_trajectory
        while not (self.finished(plan) or task.pause()):
            chunk = yield from trajectory.chunk(
                problem, task, stream, self.key(plan), plan.frames, LAMBDA_A, transfers=2.0
            )
            self.frames += chunk.frames
            random = stream.at(trajectory.chunks, 1)
            for stretch in chunk.stretches:
                found = crossing_excursions(stretch, task.context.classifier, LAMBDA_A)
                self.crossings += len(found)
                if (pick := int(random.random() * self.crossings)) < len(found):
                    self.sample = stretch.cut(int(found[pick, 0]), int(found[pick, 1]) + 1)


@stored("bootstrap.round")
@dataclass(frozen=True)
class BootstrapRound(Plan):
    """A round of shooting in the ensemble of one level.

    With a `cap`, every other shot is a move of wire fencing.

    Each chain makes `shots`. If the round is `pooled` and asynchronous, that is their mean, and the fast chains make up
    for the slow ones. That takes more tasks, each of which writes its paths.
    """

    REMEDY: ClassVar[str] = (
        "Check that the order parameter rises all the way to the product in small steps, and that the energy allows "
        "the transition."
    )

    round: int
    level: float
    kick: float
    shots: int = SHOTS
    pooled: bool = False
    cap: float | None = None
    subpaths: int = 1

    def plain_shots(self, shots: int) -> int:
        """Return how many of a chain's first `shots` are no moves of wire fencing."""
        return shots if self.cap is None else shots // 2

    def is_over(self, work_units: WorkUnits, under_way: bool) -> bool:
        return not under_way and self._shots_left(work_units) <= 0 and fewest_shots(work_units) >= self.shots // 2

    def for_task(self, work_unit: Any, work_units: WorkUnits) -> Self | None:
        """Return a plan for a part of the shots that are left, so that the last tasks are short and end together."""
        if not self.pooled:
            return super().for_task(work_unit, work_units)
        if (left := self._shots_left(work_units)) > 0:
            return replace(self, shots=len(work_unit.reaches) + max(1, left // (2 * len(work_units))))
        return replace(self, shots=self.shots // 2) if len(work_unit.reaches) < self.shots // 2 else None

    def _shots_left(self, chains: WorkUnits) -> int:
        return sum(self.shots - len(chain.reaches) for chain in chains)

    def max_progress(self, problem: Problem, path: Path) -> float:
        """Return the highest level that the path reaches, or infinity if it ends in a product."""
        return math.inf if problem.physics.classifier.is_product(path.end) else path.lambda_max

    def ensemble(self, problem: Problem) -> PathEnsemble:
        """Return the level's ensemble."""
        return TisEnsemble(problem.physics.classifier, self.level, problem.max_frames)

    def move(
        self, problem: Problem, ensemble: Any, path: Path, context: MoveContext, random: np.random.Generator
    ) -> Routine[Trial]:
        """Start one Monte Carlo move in the level's ensemble."""
        return shoot(path, ensemble, context, random, self.kick)

    def describe_level(self, problem: Problem) -> str:
        """Return the level in words, for messages."""
        if self.level == LAMBDA_A:
            return f"the edge of {problem.physics.classifier.states[0]}"
        return f"order {self.level:.6g}"


@stored("bootstrap.chain")
@dataclass
class BootstrapChain(WorkUnit[BootstrapRound]):
    """A Markov chain of paths at one level."""

    index: int
    path: Path
    best: Path  # the one that got furthest
    reaches: list[float] = field(default_factory=list)  # the path's `max_progress` after each shot
    accepted: int = 0  # of its plain shots

    def finished(self, plan: BootstrapRound) -> bool:
        return len(self.reaches) >= plan.shots

    @property
    def progress(self) -> float:
        return len(self.reaches)

    def copied(self, index: int) -> "BootstrapChain":
        """Return a new chain that starts the round from this one's path."""
        return BootstrapChain(index, self.path, self.path)

    def advance(self, problem: Problem, plan: BootstrapRound, task: TaskContext) -> Routine[None]:
        stream, ensemble = Stream(problem.seed, StreamId.BOOTSTRAP, self.index), plan.ensemble(problem)
        key = RecordKey(Phase.PREPARATION, plan.round, self.index)
        while not (self.finished(plan) or task.pause()):
            random = stream.at(plan.round, len(self.reaches))
            if plan.cap is None or len(self.reaches) % 2:
                code = MoveCode.SHOOT
                trial = yield from plan.move(problem, ensemble, self.path, task.context, random)
            else:
                assert isinstance(ensemble, TisEnsemble)
                code = MoveCode.WIRE_FENCING
                trial = yield from wire_fence_unweighted(
                    self.path, ensemble, plan.cap, plan.subpaths, task.context, random
                )
            if trial.path is not None:
                self.path, self.accepted = trial.path, self.accepted + (code is MoveCode.SHOOT)
                self.best = max(self.best, self.path, key=lambda path: plan.max_progress(problem, path))
            self.reaches.append(plan.max_progress(problem, self.path))
            task.record_move(key, NO_ENSEMBLE, code, trial, self.path)


def fewest_shots(chains: WorkUnits) -> int:
    """Return the shots of the chain that has made the fewest in this round."""
    return min(len(chain.reaches) for chain in chains)
