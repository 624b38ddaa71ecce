"""The committor: the chance that a structure with fresh velocities reaches a product before any other state.

Bolhuis, Chandler, Dellago and Geissler, Annu. Rev. Phys. Chem. 53, 291 (2002).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from openmm_rare._arrays import Array
from openmm_rare._engines.base import Snapshot
from openmm_rare._engines.choice import Capacity
from openmm_rare._errors import InputError
from openmm_rare._methods.committor.estimates import CommittorAccumulator, assess_shots
from openmm_rare._methods.committor.structures import choose_frames, positions_at
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.path import Path
from openmm_rare._paths.streams import Stream, StreamId
from openmm_rare._sampling.bootstrap.transitions import TransitionSearch
from openmm_rare._sampling.contract import CyclePlan, Goal, MethodResult, Reader, Replica
from openmm_rare._sampling.diagnostics import RUN_LONGER
from openmm_rare._sampling.flux import FLUX
from openmm_rare._sampling.phases import BootstrappedMethod, BootstrappedState, Round
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import MOVES, Phase, Table
from openmm_rare._sampling.spec import MethodSpec
from openmm_rare._sampling.task import TaskContext
from openmm_rare._sampling.trials import TRIALS, try_from
from openmm_rare._systems.physics import Physics
from openmm_rare._tags import stored

FIND_TRANSITIONS = "transitions"  # in place of a file: transitions that are found from the starting structure
_FIRST_SHOTS = 10
_PARTS = 16  # at least, in which the work is handed out
_CHAINS = 4  # for each structure that is wanted, since only some of them end as transitions


class CommittorSettings(BaseModel):
    """The table [sampling.committor]."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    structures: str | None = None
    count: int = Field(100, ge=1, le=30_000)
    surface: float | None = None


def check_committor(settings: CommittorSettings, interfaces: tuple[float, ...] | None, physics: Physics) -> None:
    if settings.structures == FIND_TRANSITIONS and physics.dynamics.drift:
        raise InputError("finding transitions needs detailed balance. Give the directory of an ffs run.", "structures")
    if settings.surface is not None and settings.structures is None:
        raise InputError(
            f'this picks frames from trajectories. Give structures: a file, a run, or "{FIND_TRANSITIONS}".', "surface"
        )


def structures_table(physics: Physics) -> Table:
    """Return the table with a row for each structure: its origin and positions. `interface` holds its number."""
    coordinates = f"({physics.atoms},{physics.dimensions})f8"
    return Table(
        [("interface", "i2"), ("trajectory", "i4"), ("frame", "i4"), ("order", "f8"), ("positions", coordinates)]
    )


@stored("committor.plan")
@dataclass(frozen=True, kw_only=True)
class CommittorPlan(CyclePlan):
    """The plan of an epoch of shots. A cycle is one shot by every replica."""

    structures: int


@stored("committor.shooter")
@dataclass
class CommittorReplica(Replica[CommittorPlan]):
    """Shoots from one structure. Where there are few structures, each has several replicas."""

    structure: int
    trajectory: int
    frame: int
    positions: Array

    def advance(self, problem: Problem, plan: CommittorPlan, task: TaskContext) -> Routine[None]:
        stream, context = Stream(problem.seed, StreamId.CHAIN, self.index), task.context
        at_rest = Snapshot(self.positions, np.zeros_like(self.positions))
        while not (self.finished(plan) or task.pause()):
            random, count = stream.at(self.cycle), min(context.batch_size, plan.cycles - self.cycle)
            kicks = context.momenta.kicks(at_rest, 1.0, random, count)
            if any(kick is None for kick in kicks):
                message = f"frame {self.frame} has a potential energy that is not finite, or is above dynamics.energy."
                raise InputError(f"{message} Leave it out.", "sampling.committor.structures")
            frames: list[Path] = [context.frame(kick) for kick in kicks if kick is not None]
            starts = context.momenta.leapfrog(np.concatenate([frame.pieces[0].frames for frame in frames]), 0)
            yield from try_from(starts, math.inf, problem, task, self.key(plan), self.structure, random)
            if not self.cycle and self.index == self.structure:
                order = context.classifier.read(at_rest.positions, at_rest.velocities)[0]
                task.record(
                    "structures",
                    self.key(plan),
                    interface=self.structure,
                    trajectory=self.trajectory,
                    frame=self.frame,
                    order=order,
                    positions=self.positions,
                )
            self.cycle += count


