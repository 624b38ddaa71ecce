"""A replica of PPTIS: a partial path in every ensemble, and a trajectory for the flux in each of the two states."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

from openmm_rare._methods.tis.records import Move
from openmm_rare._methods.tis.replica import Owner, Replica, Schedule, Sitting
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.mirror import MirrorGauge, mirrored
from openmm_rare._paths.moves.partial_swap import swap_partial
from openmm_rare._paths.partial import Partial
from openmm_rare._paths.path import Path
from openmm_rare._paths.streams import Stream
from openmm_rare._paths.toolkit import Outcome, Trial
from openmm_rare._sampling.contract import Bench, Problem, Table
from openmm_rare._sampling.flux import Wanderer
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
    {"move": Move, "outcome": Outcome, "sides": Sides},
)
# Two rows for each swap, whose paths span two ensembles: where each starts in the lower, and ends in the upper.
# `backward` says that its start is the part that is new, and not its end.
JOINS = Table([("ensemble", "i2"), ("backward", "i1"), ("sides", "i1")], {"sides": Sides})


@stored("pptis.plan")
@dataclass(frozen=True)
class PartialSchedule(Schedule):
    shown: tuple[float, ...] = ()  # the interfaces, with the order parameter's values for the states' edges
    memory_length: float = 0.0

    def ensembles(self, problem: Problem) -> Sequence[Partial]:
        return Partial.row(problem.physics.gauge, self.interfaces, problem.max_frames)


@stored("pptis.replica")
@dataclass
class PartialReplica(Replica):
    returner: Wanderer = field(default_factory=Wanderer)  # in the product, which it sees as the reactant

    def advance(self, problem: Problem, plan: Schedule, bench: Bench) -> Routine[None]:
        return _Sitting(self, problem, plan, bench).run()


class _Sitting(Sitting):
    _replica: PartialReplica

    def _is_transition(self, path: Path) -> bool:
        return False

    def _end_cycle(self) -> None:
        self._replica.returner.frames = 0

    def _fluxes(self) -> list[Routine[None]]:
        return [self._flux(), mirrored(self._reverse_flux())]

    def _reverse_flux(self) -> Routine[None]:
        replica, plan, bench, frames = self._replica, self._plan, self._bench, self._plan.effort.flux_frames
        kit = replace(bench.kit, gauge=MirrorGauge.of(bench.kit.gauge))
        stream, place = (
            Stream(self._problem.seed, Owner.REVERSE_FLUX, replica.index),
            (plan.phase, replica.cycle, replica.index),
        )
        # A frame has crossed on its way down if it is strictly below the interface.
        interface = math.nextafter(-plan.interfaces[-1], math.inf)
        while replica.returner.frames < frames and not self._pause():
            yield from replica.returner.leg(
                self._problem, bench, stream, place, frames, interface, kit=kit, table="reverse_flux"
            )

    def _swap(self, low: int, noises: Sequence[float]) -> Routine[tuple[Trial, Path]]:
        replica, (lower, upper) = self._replica, self._ensembles[low : low + 2]
        low_path, high_path = replica.paths[low : low + 2]
        trial, raised = yield from swap_partial(low_path, lower, high_path, upper, noises)
        if trial.path is not None:
            for backward, (past, future) in enumerate(((low_path, raised), (trial.path, high_path))):
                sides = 2 * lower.sides(past)[0] + upper.sides(future)[1]
                self._bench.record("joins", (self._plan.phase, replica.cycle, replica.index, 0, low, backward, sides))
        return trial, raised

    def _record(self, number: int, path: Path, row: tuple[Any, ...]) -> None:
        start, end = self._ensembles[number].sides(path)
        self._bench.record("partials", (*row, path.peak, 2 * start + end))
