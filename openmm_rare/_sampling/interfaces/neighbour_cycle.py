"""The cycle of TIS and its variants: shots in every ensemble, a trajectory for the flux, and swaps of neighbours."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from openmm_rare._paths.context import Trial
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.flux_md import FluxChunk
from openmm_rare._paths.moves.reverse import reverse
from openmm_rare._paths.moves.transfer import transfer_excursion
from openmm_rare._paths.path import Path
from openmm_rare._paths.streams import Stream, StreamId
from openmm_rare._sampling.evidence import record_route, record_transfer
from openmm_rare._sampling.flux import FluxTrajectory
from openmm_rare._sampling.interfaces.replica import Cycle, InterfaceReplica, TisPlanT
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import MoveCode, Phase
from openmm_rare._sampling.task import TaskContext

TRANSFER_TRIES = 8  # in a cycle of TIS. Each draws a [0-] path, and only some go on to a transfer


@dataclass
class FluxReplica(InterfaceReplica[TisPlanT]):
    """A replica that takes its flux from a trajectory of plain dynamics."""

    flux_trajectory: FluxTrajectory
    swaps: int = 0  # done in this cycle


FluxReplicaT = TypeVar("FluxReplicaT", bound=FluxReplica[Any])


class NeighbourCycle(Cycle[FluxReplicaT, TisPlanT]):
    """Every ensemble moves on its own while the flux trajectory runs. Then neighbours swap, from the bottom up."""

    def __init__(self, replica: FluxReplicaT, problem: Problem, plan: TisPlanT, task: TaskContext) -> None:
        super().__init__(replica, problem, plan, task)
        self.flux_stream = Stream(problem.seed, StreamId.FLUX, replica.index)

    @abstractmethod
    def fluxes(self) -> list[Routine[None]]:
        """Start the routines that run the cycle's plain dynamics."""

    @abstractmethod
    def swap(self, low: int, seeds: Sequence[float]) -> Routine[tuple[Trial, Path]]:
        """Try to swap the paths of ensemble `low` and the next. Return the lower one's trial and the upper path."""

    def reverse(self, number: int) -> Trial:
        """Try a time reversal in one ensemble."""
        return reverse(self.replica.paths[number], self.ensembles[number])

    def record(self, number: int, move: MoveCode, trial: Trial, path: Path) -> None:
        """Record a move, and the ensemble's path after it."""
        self.task.record_move(self.key, number, move, trial, path)

    def moves(self) -> Routine[None]:
        yield [*self.fluxes(), *(self._chain(number) for number in reversed(range(len(self.ensembles))))]
        if self.plan.exchange:
            yield from self._swaps()

    def end_cycle(self) -> None:
        replica = self.replica
        replica.swaps, replica.flux_trajectory.frames = 0, 0
        if self.plan.phase is Phase.PRODUCTION and self.is_transition(replica.paths[-1]):
            record_route(replica.paths[-1], 1.0, self.problem, self.task, replica.cycle, replica.index)

    def flux(self, patience: int | None = None) -> Routine[None]:
        """Run the flux trajectory to the end of the cycle, or until the task pauses."""
        trajectory, plan = self.replica.flux_trajectory, self.plan
        while trajectory.frames < plan.effort.flux_frames and not self.pause():
            chunk = yield from trajectory.chunk(
                self.problem,
                self.task,
                self.flux_stream,
                self.key,
                plan.effort.flux_frames,
                plan.interfaces[0],
                patience=patience,
                lean=not plan.surface,
                transfers=1.0 if plan.effort.transfer_spacing else 0.0,
            )
            if plan.phase is Phase.PRODUCTION:
                self.observe_chunk(chunk)

    def observe_chunk(self, chunk: FluxChunk) -> None:
        """Record more of a chunk of production than its crossings. By default, nothing."""

    def _chain(self, number: int) -> Routine[None]:
        """Make one ensemble's moves: first perhaps transfers, a hop or a time reversal, and then the shots."""
        replica, plan = self.replica, self.plan
        while (done := replica.moves[number]) <= plan.effort.shots[number] and not self.pause():
            random, path = self.streams[number].at(replica.cycle, done), replica.paths[number]
            if done:
                self._conclude(number, plan.shooting.code(number), (yield from self.shoot(number, path, random)))
            elif number == 0 and plan.effort.transfer_spacing and random.random() < 0.5:
                yield from self._transfers(random)
            elif number == 0 and random.random() < plan.effort.hop_chance:
                self._conclude(number, MoveCode.HOP, (yield from self.hop(path, random)))
            elif random.random() < 0.5:
                self._conclude(number, MoveCode.REVERSE, self.reverse(number))
            replica.moves[number] += 1

    def _transfers(self, random: np.random.Generator) -> Routine[None]:
        """Try to move the lowest ensemble's path to another sub-basin. Nothing changes until all tries are done."""
        bias, spacing = self.problem.sub_basin_bias, self.plan.effort.transfer_spacing
        assert bias is not None
        path, tries = self.replica.paths[0], []
        for _ in range(TRANSFER_TRIES):
            moved = yield from transfer_excursion(path, self.ensembles[0], spacing, bias, self.task.context, random)
            path = moved.path or path
            tries.append(moved)
        self.replica.paths[0] = path
        for moved in tries:
            record_transfer(moved, 0, self.task, self.key)

    def _swaps(self) -> Routine[None]:
        replica, paths = self.replica, self.replica.paths
        seeds = self.swap_stream.at(replica.cycle).random((len(paths), 2)).tolist()
        while (low := replica.swaps) < len(paths) - 1 and not self.pause():
            trial, paths[low + 1] = yield from self.swap(low, seeds[low])
            self._conclude(low, MoveCode.SWAP, trial)
            replica.swaps += 1

    def _conclude(self, number: int, move: MoveCode, trial: Trial) -> None:
        """Take the trial's path if it is accepted, and record the move."""
        path = self.replica.paths[number] = trial.path or self.replica.paths[number]
        self.record(number, move, trial, path)
