"""A replica of TIS in time. It differs from that of TIS in where its paths end, and in what it records of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from openmm_rare._cv.classifier import REACTANT
from openmm_rare._paths.context import Outcome, Trial
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.duration import DurationEnsemble
from openmm_rare._paths.ensembles.tis import LAMBDA_A, TisEnsemble
from openmm_rare._paths.moves.hop import hop
from openmm_rare._paths.moves.reverse import reverse
from openmm_rare._paths.path import Path
from openmm_rare._sampling.interfaces.neighbour_cycle import FluxReplica, NeighbourCycle
from openmm_rare._sampling.interfaces.plan import TisPlan
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import MoveCode
from openmm_rare._sampling.task import TaskContext
from openmm_rare._tags import stored


@stored("time_tis.plan")
@dataclass(frozen=True, kw_only=True)
class TimeTisPlan(TisPlan):
    """The plan of an epoch of TIS in time.

    Interfaces and stop interfaces count frames outside the reactant. The first interface is `LAMBDA_A`, for one frame.
    """

    @property
    def targets(self) -> tuple[float, ...]:
        return self.stop_interfaces

    def ensembles(self, problem: Problem) -> Sequence[DurationEnsemble]:
        return [
            DurationEnsemble(int(max(level, 1)), int(end))
            for level, end in zip(self.interfaces, self.stop_interfaces, strict=True)
        ]


@stored("time_tis.replica")
@dataclass
class TimeTisReplica(FluxReplica[TimeTisPlan]):
    """A path in every ensemble of durations, and one trajectory for the flux."""

    def advance(self, problem: Problem, plan: TimeTisPlan, task: TaskContext) -> Routine[None]:
        return _TimeTisCycle(self, problem, plan, task).run()


class _TimeTisCycle(NeighbourCycle[TimeTisReplica, TimeTisPlan]):
    """Runs the cycles of a `TimeTisReplica`."""

    def is_transition(self, path: Path) -> bool:
        return path.end != REACTANT

    def fluxes(self) -> list[Routine[None]]:
        return [self.flux(patience=self.ensembles[-1].longest)]

    def _returning(self, number: int) -> TisEnsemble:
        """Return the ensemble of the paths that come back in time. Moves that need both ends work among these."""
        return TisEnsemble(self.task.context.classifier, LAMBDA_A, self.ensembles[number].longest + 1)

    def hop(self, path: Path, random: np.random.Generator) -> Routine[Trial]:
        effort = self.plan.effort
        if path.end != REACTANT:
            return Trial(Outcome.NOT_IN_ENSEMBLE)
        trial = yield from hop(path, self._returning(0), effort.hop_window, effort.hop_farthest, random)
        return trial._replace(outcome=Outcome.NOT_IN_ENSEMBLE) if trial.outcome is Outcome.CAPPED else trial

    def reverse(self, number: int) -> Trial:
        return reverse(self.replica.paths[number], self._returning(number))

    def swap(self, low: int, seeds: Sequence[float]) -> Routine[tuple[Trial, Path]]:
        (low_path, high_path), (lower, upper) = self.replica.paths[low : low + 2], self.ensembles[low : low + 2]
        if lower.max_progress(low_path) < upper.shortest:
            return Trial(Outcome.NO_CROSSING), high_path
        raised = yield from upper.refit(low_path, seeds[0])
        if raised.path is None:
            return raised, high_path
        return raised._replace(path=high_path.cut(0, lower.longest + 1)), raised.path

    def record(self, number: int, move: MoveCode, trial: Trial, path: Path) -> None:
        self.task.record_move(self.key, number, move, trial, path, peak=DurationEnsemble.max_progress(path))
