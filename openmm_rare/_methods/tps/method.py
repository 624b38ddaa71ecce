"""Transition path sampling: Bolhuis, Chandler, Dellago and Geissler, Annu. Rev. Phys. Chem. 53, 291 (2002)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

from pydantic import Field

from openmm_rare._engines.choice import Capacity
from openmm_rare._errors import InputError
from openmm_rare._methods.tps.estimates import TpsAccumulator, add_histogram, assess_chains
from openmm_rare._methods.tps.replica import TRANSITION_MOVES, TpsPlan, TpsReplica
from openmm_rare._paths.ensembles.fixed_length import refuse_bystanders
from openmm_rare._sampling.bootstrap.transitions import TransitionSearch
from openmm_rare._sampling.contract import Goal, MethodResult, Reader
from openmm_rare._sampling.diagnostics import still_in_burn_in
from openmm_rare._sampling.flux import FLUX
from openmm_rare._sampling.observations import frames_table
from openmm_rare._sampling.papers import TPS_PAPER, move_papers
from openmm_rare._sampling.phases import BootstrappedState, MonteCarloMethod
from openmm_rare._sampling.records import MOVES, Phase, Table
from openmm_rare._sampling.spec import MethodSpec, ReplicaSettings, check_move
from openmm_rare._sampling.tuning import tuned_kick
from openmm_rare._systems.physics import Physics


class TpsSettings(ReplicaSettings):
    """The table [sampling.tps]."""

    initial_path: str | None = None
    length: int | None = Field(None, ge=3, le=10**9)
    move: Literal["shoot", "one-way"] = "shoot"


def check_tps(settings: TpsSettings, interfaces: tuple[float, ...] | None, physics: Physics) -> None:
    check_move(settings.move, physics)
    if settings.length is not None and settings.move != "shoot":
        raise InputError('paths of a fixed length take only "shoot". Remove this key, or remove length.', "move")
    if settings.length is not None:
        refuse_bystanders(physics.classifier)


TpsState = BootstrappedState[TransitionSearch]


@dataclass(frozen=True)
class Tps(MonteCarloMethod[TpsState, TpsPlan, TpsAccumulator]):
    """TPS: independent Markov chains in the ensemble of transition paths. It gives no rate."""

    empty_entries: ClassVar[Mapping[str, Any]] = {"rate": None, "transition_time": None}

    settings: TpsSettings

    @property
    def tables(self) -> Mapping[str, Table]:
        frames = frames_table(self.problem.physics)
        return {"flux": FLUX, "moves": MOVES, "transitions": TRANSITION_MOVES, "frames": frames}

    def accumulator(self) -> TpsAccumulator:
        return TpsAccumulator(len(self.problem.products), len(self.problem.channels.names))

    def _new_bootstrap(self, capacity: Capacity) -> TransitionSearch:
        wanted = max(capacity.concurrent_copies, self.problem.fewest_replicas)
        replicas = self.settings.replicas or capacity.workers * math.ceil(wanted / capacity.workers)
        return TransitionSearch.of(self.problem, capacity, replicas)

    def _replica_count(self, state: TpsState) -> int:
        return super()._replica_count(state) or state.bootstrap.wanted

    def _wanted_replicas(self, state: TpsState, plan: TpsPlan) -> int:
        return state.bootstrap.wanted

    def _start_sampling(self, state: TpsState, accumulator: TpsAccumulator, goal: Goal) -> TpsState:
        paths, count = state.bootstrap.transitions(self.problem, state.plan, state.work_units), state.bootstrap.wanted
        plan = TpsPlan(
            phase=Phase.BURN_IN,
            cycles=self._tuning_cycles,
            replicas=count,
            kick=0.5,
            one_way=self.settings.move == "one-way",
            length=self.settings.length,
        )
        return replace(state, plan=plan, work_units=[TpsReplica(n, paths[n % len(paths)]) for n in range(count)])

    def _tuned(self, plan: TpsPlan, accumulator: TpsAccumulator, first_cycle: int) -> TpsPlan:
        accepted, shots = accumulator.tuned_shots(first_cycle)
        return replace(plan, kick=tuned_kick(plan.kick, accepted, shots, self.problem.physics.dynamics))

    def _assess_samples(
        self, state: TpsState, plan: TpsPlan, accumulator: TpsAccumulator, read: Reader | None
    ) -> MethodResult:
        if not (sums := accumulator.kept())["samples"].any():
            return still_in_burn_in("estimate")
        found = assess_chains(self.problem, sums, self.settings.length)
        found.entries["first_kept_cycle"] = accumulator.first_kept_cycle
        found.entries["kick"] = plan.kick if self.problem.physics.dynamics.inertial and not plan.one_way else None
        if read is not None:
            add_histogram(found, self.problem, read, accumulator.first_kept_cycle)
        return found


TPS = MethodSpec(
    Tps,
    TpsSettings,
    check_tps,
    papers=lambda own, _: [TPS_PAPER, *move_papers(own.move)],
    searches=False,
    needs_order=False,
    needs_detailed_balance=True,
    sorts_channels=True,
    trajectory_key="initial_path",
)
