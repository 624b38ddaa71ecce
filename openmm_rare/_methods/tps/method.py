"""Transition path sampling: Bolhuis, Chandler, Dellago and Geissler, Annu. Rev. Phys. Chem. 53, 291 (2002)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

from pydantic import Field

from openmm_rare._engines.choice import Capacity
from openmm_rare._errors import InputError
from openmm_rare._methods.tis.observations import frames_table
from openmm_rare._methods.tis.records import MOVES
from openmm_rare._methods.tis.settings import ReplicaSettings, check_move
from openmm_rare._methods.tis.tuning import tuned_kick
from openmm_rare._methods.tps.chain import TRANSITION_MOVES, Chain, Walk
from openmm_rare._methods.tps.estimates import TpsTally, add_histogram, assess_chains
from openmm_rare._methods.tps.search import Search, Searcher, SearchPlan
from openmm_rare._model.physics import Physics
from openmm_rare._paths.fixed import refuse_bystanders
from openmm_rare._sampling.contract import Assessment, Goal, Phase, Problem, Reader, Table
from openmm_rare._sampling.diagnostics import RUN_LONGER, capped_warnings, not_finite_warnings
from openmm_rare._sampling.flux import FLUX
from openmm_rare._tags import stored

_TUNINGS = 4


class TpsSettings(ReplicaSettings):
    initial_path: str | None = None
    length: int | None = Field(None, ge=3, le=10**9)
    move: Literal["shoot", "one-way"] = "shoot"


def check_tps(settings: TpsSettings, interfaces: tuple[float, ...] | None, physics: Physics) -> None:
    check_move(settings.move, physics)
    if settings.length is not None and settings.move != "shoot":
        raise InputError('paths of a fixed length take only "shoot". Remove this key, or remove length.', "move")
    if settings.length is not None:
        refuse_bystanders(physics.gauge)


@stored("tps.state")
@dataclass
class TpsState:
    plan: SearchPlan | Walk
    walkers: list[Searcher | Chain]
    search: Search


@dataclass(frozen=True)
class Tps:
    state_type: ClassVar[type] = TpsState

    problem: Problem
    settings: TpsSettings

    @property
    def tables(self) -> Mapping[str, Table]:
        return {
            "flux": FLUX,
            "moves": MOVES,
            "transitions": TRANSITION_MOVES,
            "frames": frames_table(self.problem.physics),
        }

    def begin(self, capacity: Capacity) -> TpsState:
        wanted = max(capacity.lanes, self.problem.fewest_replicas)
        replicas = self.settings.replicas or capacity.workers * math.ceil(wanted / capacity.workers)
        search, plan, walkers = Search.start(self.problem, capacity, replicas)
        return TpsState(plan, walkers, search)

    def tally(self) -> TpsTally:
        return TpsTally(len(self.problem.products), len(self.problem.channels.names))

    def next_epoch(self, state: TpsState, tally: TpsTally, goal: Goal) -> TpsState:
        plan, search, settings = state.plan, state.search, self.settings
        walkers: list[Any] = state.walkers
        stride = math.ceil(settings.burn_in / _TUNINGS)
        if not isinstance(plan, Walk):
            if isinstance(found := search.after(self.problem, plan, walkers), tuple):
                return TpsState(*found, search)
            plan = Walk(Phase.BURN_IN, stride, search.wanted, 0.5, settings.move == "one-way", settings.length)
            return TpsState(plan, [Chain(index, found[index % len(found)]) for index in range(search.wanted)], search)
        steps = max(tally.steps[plan.phase] / plan.cycles, 1)
        if plan.phase is Phase.BURN_IN:
            if (acceptance := tally.acceptance(plan.cycles - stride)) is not None:
                plan = replace(plan, kick=tuned_kick(plan.kick, acceptance, self.problem.physics.dynamics))
            if plan.cycles < settings.burn_in:
                return TpsState(replace(plan, cycles=min(plan.cycles + stride, settings.burn_in)), walkers, search)
            plan, walkers = replace(plan, phase=Phase.PRODUCTION, cycles=0), [replace(one, cycle=0) for one in walkers]
        cycles = goal.cycles(plan.cycles, self.assess(state, tally).error, steps, shortest=4)
        return TpsState(replace(plan, cycles=plan.cycles + cycles), walkers, search)

    def assess(self, state: TpsState, tally: TpsTally, read: Reader | None = None) -> Assessment:
        if not isinstance(plan := state.plan, Walk):
            found = state.search.assess(self.problem, plan)
        elif not (sums := tally.kept())["samples"].any():
            found = Assessment("burn-in", {}, [f"No estimate yet: the run is still in burn-in. {RUN_LONGER}"])
        else:
            found = assess_chains(self.problem, sums, self.settings.length)
            found.entries["first_kept_cycle"] = tally.first_kept_cycle
            found.entries["kick"] = plan.kick if self.problem.physics.dynamics.inertial and not plan.one_way else None
            if read is not None:
                add_histogram(found, self.problem, read, tally.first_kept_cycle)
        found.entries = {"rate": None, "transition_time": None} | found.entries
        found.entries |= {
            "replicas": state.search.wanted,
            "capped_trials": tally.capped,
            "not_finite_trials": tally.not_finite,
        }
        found.warnings += capped_warnings(tally.capped, self.problem) + not_finite_warnings(tally.not_finite)
        return found
