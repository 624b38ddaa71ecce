"""A replica of PPTIS: a partial path in every ensemble, and a trajectory for the flux in each of the two states."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum

from openmm_rare._paths.context import Outcome, Trial
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.pptis import PptisEnsemble
from openmm_rare._paths.mirror import MirroredClassifier, mirrored
from openmm_rare._paths.moves.partial_swap import swap_partial
from openmm_rare._paths.path import Path
from openmm_rare._paths.streams import Stream, StreamId
from openmm_rare._sampling.flux import FluxTrajectory
from openmm_rare._sampling.interfaces.neighbour_cycle import FluxReplica, NeighbourCycle
from openmm_rare._sampling.interfaces.plan import TisPlan
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import MoveCode, Table
from openmm_rare._sampling.task import TaskContext
from openmm_rare._tags import stored


class Sides(IntEnum):
    """Where a path starts and ends. The numbers are stored in run directories."""

    LEFT_LEFT = 0
    LEFT_RIGHT = 1
    RIGHT_LEFT = 2
    RIGHT_RIGHT = 3


# Like `MOVES`, with the sides of the ensemble's path after the move
PARTIALS = Table(
    [("ensemble", "i2"), ("move", "i1"), ("outcome", "i1"), ("frames", "i4"), ("peak", "f8"), ("sides", "i1")],
    {"move": MoveCode, "outcome": Outcome, "sides": Sides},
)
# Two rows for each swap, whose paths span two ensembles: where each starts in the lower, and ends in the upper.
# `backward` says that its start is the part that is new, and not its end.
JOINS = Table([("ensemble", "i2"), ("backward", "i1"), ("sides", "i1")], {"sides": Sides})


@stored("pptis.plan")
@dataclass(frozen=True, kw_only=True)
class PptisPlan(TisPlan):
    """The plan of an epoch of PPTIS."""

    shown: tuple[float, ...] = ()  # the interfaces, with the order parameter's values for the states' edges
    memory_length: float = 0.0

    def ensembles(self, problem: Problem) -> Sequence[PptisEnsemble]:
        return PptisEnsemble.row(problem.physics.classifier, self.interfaces, problem.max_frames)


@stored("pptis.replica")
@dataclass
class PptisReplica(FluxReplica[PptisPlan]):
    """A partial path in every ensemble, and a flux trajectory in each of the two states."""

    # The trajectory in the product, which it sees as the reactant
    reverse_trajectory: FluxTrajectory = field(default_factory=FluxTrajectory)

    def advance(self, problem: Problem, plan: PptisPlan, task: TaskContext) -> Routine[None]:
        return _PptisCycle(self, problem, plan, task).run()


class _PptisCycle(NeighbourCycle[PptisReplica, PptisPlan]):
    """Runs the cycles of a `PptisReplica`."""

    def is_transition(self, path: Path) -> bool:
        return False

    def end_cycle(self) -> None:
        super().end_cycle()
        self.replica.reverse_trajectory.frames = 0

    def fluxes(self) -> list[Routine[None]]:
        return [self.flux(), mirrored(self._reverse_flux())]

    def _reverse_flux(self) -> Routine[None]:
        """Run the cycle's MD for the flux out of the product, with the order parameter and the states mirrored."""
        trajectory, task, frames = self.replica.reverse_trajectory, self.task, self.plan.effort.flux_frames
        context = replace(task.context, classifier=MirroredClassifier.of(task.context.classifier))
        stream = Stream(self.problem.seed, StreamId.REVERSE_FLUX, self.replica.index)
        # A frame has crossed on its way down if it is strictly below the interface.
        interface = math.nextafter(-self.plan.interfaces[-1], math.inf)
        while trajectory.frames < frames and not self.pause():
            yield from trajectory.chunk(
                self.problem, task, stream, self.key, frames, interface, context=context, table="reverse_flux"
            )

    def swap(self, low: int, seeds: Sequence[float]) -> Routine[tuple[Trial, Path]]:
        lower, upper = self.ensembles[low : low + 2]
        low_path, high_path = self.replica.paths[low : low + 2]
        trial, raised = yield from swap_partial(low_path, lower, high_path, upper, seeds)
        if trial.path is not None:
            for backward, (past, future) in enumerate(((low_path, raised), (trial.path, high_path))):
                sides = 2 * lower.sides(past)[0] + upper.sides(future)[1]
                self.task.record("joins", self.key, ensemble=low, backward=backward, sides=sides)
        return trial, raised

    def record(self, number: int, move: MoveCode, trial: Trial, path: Path) -> None:
        start, end = self.ensembles[number].sides(path)
        self.task.record(
            "partials",
            self.key,
            trial.frames * self.task.steps_per_frame,
            ensemble=number,
            move=move,
            outcome=trial.outcome,
            frames=path.length,
            peak=path.lambda_max,
            sides=2 * start + end,
        )
