"""The reference rate by brute force, from canonical starting points at one temperature."""

import math
from dataclasses import dataclass, field, replace

from openmm_rare._methods.nested.momenta import CanonicalMomenta
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.streams import Stream, StreamId
from openmm_rare._sampling.brute_force import record_transitions
from openmm_rare._sampling.contract import CyclePlan, Replica
from openmm_rare._sampling.flux import FluxTrajectory
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import Phase, RecordKey
from openmm_rare._sampling.task import TaskContext
from openmm_rare._tags import stored

CYCLE_FRAMES = 4096


@stored("nested.reference_plan")
@dataclass(frozen=True, kw_only=True)
class ReferencePlan(CyclePlan):
    """The plan of the reference runs. Their first cycle is burn-in."""

    kT: float


@stored("nested.reference_run")
@dataclass
class ReferenceRun(Replica[ReferencePlan]):
    """One trajectory of plain dynamics that counts transitions at the reference temperature."""

    flux_trajectory: FluxTrajectory = field(default_factory=FluxTrajectory)

    def advance(self, problem: Problem, plan: ReferencePlan, task: TaskContext) -> Routine[None]:
        stream = Stream(problem.seed, StreamId.FLUX, self.index)
        momenta = task.context.momenta.as_kind(CanonicalMomenta)
        momenta.kT = plan.kT
        context = replace(task.context, momenta=momenta)
        while not (self.finished(plan) or task.pause()):
            key = RecordKey(Phase.PRODUCTION if self.cycle else Phase.BURN_IN, max(self.cycle - 1, 0), self.index)
            chunk = yield from self.flux_trajectory.chunk(
                problem, task, stream, key, CYCLE_FRAMES, math.inf, context=context
            )
            record_transitions(chunk, task, key)
            if self.flux_trajectory.frames >= CYCLE_FRAMES:
                self.cycle, self.flux_trajectory.frames = self.cycle + 1, 0
