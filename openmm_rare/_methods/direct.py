"""Brute force: transitions counted in plain dynamics, over the time spent in the overall state A."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict, Field

from openmm_rare._analysis.blocks import BlockSums
from openmm_rare._analysis.errors import Factor, as_entry
from openmm_rare._engines.choice import Capacity
from openmm_rare._model.arrays import Array
from openmm_rare._model.gauge import REACTANT
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.roam import leg_frames
from openmm_rare._paths.streams import Stream
from openmm_rare._sampling.contract import Assessment, Bench, Goal, Phase, Problem, Reader, Table
from openmm_rare._sampling.diagnostics import RUN_LONGER, doubts, not_finite_warnings
from openmm_rare._sampling.evidence import record_route
from openmm_rare._sampling.flux import FLUX, Wanderer
from openmm_rare._tags import stored

# A row for each arrival in another state. `frames` is the length of the transition path, or 0 if it was too long.
TRANSITIONS = Table([("end", "i1"), ("frames", "i4")])

_BURN_IN_STEPS = 2048
_TRANSFERS = 0.1  # their cost, over that of the plain dynamics


class DirectSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    replicas: int | None = Field(None, ge=2, le=100_000)


@stored("direct.plan")
@dataclass(frozen=True)
class Plan:
    phase: Phase
    cycles: int  # at which the epoch ends
    frames: int  # in a cycle

    @property
    def open_ended(self) -> bool:
        return self.phase is Phase.PRODUCTION


@stored("direct.replica")
@dataclass
class Runner:
    index: int
    cycle: int = 0
    wanderer: Wanderer = field(default_factory=Wanderer)

    def finished(self, plan: Plan) -> bool:
        return self.cycle >= plan.cycles

    def advance(self, problem: Problem, plan: Plan, bench: Bench) -> Routine[None]:
        stream = Stream(problem.seed, self.index)
        while not (self.finished(plan) or bench.pause()):
            place = (plan.phase, self.cycle, self.index)
            leg = yield from self.wanderer.leg(
                problem, bench, stream, place, plan.frames, math.inf, lean=True, transfers=_TRANSFERS
            )
            for end, path in leg.transitions:
                bench.record("transitions", (*place, 0, end, path.length if path else 0))
                if path and plan.phase is Phase.PRODUCTION and bench.kit.gauge.is_product(end):
                    bench.keep(self.cycle, self.index, path)
                    record_route(path, 1.0, problem, bench, self.cycle, self.index)
            if self.wanderer.frames >= plan.frames:
                self.cycle, self.wanderer.frames = self.cycle + 1, 0


@stored("direct.state")
@dataclass
class DirectState:
    plan: Plan
    walkers: list[Runner]


class DirectTally:
    """Column 0 holds the frames, and column n the arrivals in the nth product."""

    def __init__(self, products: int) -> None:
        self._products = products
        self.blocks = BlockSums(1 + products)
        self.not_finite = 0

    def add(self, plan: Plan, table: str, records: Array) -> None:
        produced = records[records["phase"] == Phase.PRODUCTION]
        if table == "flux":
            self.not_finite += int(records["not_finite"].sum())
            self.blocks.add(produced, 0, produced["frames"])
        else:
            arrivals = produced[produced["end"] <= REACTANT + self._products]
            self.blocks.add(arrivals, arrivals["end"] - REACTANT)


@dataclass(frozen=True)
class Direct:
    tables: ClassVar[Mapping[str, Table]] = {"flux": FLUX, "transitions": TRANSITIONS}
    state_type: ClassVar[type] = DirectState

    problem: Problem
    settings: DirectSettings

    def begin(self, capacity: Capacity) -> DirectState:
        replicas = self.settings.replicas or max(capacity.lanes, capacity.spread, self.problem.fewest_replicas)
        frames = max(256, _BURN_IN_STEPS // self.problem.physics.dynamics.steps_per_frame)
        return DirectState(Plan(Phase.BURN_IN, 1, frames), [Runner(index) for index in range(replicas)])

    def tally(self) -> DirectTally:
        return DirectTally(len(self.problem.products))

    def next_epoch(self, state: DirectState, tally: DirectTally, goal: Goal) -> DirectState:
        physics = self.problem.physics
        if state.plan.phase is Phase.BURN_IN:
            frames = min(state.plan.frames, leg_frames(physics))
            runners = [Runner(runner.index, 0, runner.wanderer) for runner in state.walkers]
            state = DirectState(Plan(Phase.PRODUCTION, 0, frames), runners)
        done, frames = state.plan.cycles, state.plan.frames
        steps = frames * physics.dynamics.steps_per_frame * len(state.walkers)
        cycles = goal.cycles(done, self.assess(state, tally).error, steps, shortest=4)
        return DirectState(Plan(Phase.PRODUCTION, done + cycles, frames), state.walkers)

    def assess(self, state: DirectState, tally: DirectTally, read: Reader | None = None) -> Assessment:
        problem, blocks = self.problem, tally.blocks.kept()
        frames, arrivals = blocks[..., 0], blocks[..., 1:].sum(axis=2)
        frame_time = problem.physics.dynamics.frame_time
        time = float(frames.sum() * frame_time)
        entries: dict[str, Any] = {"rate": None, "transitions": int(arrivals.sum()), "time_in_reactant": time}
        entries |= {"replicas": len(state.walkers), "not_finite_trials": tally.not_finite}
        entries["first_kept_cycle"] = tally.blocks.first_kept_cycle
        warnings = not_finite_warnings(tally.not_finite)
        if not time:
            return Assessment(
                "burn-in", entries, [f"No rate yet: the run is still in burn-in. {RUN_LONGER}", *warnings]
            )
        if not arrivals.any():
            entries["rate_upper_bound"] = 3 / time  # 95%, for a Poisson count of zero
            warnings.append(
                'No transition was seen, so there is only an upper bound. Run longer, or use method = "tis".'
            )
            return Assessment("no transition yet", entries, warnings)

        rate = Factor.ratio(arrivals, frames, 1 / frame_time)
        estimate = rate.estimate(problem.rate_unit)
        entries["rate"] = as_entry(estimate)
        entries["rate_by_product"] = {
            name: as_entry(Factor.ratio(counts, frames, 1 / frame_time).estimate(problem.rate_unit))
            if (counts := blocks[..., column]).any()
            else None
            for column, name in enumerate(problem.products, start=1)
        }
        unsure = doubts(rate, {"the count of transitions": rate})
        return Assessment("sampling", entries, unsure + warnings, estimate.relative_error, reliable=not unsure)
