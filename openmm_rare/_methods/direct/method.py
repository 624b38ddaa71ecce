"""Brute force: transitions counted in plain dynamics, over the time spent in the overall state A."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, cast

from pydantic import BaseModel, ConfigDict, Field

from openmm_rare._arrays import Array
from openmm_rare._engines.choice import Capacity
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.flux_md import chunk_frames
from openmm_rare._paths.streams import Stream
from openmm_rare._sampling.brute_force import TRANSITIONS, BruteForceAccumulator, record_transitions
from openmm_rare._sampling.contract import CyclePlan, Goal, MethodResult, MethodState, Reader, Replica, resized_replicas
from openmm_rare._sampling.diagnostics import (
    convergence_warnings,
    rates_by_product,
    still_in_burn_in,
)
from openmm_rare._sampling.evidence import record_route
from openmm_rare._sampling.flux import FLUX, FluxTrajectory
from openmm_rare._sampling.phases import SamplingMethod
from openmm_rare._sampling.pilot import PilotState
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import Phase, Table
from openmm_rare._sampling.spec import MethodSpec
from openmm_rare._sampling.task import TaskContext
from openmm_rare._statistics.blocks import DISCARDED, BlockSums
from openmm_rare._statistics.errors import Factor, as_entry
from openmm_rare._tags import stored

_BURN_IN_STEPS = 2048
_FORGETTING = 0.25  # waiting times. A reactant that remembers its start for longer than this has no rate constant
_TRANSFER_COST = 0.1  # of transfers between sub-basins, relative to that of the plain dynamics


class DirectSettings(BaseModel):
    """The table [sampling.direct]."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    replicas: int | None = Field(None, ge=2, le=100_000)


@stored("direct.plan")
@dataclass(frozen=True, kw_only=True)
class DirectPlan(CyclePlan):
    """The plan of an epoch of plain dynamics."""

    frames: int  # in a cycle
    settled: int = 0  # frames that every trajectory has behind it when production begins

    @property
    def open_ended(self) -> bool:
        return self.phase is Phase.PRODUCTION


@stored("direct.replica")
@dataclass
class DirectReplica(Replica[DirectPlan]):
    """One trajectory, which is sent back into the reactant after each transition."""

    flux_trajectory: FluxTrajectory = field(default_factory=FluxTrajectory)

    def advance(self, problem: Problem, plan: DirectPlan, task: TaskContext) -> Routine[None]:
        stream, trajectory = Stream(problem.seed, self.index), self.flux_trajectory
        while not (self.finished(plan) or task.pause()):
            chunk = yield from trajectory.chunk(
                problem, task, stream, self.key(plan), plan.frames, math.inf, lean=True, transfers=_TRANSFER_COST
            )
            record_transitions(chunk, task, self.key(plan))
            for end, path in chunk.transitions:
                if path and plan.phase is Phase.PRODUCTION and task.context.classifier.is_product(end):
                    task.keep(self.cycle, self.index, path)
                    record_route(path, 1.0, problem, task, self.cycle, self.index)
            if trajectory.frames >= plan.frames:
                self.cycle, trajectory.frames = self.cycle + 1, 0


