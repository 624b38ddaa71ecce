"""The pilot of method = "auto": plain dynamics until it is clear whether brute force is the cheapest method.

Its transitions decide the choice, so they never enter the rate: a pilot that happened to see many would raise it.
Brute force takes over the trajectories instead, which spares it its burn-in and what it would drop from its start.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from openmm_rare._cv.classifier import REACTANT
from openmm_rare._engines.choice import Capacity
from openmm_rare._frames.layout import STATE
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.tis import LAMBDA_A
from openmm_rare._paths.flux_md import FluxChunk
from openmm_rare._paths.streams import Stream
from openmm_rare._sampling.choice import Costs, Observed
from openmm_rare._sampling.contract import Accumulator, Goal, Method, MethodResult, MethodState, Plan, Reader, WorkUnit
from openmm_rare._sampling.diagnostics import RUN_LONGER, not_finite_warnings
from openmm_rare._sampling.flux import FLUX, FluxTrajectory
from openmm_rare._sampling.objections import trap_warnings
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import Phase, RecordKey, Table
from openmm_rare._sampling.task import TaskContext
from openmm_rare._tags import stored

_STREAM = 101  # keeps its random numbers apart from those of the search and of every method
_WARM_UP_STEPS = 1024
_FEWEST_FRAMES = 128  # of a round
_GROWTH = 0.25  # of the pilot so far, that a round adds
_MOST_RUNS = 16
_USUAL_TRANSITION = 200  # frames, where the search has found no length


@stored("pilot.round")
@dataclass(frozen=True)
class PilotRound(Plan):
    """A round of plain dynamics. Round 0 only warms up."""

    round: int
    frames: int  # of each run, since the pilot began


@stored("pilot.run")
@dataclass
class PilotRun(WorkUnit[PilotRound]):
    """One trajectory, and what it has seen since the warm-up."""

    index: int
    flux_trajectory: FluxTrajectory = field(default_factory=FluxTrajectory)
    frames: int = 0
    departures: int = 0
    transitions: int = 0
    transition_frames: int = 0
    longest_excursion: int = 0

    def finished(self, plan: PilotRound) -> bool:
        return self.flux_trajectory.frames >= plan.frames

    def advance(self, problem: Problem, plan: PilotRound, task: TaskContext) -> Routine[None]:
        stream, key = Stream(problem.seed, _STREAM, self.index), RecordKey(Phase.PREPARATION, plan.round, self.index)
        while not (self.finished(plan) or task.pause()):
            chunk = yield from self.flux_trajectory.chunk(
                problem, task, stream, key, plan.frames, LAMBDA_A, table="pilot_md", lean=True, warm=plan.round > 0
            )
            if plan.round:
                self._count(chunk, problem)

    def _count(self, chunk: FluxChunk, problem: Problem) -> None:
        self.frames += chunk.frames
        self.departures += chunk.crossings
        for end, path in chunk.transitions:
            if problem.physics.classifier.is_product(end):
                self.transitions += 1
                self.transition_frames += path.length if path else problem.max_frames
        for joined, segment, _ in chunk.segments:
            inside = np.flatnonzero(segment.frames[:, STATE] == REACTANT) + joined.length - segment.length
            self.longest_excursion = max(self.longest_excursion, int(np.diff([0, *inside, joined.length]).max()))


@stored("pilot.state")
@dataclass
class PilotState(MethodState):
    """The state of the pilot. The checkpoint holds it until the chosen method has one."""

    plan: PilotRound
    work_units: list[PilotRun]


@dataclass(frozen=True)
class Pilot(Method[PilotState, Accumulator]):
    """The pilot, which the loop runs like a method."""

    problem: Problem
    relative_error: float | None  # the run's target
    brute_force: str  # the names of the two methods
    rare_event: str

    @property
    def tables(self) -> Mapping[str, Table]:
        return {"pilot_md": FLUX}

    def begin(self, capacity: Capacity) -> PilotState:
        """Start few runs, however many would fit the machine, since each has to warm up."""
        runs = max(self.problem.fewest_replicas, min(max(capacity.concurrent_copies, capacity.spread), _MOST_RUNS))
        return PilotState(PilotRound(0, self._shortest_round), [PilotRun(index) for index in range(runs)])

    def accumulator(self) -> Accumulator:
        return Accumulator()

    def next_epoch(self, state: PilotState, accumulator: Accumulator, goal: Goal) -> PilotState:
        more = max(self._shortest_round, math.ceil(_GROWTH * state.plan.frames))
        return replace(state, plan=PilotRound(state.plan.round + 1, state.plan.frames + more))

    def assess(self, state: PilotState, accumulator: Accumulator, read: Reader | None = None) -> MethodResult:
        stage = f"choosing the method: {sum(run.transitions for run in state.work_units)} transition(s) in the pilot"
        warning = f"The run is still choosing between {self.brute_force} and {self.rare_event}. {RUN_LONGER}"
        warnings = [warning, *trap_warnings(self.problem), *not_finite_warnings(accumulator.not_finite)]
        return MethodResult(stage, {}, warnings, finished=self.choice(state) is not None)

    def choice(self, state: PilotState) -> dict[str, Any] | None:
        """Return the entry `choice` of result.json, or None if the pilot has to go on."""
        runs = state.work_units
        if not (state.plan.is_over(runs, under_way=False) and any(run.frames for run in runs)):
            return None
        costs = self._costs(runs)
        if (frequent := costs.favours_brute_force()) is None:
            return None
        return {
            "method": self.brute_force if frequent else self.rare_event,
            "reason": self._reason(costs, frequent),
            "pilot_steps": len(runs) * state.plan.frames * self.problem.physics.dynamics.steps_per_frame,
            "pilot_transitions": costs.observed.transitions,
        }

    @property
    def _shortest_round(self) -> int:
        return max(_FEWEST_FRAMES, _WARM_UP_STEPS // self.problem.physics.dynamics.steps_per_frame)

    def _costs(self, runs: list[PilotRun]) -> Costs:
        stride, landscape = self.problem.physics.dynamics.steps_per_frame, self.problem.landscape
        observed = Observed(
            steps=stride * sum(run.frames for run in runs),
            departures=sum(run.departures for run in runs),
            transitions=sum(run.transitions for run in runs),
            transition_steps=stride * sum(run.transition_frames for run in runs),
            longest_excursion=stride * max(run.longest_excursion for run in runs),
        )
        guess = (landscape and landscape.transition_frames) or _USUAL_TRANSITION
        return Costs(observed, stride * guess, self.relative_error)

    def _reason(self, costs: Costs, frequent: bool) -> str:
        """Return why the method was chosen, in words that follow "since"."""
        seen = costs.observed
        finding = "transitions are frequent" if frequent else "transitions are rare"
        if self.problem.physics.dynamics.drift and not frequent:
            finding = f"a drift need not keep detailed balance, and {finding}"
        brute_force, rare_event = costs.steps(np.array(seen.steps / max(seen.transitions, 1)))
        evidence = f"the pilot saw {seen.transitions or 'none'} in {seen.steps:.2g} steps"
        premise = "At that rate" if seen.transitions else "Even with one,"
        return (
            f"{finding}: {evidence}. {premise} an error of {costs.error:.0%} would take roughly {brute_force:.2g} "
            f"steps by {self.brute_force}, and {rare_event:.2g} by {self.rare_event}"
        )
