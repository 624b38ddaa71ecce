"""The phases that methods share: preparation, burn-in and production.

Each class adds one step to the one before it. `SamplingMethod` reports the counters, `BootstrappedMethod` runs a
bootstrap before it samples, and `MonteCarloMethod` tunes its moves in burn-in.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar, cast

from openmm_rare._engines.choice import Capacity
from openmm_rare._sampling.contract import (
    AccumulatorT,
    CyclePlanT,
    Goal,
    Method,
    MethodResult,
    MethodState,
    Plan,
    Reader,
    StateT,
    WorkUnits,
    resized_replicas,
)
from openmm_rare._sampling.diagnostics import capped_warnings, not_finite_warnings
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import Phase
from openmm_rare._sampling.spec import ReplicaSettings
from openmm_rare._tags import stored

_FEWEST_TUNING_CYCLES = 3  # between changes of the kick size
_MOST_TUNINGS = 8
_SHORTEST_EPOCH = 4  # cycles of production


@dataclass(frozen=True)
class SamplingMethod(Method[StateT, AccumulatorT]):
    """A method that a run file can name."""

    empty_entries: ClassVar[Mapping[str, Any]] = {"rate": None}  # of result.json, until there are estimates

    problem: Problem

    @abstractmethod
    def _estimate(self, state: StateT, accumulator: AccumulatorT, read: Reader | None) -> MethodResult:
        """Return the method's own estimates and warnings."""

    def _replica_count(self, state: StateT) -> int | None:
        """Return the number of replicas, or None while it is not known."""
        return None if state.plan.phase is Phase.PREPARATION else len(state.work_units)

    def assess(self, state: StateT, accumulator: AccumulatorT, read: Reader | None = None) -> MethodResult:
        found = self._estimate(state, accumulator, read)
        found.entries = copy.deepcopy(dict(self.empty_entries)) | found.entries
        if (replicas := self._replica_count(state)) is not None:
            found.entries["replicas"] = replicas
        found.entries |= {"capped_trials": accumulator.capped, "not_finite_trials": accumulator.not_finite}
        found.warnings += capped_warnings(accumulator.capped, self.problem)
        found.warnings += not_finite_warnings(accumulator.not_finite)
        return found


class Round(NamedTuple):
    """An epoch that is about to begin."""

    plan: Plan
    work_units: WorkUnits


class Bootstrapper(ABC):
    """Makes what a method starts from, such as first paths and interfaces, in rounds. A subclass is stored."""

    @abstractmethod
    def first_round(self, problem: Problem) -> Round: ...

    @abstractmethod
    def next_round(self, problem: Problem, plan: Plan, work_units: WorkUnits) -> Round | None:
        """Take in a finished round. Return the next, or None if the bootstrap is complete."""

    @abstractmethod
    def fit(self, problem: Problem, like: Self, work_units: WorkUnits) -> WorkUnits:
        """Take the size of `like`, a new bootstrap for another machine. Return the present round's work units."""

    @abstractmethod
    def assess(self, problem: Problem, plan: Plan, work_units: WorkUnits) -> MethodResult:
        """Say how far it has come, and why there is no estimate yet."""


BootstrapT = TypeVar("BootstrapT", bound=Bootstrapper)


@stored("method.bootstrapped_state")
@dataclass
class BootstrappedState(MethodState, Generic[BootstrapT]):
    """The state of a `BootstrappedMethod`."""

    bootstrap: BootstrapT


BootstrappedT = TypeVar("BootstrappedT", bound=BootstrappedState[Any])