@dataclass(frozen=True)
class Direct(SamplingMethod[MethodState, BruteForceAccumulator]):
    """Brute force: k = transitions / time in the overall state A. Burn-in is a single cycle."""

    settings: DirectSettings

    @property
    def tables(self) -> Mapping[str, Table]:
        return {"flux": FLUX, "transitions": TRANSITIONS}

    def _wanted_replicas(self, capacity: Capacity) -> int:
        return self.settings.replicas or max(capacity.concurrent_copies, capacity.spread, self.problem.fewest_replicas)

    def begin(self, capacity: Capacity) -> MethodState:
        plan = DirectPlan(phase=Phase.BURN_IN, cycles=1, frames=self._burn_in_frames)
        return MethodState(plan, [DirectReplica(index) for index in range(self._wanted_replicas(capacity))])

    def begin_after(self, pilot: MethodState, capacity: Capacity) -> MethodState:
        """Go on with the pilot's trajectories. Only the replicas that are copied from them need a burn-in."""
        runs, frames = cast(PilotState, pilot).work_units, self._burn_in_frames
        plan = DirectPlan(phase=Phase.BURN_IN, cycles=1, frames=frames, settled=cast(PilotState, pilot).plan.frames)
        trajectories = itertools.cycle(run.flux_trajectory for run in runs)
        replicas = [
            DirectReplica(index, replace(next(trajectories), frames=0), cycle=int(index < len(runs)))
            for index in range(self._wanted_replicas(capacity))
        ]
        return MethodState(plan, replicas)

    def fitted(self, state: MethodState, capacity: Capacity) -> MethodState:
        cycles = math.ceil(self._burn_in_frames / cast(DirectPlan, state.plan).frames)
        return replace(state, work_units=resized_replicas(state, self._wanted_replicas(capacity), cycles))

    @property
    def _burn_in_frames(self) -> int:
        return max(256, _BURN_IN_STEPS // self.problem.physics.dynamics.steps_per_frame)

    def accumulator(self) -> BruteForceAccumulator:
        return BruteForceAccumulator(len(self.problem.products))

    def next_epoch(self, state: MethodState, accumulator: BruteForceAccumulator, goal: Goal) -> MethodState:
        physics, plan, replicas = self.problem.physics, cast(DirectPlan, state.plan), state.work_units
        if plan.phase is Phase.BURN_IN:
            settled = max(plan.settled, plan.frames)
            plan = DirectPlan(cycles=0, frames=min(plan.frames, chunk_frames(physics)), settled=settled)
            replicas = [replace(replica, cycle=0) for replica in replicas]
        steps_per_cycle = plan.frames * physics.dynamics.steps_per_frame * len(replicas)
        more = goal.cycles(plan.cycles, self.assess(state, accumulator).error, steps_per_cycle, shortest=4)
        return MethodState(replace(plan, cycles=plan.cycles + more), replicas)

    def _estimate(self, state: MethodState, accumulator: BruteForceAccumulator, read: Reader | None) -> MethodResult:
        first_cycle = _first_kept_cycle(cast(DirectPlan, state.plan), accumulator.blocks)
        blocks, frame_time = accumulator.blocks.since(first_cycle), self.problem.physics.dynamics.frame_time
        frames, arrivals = blocks[..., 0], blocks[..., 1:]
        time = float(frames.sum() * frame_time)
        entries: dict[str, Any] = {"transitions": int(arrivals.sum()), "time_in_reactant": time}
        entries["first_kept_cycle"] = first_cycle
        if not time:
            return replace(still_in_burn_in(), entries=entries)
        if not arrivals.any():
            entries["rate_upper_bound"] = 3 / time  # 95%, for a Poisson count of zero
            warning = 'No transition was seen, so there is only an upper bound. Run longer, or use method = "retis".'
            return MethodResult("no transition yet", entries, [warning])

        def rate_of(counts: Array) -> Factor:
            return Factor.ratio(counts, frames, 1 / frame_time)

        rate = rate_of(arrivals.sum(axis=2))
        estimate = rate.estimate(self.problem.rate_unit)
        entries |= {"rate": as_entry(estimate), "rate_by_product": rates_by_product(self.problem, arrivals, rate_of)}
        unsure = convergence_warnings(rate, {"the count of transitions": rate})
        return MethodResult("sampling", entries, unsure, estimate.relative_error, reliable=not unsure)


def _first_kept_cycle(plan: DirectPlan, blocks: BlockSums) -> int:
    """Return the first cycle that counts.

    A trajectory drops the usual share of its length, but no more than `_FORGETTING`. Its burn-in counts towards that.
    """
    frames, transitions = int(blocks.sums[..., 0].sum()), int(blocks.sums[..., 1:].sum())
    dropped = min(DISCARDED * (plan.settled + blocks.cycles * plan.frames), _FORGETTING * frames / max(transitions, 1))
    return round(max(dropped - plan.settled, 0) / plan.frames / blocks.width) * blocks.width


DIRECT = MethodSpec(Direct, DirectSettings, needs_order=False, has_transfers=lambda _: True, unguided=True)
