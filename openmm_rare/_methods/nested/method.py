"""Nested transition path sampling: Bolhuis and Csanyi, Phys. Rev. Lett. 120, 250601 (2018).

Pools of transitions, and companion pools of points in the overall state A, go down in energy side by side. The rate at
any temperature is proportional to the ratio of their partition functions.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from openmm_rare._cv.classifier import REACTANT
from openmm_rare._engines.choice import Capacity
from openmm_rare._methods.nested.estimates import MergedPools, NestedAccumulator
from openmm_rare._methods.nested.reference import CYCLE_FRAMES, ReferencePlan, ReferenceRun
from openmm_rare._methods.nested.replica import LEVELS, WALKS, LivePoint, NestedPlan, NestedReplica
from openmm_rare._methods.nested.settings import NestedSettings, check_nested
from openmm_rare._sampling.bootstrap.transitions import TransitionSearch
from openmm_rare._sampling.brute_force import TRANSITIONS
from openmm_rare._sampling.contract import CyclePlan, Goal, MethodResult, Reader
from openmm_rare._sampling.diagnostics import FEWEST_EVENTS, RUN_LONGER
from openmm_rare._sampling.flux import FLUX
from openmm_rare._sampling.papers import TPS_PAPER
from openmm_rare._sampling.phases import BootstrappedMethod, BootstrappedState
from openmm_rare._sampling.records import MOVES, Table
from openmm_rare._sampling.spec import MethodSpec
from openmm_rare._statistics.errors import Estimate, Factor, as_entry
from openmm_rare._tags import stored

_TEMPERATURES = 12
_COLDEST = 0.01  # by default, of the energy between the starting structure and the limit
_PATIENCE = 100  # times the length of a transition
_MOST_STUCK = 0.05


@stored("nested.state")
@dataclass
class NestedState(BootstrappedState[TransitionSearch]):
    """The state of nested TPS. Pools and reference runs take turns: those not at work wait in `resting`."""

    resting: list[NestedReplica | ReferenceRun] = field(default_factory=list)
    pool_plan: NestedPlan | None = None  # the latest

    @property
    def pools(self) -> list[NestedReplica]:
        return [one for one in (*self.work_units, *self.resting) if isinstance(one, NestedReplica)]

    @property
    def reference_runs(self) -> list[ReferenceRun]:
        return [one for one in (*self.work_units, *self.resting) if isinstance(one, ReferenceRun)]


@dataclass(frozen=True)
class Nested(BootstrappedMethod[NestedState, CyclePlan, NestedAccumulator]):
    """Nested TPS: k(beta) = k(beta_0) times the ratio of Z_AB / Z_A at beta to that at beta_0."""

    state_type: ClassVar[type[BootstrappedState[Any]]] = NestedState
    empty_entries: ClassVar[Mapping[str, Any]] = {"rate": None, "by_temperature": []}

    settings: NestedSettings

    @property
    def tables(self) -> Mapping[str, Table]:
        return {"flux": FLUX, "moves": MOVES, "transitions": TRANSITIONS, "levels": LEVELS, "walks": WALKS}

    def _given(self, key: str) -> float | None:
        return self.settings.quantity(key, self.problem.physics)

    @property
    def _headroom(self) -> float:
        """The starting energy limit, less the potential energy of the starting structure."""
        return (self.problem.physics.dynamics.energy or 0.0) - self.problem.potential_energy

    @property
    def _coldest(self) -> float:
        """The lowest kT that the pools must reach."""
        return self._given("lowest_temperature") or min(
            _COLDEST * self._headroom, self._given("reference_temperature") or math.inf
        )

    def accumulator(self) -> NestedAccumulator:
        return NestedAccumulator(len(self.problem.products))

    def _new_bootstrap(self, capacity: Capacity) -> TransitionSearch:
        return TransitionSearch.of(self.problem, capacity, self.settings.replicas)

    def _replica_count(self, state: NestedState) -> int:
        return self.settings.replicas

    def _start_sampling(self, state: NestedState, accumulator: NestedAccumulator, goal: Goal) -> NestedState:
        settings, limit = self.settings, self.problem.physics.dynamics.energy
        assert limit is not None
        transitions = state.bootstrap.transitions(self.problem, state.plan, state.work_units)
        copies, size = state.bootstrap.bootstrap.capacity.concurrent_copies, settings.live_paths // settings.replicas
        plan = NestedPlan(
            cycles=1,
            size=size,
            replaced=settings.replaced or max(1, min(copies // (2 * settings.replicas), size // 4)),
            shots=settings.shots,
            limit=limit,
            beta=1 / self._coldest,
            patience=min(self.problem.max_frames, _PATIENCE * max(path.length for path in transitions)),
        )
        pools = []
        for companion in (False, True):
            for index in range(settings.replicas):
                path = transitions[index % len(transitions)]
                pools.append(NestedReplica(index, companion, LivePoint(path.cut(0, 1) if companion else path, limit)))
        counts_reference = self._given("reference_temperature") is not None and settings.reference_rate is None
        runs = [ReferenceRun(index) for index in range(max(copies, 8) if counts_reference else 0)]
        return replace(state, plan=plan, work_units=pools, resting=list(runs), pool_plan=plan)

    def _continue_sampling(
        self, state: NestedState, plan: CyclePlan, accumulator: NestedAccumulator, goal: Goal
    ) -> NestedState:
        assert state.pool_plan is not None
        pools, runs = state.pools, state.reference_runs
        if runs and self._needs_reference(state, accumulator):
            steps_per_cycle = CYCLE_FRAMES * self.problem.physics.dynamics.steps_per_frame * len(runs)
            cycles = runs[0].cycle + goal.cycles(runs[0].cycle, None, steps_per_cycle, shortest=3)
            plan = ReferencePlan(cycles=cycles, kT=self._given("reference_temperature") or 0.0)
            return replace(state, plan=plan, work_units=runs, resting=list(pools))
        # Larger pools, and not just more of them, since only that makes it rarer for one to lose a mechanism.
        larger = replace(state.pool_plan, cycles=state.pool_plan.cycles + 1, size=2 * state.pool_plan.size)
        return replace(state, plan=larger, work_units=pools, resting=list(runs), pool_plan=larger)

    def _needs_reference(self, state: NestedState, accumulator: NestedAccumulator) -> bool:
        """Return whether the reference rate still makes up over a third of the variance at the lowest temperature."""
        reference, error = self._counted_rate(accumulator), self.assess(state, accumulator).error
        return reference is None or error is None or reference.relative_error**2 > error**2 / 3

    def _counted_rate(self, accumulator: NestedAccumulator) -> Estimate | None:
        """Return the reference rate by brute force, or None while it has seen too few transitions."""
        blocks = accumulator.reference.blocks.kept()
        if (arrivals := blocks[..., 1:].sum(axis=2)).sum() < FEWEST_EVENTS:
            return None
        scale = 1 / self.problem.physics.dynamics.frame_time
        return Factor.ratio(arrivals, blocks[..., 0], scale).estimate(self.problem.rate_unit)

    def _assess_samples(
        self, state: NestedState, plan: CyclePlan, accumulator: NestedAccumulator, read: Reader | None
    ) -> MethodResult:
        pools, replicas = state.pools, self.settings.replicas
        if cycles := min(pool.cycle for pool in pools):
            found = self._assess_pools(MergedPools(accumulator.levels(cycles), self.problem, replicas), accumulator)
            found.entries["live_paths"] = (2**cycles - 1) * replicas * (self.settings.live_paths // replicas)
            return found
        energies = [point.energy for pool in pools if not (pool.companion or pool.cycle) for point in pool.members]
        stage = f"going down in energy: at {max(energies):.4g}" if energies else "filling the pools"
        warning = f"No estimates yet: the pools have not reached the lowest temperature. {RUN_LONGER}"
        return MethodResult(stage, {}, [warning])

    def _assess_pools(self, merged: MergedPools, accumulator: NestedAccumulator) -> MethodResult:
        problem, coldest = self.problem, self._coldest
        kT, given = self._given("reference_temperature"), self._given("reference_rate")
        rate = (
            self._counted_rate(accumulator)
            if given is None
            else Estimate(given, 0.0, (given, given), problem.rate_unit)
        )
        wanted = problem.temperatures or (coldest * _TEMPERATURES / np.arange(1, _TEMPERATURES)).tolist()
        temperatures = sorted({coldest, *(one for one in wanted if one >= coldest)}, reverse=True)
        too_hot = kT is not None and merged.cuts_off(kT)
        table = merged.by_temperature(temperatures, (kT, rate) if kT and rate and not too_hot else None)
        entries = {key: table[-1][key] for key in ("rate", "temperature", "activation_energy", "mean_path_energy")}
        entries |= {
            "by_temperature": table,
            "density_of_states": merged.density_of_states(),
            "reference_rate": rate and as_entry(rate),
        }
        entries["acceptance"] = accumulator.counts["accepted"] / accumulator.counts["shots"]

        warnings = []
        if cut := [entry["temperature"] for entry in table if entry["cut_off"]]:
            warnings.append(
                f"The starting energy limit cuts off the distribution at temperatures of {min(cut):.4g} and above, so "
                "those entries of by_temperature are wrong. Use only the colder ones, or raise dynamics.energy."
            )
        if too_hot:
            warnings.append(
                "No rates: the starting energy limit cuts off the distribution at the reference temperature. Lower "
                "reference_temperature or raise dynamics.energy, and start a new run."
            )
        if disagree := merged.pools_disagree(coldest, kT or temperatures[0]):
            warnings.append(
                "The pools disagree by more than chance allows, so some have lost a mechanism, and the cold results "
                "are biased. The run goes on with larger pools. If that lasts, raise shots in a new run."
            )
        warnings += [
            f"No path reached {name}, so the results leave it out. Run it separately, as the only product."
            for code, name in enumerate(problem.products, start=REACTANT + 1)
            if code not in merged.ends
        ]
        if len(temperatures) <= len(set(wanted) - {coldest}):
            warnings.append(
                "Some of output.temperatures lie below lowest_temperature, and are left out. Lower that in a new run."
            )
        if accumulator.counts["stuck"] > _MOST_STUCK * merged.removed_paths:
            warnings.append(
                f"{accumulator.counts['stuck']} new paths had no accepted shot, so they are mere copies and the "
                "volumes are biased. Raise sampling.nested-tps.shots, and start a new run."
            )
        if kT and not rate:
            warning = (
                f"No rate yet: brute force at the reference temperature has seen under {FEWEST_EVENTS} transitions."
            )
            return MethodResult("counting the reference rate", entries, [f"{warning} {RUN_LONGER}", *warnings])
        main = entries["rate"] or entries["activation_energy"]
        error = main["stderr"] / abs(main["value"])
        return MethodResult(
            f"going down in energy again: error {error:.1%}", entries, warnings, error, reliable=not disagree
        )


_PAPER = "Nested TPS: Bolhuis and Csanyi, Phys. Rev. Lett. 120, 250601 (2018)"
NESTED_TPS = MethodSpec(
    Nested,
    NestedSettings,
    check_nested,
    papers=lambda *_: [TPS_PAPER, _PAPER],
    searches=False,
    needs_order=False,
    needs_energy=True,
    sorts_channels=True,
    trajectory_key="initial_path",
)
