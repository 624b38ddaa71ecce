"""The plain dynamics with which every bootstrap begins, until it has crossed the first interface often enough."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

from openmm_rare._paths.ensembles.tis import LAMBDA_A
from openmm_rare._sampling.contract import MethodResult, Plan, WorkUnit
from openmm_rare._sampling.diagnostics import RUN_LONGER
from openmm_rare._sampling.flux import FluxTrajectory
from openmm_rare._sampling.phases import Round
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import Phase, RecordKey
from openmm_rare._tags import stored

_MOST_FRAMES = 2**24  # of a round


@stored("bootstrap.initial_md_round")
@dataclass(frozen=True)
class InitialMdRound(Plan):
    """A round of plain dynamics. Round 0 only warms up."""

    round: int
    frames: int  # of each run
    interface: float = LAMBDA_A
    samples: int = 1  # of its crossings, that each run keeps


@dataclass
class InitialMdRun(WorkUnit[InitialMdRound]):
    """One trajectory. A subclass decides what it keeps of its crossings."""

    index: int
    flux_trajectory: FluxTrajectory = field(default_factory=FluxTrajectory)
    frames: int = 0  # in the overall state A, since the warm-up
    crossings: int = 0  # in those frames

    def finished(self, plan: InitialMdRound) -> bool:
        return self.flux_trajectory.frames >= plan.frames

    def copied(self, index: int) -> Self:
        """Return a new run that starts from where this one is, and has counted nothing."""
        return type(self)(index, replace(self.flux_trajectory, frames=0))

    def key(self, plan: InitialMdRound) -> RecordKey:
        """Return the key of the records that it makes now."""
        return RecordKey(Phase.PREPARATION, plan.round, self.index)


def after_warm_up(plan: InitialMdRound, runs: list[InitialMdRun], frames: int, samples: int = 1) -> Round:
    """Return round 1, in which the trajectories go on, but what they have counted and kept is forgotten."""
    return Round(replace(plan, round=1, frames=frames, samples=samples), [run.copied(run.index) for run in runs])


def longer_round(plan: InitialMdRound, runs: list[InitialMdRun]) -> Round:
    """Return a round that adds twice as many frames as the last."""
    going_on = [replace(run, flux_trajectory=replace(run.flux_trajectory, frames=0)) for run in runs]
    return Round(replace(plan, round=plan.round + 1, frames=min(2 * plan.frames, _MOST_FRAMES)), going_on)


def assess_initial_md(problem: Problem, plan: InitialMdRound, runs: list[InitialMdRun]) -> MethodResult:
    """Return the result so far, which is at best an upper bound from the few crossings."""
    reactant, seen = problem.physics.classifier.states[0], sum(run.crossings for run in runs)
    time = sum(run.frames for run in runs) * problem.physics.dynamics.frame_time
    entries = {"rate_upper_bound": (seen + 3 * math.sqrt(seen + 1)) / time} if time else {}
    warning = f"No rate yet: the dynamics has seldom left {reactant}. If that lasts, make the state smaller."
    if plan.interface != LAMBDA_A:
        warning = "No rate yet: the dynamics has seldom reached the first interface. If that lasts, move it back."
    return MethodResult(f"waiting for paths to leave {reactant}", entries, [f"{warning} {RUN_LONGER}"])