CommittorState = BootstrappedState[TransitionSearch]


@dataclass(frozen=True)
class Committor(BootstrappedMethod[CommittorState, CommittorPlan, CommittorAccumulator]):
    """The committor p_B of each structure: the share of its shots that reach a product first."""

    empty_entries: ClassVar[Mapping[str, Any]] = {"rate": None, "committors": []}

    settings: CommittorSettings

    @property
    def tables(self) -> Mapping[str, Table]:
        return {"flux": FLUX, "moves": MOVES, "trials": TRIALS, "structures": structures_table(self.problem.physics)}

    def accumulator(self) -> CommittorAccumulator:
        return CommittorAccumulator()

    def _new_bootstrap(self, capacity: Capacity) -> TransitionSearch:
        return TransitionSearch.of(self.problem, capacity, _CHAINS * self.settings.count)

    def _replica_count(self, state: CommittorState) -> None:
        """Return None: its replicas are no copies of the whole calculation, so result.json does not count them."""

    def begin(self, capacity: Capacity) -> CommittorState:
        """Skip the search for transitions, unless the structures are to come from it."""
        if self.settings.surface is not None and not self.problem.has_order:
            raise InputError("name the variable that sampling.committor.surface is a value of.", "sampling.order")
        if self.settings.structures == FIND_TRANSITIONS:
            return super().begin(capacity)
        plan, replicas = self._first_shots(list(self.problem.trajectories) or [self.problem.positions[None]])
        return BootstrappedState(plan, replicas, self._new_bootstrap(capacity))

    def fitted(self, state: CommittorState, capacity: Capacity) -> CommittorState:
        """Fit only the search for transitions. After it, a state of format 1 has no bootstrap."""
        return super().fitted(state, capacity) if state.plan.phase is Phase.PREPARATION else state

    def _start_sampling(self, state: CommittorState, accumulator: CommittorAccumulator, goal: Goal) -> CommittorState:
        plan, replicas = self._first_shots(state.bootstrap.transitions(self.problem, state.plan, state.work_units))
        return replace(state, plan=plan, work_units=replicas)

    def _first_shots(self, trajectories: Sequence[Array | Path]) -> Round:
        """Choose the structures, and return the first epoch of shots from them."""
        settings = self.settings
        rows = choose_frames(trajectories, settings.count, settings.surface, self.problem.physics.classifier).tolist()
        if not rows:
            message = "no trajectory crosses this value of sampling.order. Choose another."
            raise InputError(message, "sampling.committor.surface")
        each = math.ceil(_PARTS / len(rows))
        replicas = [
            CommittorReplica(
                index,
                structure=index % len(rows),
                trajectory=trajectory,
                frame=frame,
                positions=positions_at(trajectories[trajectory], frame),
            )
            for index, (trajectory, frame) in enumerate(rows * each)
        ]
        return Round(CommittorPlan(cycles=math.ceil(_FIRST_SHOTS / each), structures=len(rows)), replicas)

    def _continue_sampling(
        self, state: CommittorState, plan: CommittorPlan, accumulator: CommittorAccumulator, goal: Goal
    ) -> CommittorState:
        steps = accumulator.steps[Phase.PRODUCTION]
        if not steps and goal.relative_error is None:
            message = "every structure lies in a state, so no dynamics will ever be run. Give others."
            raise InputError(message, "sampling.committor.structures")
        more = goal.cycles(plan.cycles, self.assess(state, accumulator).error, max(steps / plan.cycles, 1), shortest=2)
        return replace(state, plan=replace(plan, cycles=plan.cycles + more))

    def _assess_samples(
        self, state: CommittorState, plan: CommittorPlan, accumulator: CommittorAccumulator, read: Reader | None
    ) -> MethodResult:
        if len(accumulator.structures) < plan.structures:
            return MethodResult("first shots", {}, [f"No committors yet: not every structure has a shot. {RUN_LONGER}"])
        return assess_shots(self.problem, accumulator)


COMMITTOR = MethodSpec(
    Committor,
    CommittorSettings,
    check_committor,
    papers=lambda *_: ["The committor histogram: Peters, J. Chem. Phys. 125, 241101 (2006)"],
    searches=False,
    needs_order=False,
    needs_start_outside_products=False,
    trajectory_key="structures",
    trajectory_words=(FIND_TRANSITIONS,),
    studies_trajectory=True,
    surface_keys=("surface",),
)