@dataclass(frozen=True)
class BootstrappedMethod(SamplingMethod[BootstrappedT, AccumulatorT], Generic[BootstrappedT, CyclePlanT, AccumulatorT]):
    """A method that runs a bootstrap for as long as its plan's phase is preparation, and then samples."""

    state_type: ClassVar[type[BootstrappedState[Any]]] = BootstrappedState

    @abstractmethod
    def _new_bootstrap(self, capacity: Capacity) -> Bootstrapper: ...

    @abstractmethod
    def _start_sampling(self, state: BootstrappedT, accumulator: AccumulatorT, goal: Goal) -> BootstrappedT:
        """Return the state with which sampling begins. `state` has the bootstrap's last round."""

    @abstractmethod
    def _continue_sampling(
        self, state: BootstrappedT, plan: CyclePlanT, accumulator: AccumulatorT, goal: Goal
    ) -> BootstrappedT:
        """Return the state at the start of the next epoch of sampling. `plan` is the state's."""

    @abstractmethod
    def _assess_samples(
        self, state: BootstrappedT, plan: CyclePlanT, accumulator: AccumulatorT, read: Reader | None
    ) -> MethodResult:
        """Return the estimates, once sampling has begun."""

    def _fitted_replicas(self, state: BootstrappedT, plan: CyclePlanT) -> BootstrappedT:
        """Return the state with the replicas that its bootstrap now asks for. By default their number is fixed."""
        return state

    @property
    def _bootstrap_problem(self) -> Problem:
        """The problem as the bootstrap is to see it."""
        return self.problem

    def begin(self, capacity: Capacity) -> BootstrappedT:
        bootstrap = self._new_bootstrap(capacity)
        plan, work_units = bootstrap.first_round(self._bootstrap_problem)
        return cast(BootstrappedT, self.state_type(plan, work_units, bootstrap))

    def fitted(self, state: BootstrappedT, capacity: Capacity) -> BootstrappedT:
        preparing, like = state.plan.phase is Phase.PREPARATION, self._new_bootstrap(capacity)
        work_units = state.bootstrap.fit(self._bootstrap_problem, like, state.work_units if preparing else [])
        if preparing:
            return replace(state, work_units=work_units)
        return self._fitted_replicas(state, cast(CyclePlanT, state.plan))

    def next_epoch(self, state: BootstrappedT, accumulator: AccumulatorT, goal: Goal) -> BootstrappedT:
        if state.plan.phase is not Phase.PREPARATION:
            return self._continue_sampling(state, cast(CyclePlanT, state.plan), accumulator, goal)
        if following := state.bootstrap.next_round(self._bootstrap_problem, state.plan, state.work_units):
            return replace(state, plan=following.plan, work_units=following.work_units)
        return self._start_sampling(state, accumulator, goal)

    def _estimate(self, state: BootstrappedT, accumulator: AccumulatorT, read: Reader | None) -> MethodResult:
        if state.plan.phase is Phase.PREPARATION:
            return state.bootstrap.assess(self._bootstrap_problem, state.plan, state.work_units)
        return self._assess_samples(state, cast(CyclePlanT, state.plan), accumulator, read)


@dataclass(frozen=True)
class MonteCarloMethod(BootstrappedMethod[BootstrappedT, CyclePlanT, AccumulatorT]):
    """A method whose replicas are Markov chains. Their moves are tuned in burn-in, and fixed in production."""

    settings: ReplicaSettings

    @abstractmethod
    def _tuned(self, plan: CyclePlanT, accumulator: AccumulatorT, first_cycle: int) -> CyclePlanT:
        """Return the plan with kick sizes that suit the acceptance in burn-in, from `first_cycle` on."""

    @abstractmethod
    def _wanted_replicas(self, state: BootstrappedT, plan: CyclePlanT) -> int:
        """Return the number of replicas that suits the machine of the state's bootstrap."""

    def _fitted_replicas(self, state: BootstrappedT, plan: CyclePlanT) -> BootstrappedT:
        replicas = resized_replicas(state, self._wanted_replicas(state, plan), self.settings.burn_in)
        changes: dict[str, Any] = {"replicas": len(replicas)} if hasattr(plan, "replicas") else {}
        return replace(state, plan=replace(plan, **changes), work_units=replicas)

    def _reallocated(self, plan: CyclePlanT, accumulator: AccumulatorT) -> CyclePlanT:
        """Return the plan with its effort shared out anew, by the sums of its own phase."""
        return plan

    def _burn_in(self, plan: CyclePlanT) -> int:
        """Return the cycles of burn-in."""
        return self.settings.burn_in

    @property
    def _tuning_cycles(self) -> int:
        """The length of an epoch of burn-in."""
        burn_in = self.settings.burn_in
        return min(max(_FEWEST_TUNING_CYCLES, burn_in // _MOST_TUNINGS), burn_in)

    def _continue_sampling(
        self, state: BootstrappedT, plan: CyclePlanT, accumulator: AccumulatorT, goal: Goal
    ) -> BootstrappedT:
        replicas, done = state.work_units, plan.cycles
        steps_per_cycle = max(accumulator.steps[plan.phase] / plan.cycles, 1)
        if plan.phase is Phase.BURN_IN:
            plan = self._tuned(plan, accumulator, max(0, plan.cycles - self._tuning_cycles))
            if plan.cycles < (burn_in := self._burn_in(plan)):
                cycles = min(plan.cycles + self._tuning_cycles, burn_in)
                return replace(state, plan=replace(plan, cycles=cycles))
            replicas, done = [replace(replica, cycle=0) for replica in replicas], 0
        cycles = done + goal.cycles(done, self.assess(state, accumulator).error, steps_per_cycle, _SHORTEST_EPOCH)
        plan = replace(self._reallocated(plan, accumulator), phase=Phase.PRODUCTION, cycles=cycles)
        return replace(state, plan=plan, work_units=replicas)
