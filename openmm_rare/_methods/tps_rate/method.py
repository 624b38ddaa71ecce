"""The TPS rate constant: Dellago, Bolhuis and Chandler, J. Chem. Phys. 110, 6617 (1999).

A run first finds some transitions, unless it is told how long paths should be. It then places windows for each length.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from openmm_rare._engines.choice import Capacity
from openmm_rare._errors import InputError
from openmm_rare._methods.tps_rate.estimates import (
    TpsRateAccumulator,
    assess_windows,
    flux_factors,
    state_warnings,
)
from openmm_rare._methods.tps_rate.replica import WINDOWS, EndPointWindows, TpsRatePlan, TpsRateReplica
from openmm_rare._methods.tps_rate.windows import WindowRound
from openmm_rare._paths.ensembles.fixed_length import refuse_bystanders
from openmm_rare._paths.ensembles.tis import LAMBDA_A
from openmm_rare._paths.path import Path
from openmm_rare._sampling.bootstrap.chains import BootstrapChain
from openmm_rare._sampling.bootstrap.initial_md import InitialMdRound
from openmm_rare._sampling.bootstrap.method import Bootstrap
from openmm_rare._sampling.bootstrap.transitions import TransitionSearch
from openmm_rare._sampling.contract import Goal, MethodResult, Reader
from openmm_rare._sampling.diagnostics import still_in_burn_in
from openmm_rare._sampling.flux import FLUX
from openmm_rare._sampling.papers import TPS_PAPER
from openmm_rare._sampling.phases import BootstrappedState, MonteCarloMethod
from openmm_rare._sampling.records import MOVES, Phase, Table
from openmm_rare._sampling.spec import MethodSpec, ReplicaSettings
from openmm_rare._sampling.tuning import SHOT_STEPS, optimal_samples, ratio_variance, tuned_kicks
from openmm_rare._systems.physics import Physics
from openmm_rare._tags import stored

_Frames = Annotated[int, Field(ge=3, le=10**8)]
_WINDOW_LENGTHS, _LENGTH = (1.5, 2.0), 8.0  # by default, in transition times
_MEAN_MOVES, _MOST_MOVES = 5, 200  # in an ensemble between swaps
_ROUNDS_IN_A_BOOTSTRAP = 100_000  # keeps the random streams of the bootstraps apart


class TpsRateSettings(ReplicaSettings):
    """The table [sampling.tps-rate]."""

    length: Annotated[int, Field(ge=33, le=10**8)] | None = None
    window_lengths: list[_Frames] | None = Field(None, min_length=1, max_length=16)


def check_tps_rate(settings: TpsRateSettings, interfaces: tuple[float, ...] | None, physics: Physics) -> None:
    refuse_bystanders(physics.classifier)
    if settings.length is not None and max(settings.window_lengths or [0]) > settings.length:
        raise InputError("none may be above length. Lower them, or raise that.", "window_lengths")


@stored("tps_rate.state")
@dataclass
class TpsRateState(BootstrappedState[TransitionSearch]):
    """The state of a TPS rate run. It holds what the placing of the windows has found, until sampling begins."""

    length: int = 0
    window_lengths: list[int] = field(default_factory=list)
    starts: list[Path] = field(default_factory=list)  # frames in the reactant
    bootstraps: list[Bootstrap] = field(default_factory=list)  # one for each of `window_lengths` so far


@dataclass(frozen=True)
class TpsRate(MonteCarloMethod[TpsRateState, TpsRatePlan, TpsRateAccumulator]):
    """The TPS rate: k = C(t') times the plateau of d<h_B(t)>/dt over <h_B(t')>, with C from umbrella windows."""

    state_type: ClassVar[type[BootstrappedState[Any]]] = TpsRateState

    settings: TpsRateSettings

    @property
    def tables(self) -> Mapping[str, Table]:
        return {"flux": FLUX, "moves": MOVES, "windows": WINDOWS}

    def accumulator(self) -> TpsRateAccumulator:
        return TpsRateAccumulator()

    def _new_bootstrap(self, capacity: Capacity) -> TransitionSearch:
        replicas = capacity.workers * math.ceil(self.problem.fewest_replicas / capacity.workers)
        return TransitionSearch.of(self.problem, capacity, self.settings.replicas or replicas)

    def _replica_count(self, state: TpsRateState) -> int:
        return super()._replica_count(state) or state.bootstrap.wanted

    def _wanted_replicas(self, state: TpsRateState, plan: TpsRatePlan) -> int:
        return state.bootstrap.wanted

    def begin(self, capacity: Capacity) -> TpsRateState:
        """Start with plain dynamics even if there are trajectories, since the windows grow from the reactant."""
        search = self._new_bootstrap(capacity)
        return TpsRateState(*search.bootstrap.first_round(self.problem), search)

    def next_epoch(self, state: TpsRateState, accumulator: TpsRateAccumulator, goal: Goal) -> TpsRateState:
        """Return the next state. The windows are placed between the search for transitions and burn-in."""
        if isinstance(state.plan, WindowRound):
            problem = replace(self.problem, interfaces=None)
            if following := state.bootstraps[-1].next_round(problem, state.plan, state.work_units):
                return replace(state, plan=following.plan, work_units=following.work_units)
            complete = len(state.bootstraps) == len(state.window_lengths)
            return self._first_replicas(state) if complete else self._next_windows(state)
        if isinstance(state.plan, InitialMdRound):
            first = not state.starts
            state.starts = [run.flux_trajectory.flux_state.since_reactant.cut(0, 1) for run in state.work_units]
            if self.settings.length and self.settings.window_lengths:
                return self._first_windows(state, transition_frames=0.0)
            if first and (seeded := state.bootstrap.seeded_round(self.problem)):
                return replace(state, plan=seeded.plan, work_units=seeded.work_units)
        return super().next_epoch(state, accumulator, goal)

    def _start_sampling(self, state: TpsRateState, accumulator: TpsRateAccumulator, goal: Goal) -> TpsRateState:
        transitions = state.bootstrap.transitions(self.problem, state.plan, state.work_units)
        return self._first_windows(state, float(np.mean([path.length for path in transitions])))

    def _first_windows(self, state: TpsRateState, transition_frames: float) -> TpsRateState:
        """Choose the lengths that the user has left open, and start to place windows."""
        settings, longest = self.settings, self.settings.length or math.inf
        suited = [int(min(1 + share * transition_frames, longest)) for share in _WINDOW_LENGTHS]
        state.window_lengths = settings.window_lengths or suited
        state.length = settings.length or max(33, int(_LENGTH * transition_frames), *state.window_lengths)
        return self._next_windows(state)

    def _next_windows(self, state: TpsRateState) -> TpsRateState:
        """Start the bootstrap for the next of the window lengths."""
        search = state.bootstrap
        state.bootstraps.append(Bootstrap(capacity=search.bootstrap.capacity, replicas=search.wanted, log_flux=0.0))
        number = len(state.bootstraps)
        plan = WindowRound(number * _ROUNDS_IN_A_BOOTSTRAP, LAMBDA_A, 0.5, length=state.window_lengths[number - 1])
        chains = [BootstrapChain(index, start, start) for index, start in enumerate(state.starts)]
        return replace(state, plan=plan, work_units=chains)

    def _first_replicas(self, state: TpsRateState) -> TpsRateState:
        bootstraps, classifier = state.bootstraps, self.problem.physics.classifier
        reactive = [chain.best for chain in state.work_units if classifier.is_product(chain.best.end)]
        pairs = zip(state.window_lengths, bootstraps, strict=True)
        window_kicks = tuple(kick for bootstrap in bootstraps for kick in bootstrap.kicks)
        plan = TpsRatePlan(
            phase=Phase.BURN_IN,
            cycles=self._tuning_cycles,
            length=state.length,
            window_sets=tuple(EndPointWindows(length, tuple(bootstrap.interfaces)) for length, bootstrap in pairs),
            kicks=(window_kicks[-1], *window_kicks),
            moves=(4 * _MEAN_MOVES,) + (_MEAN_MOVES,) * len(window_kicks),
        )
        replicas = []
        for index in range(state.bootstrap.wanted):
            in_windows = [path for bootstrap in bootstraps for path in bootstrap.paths_for(index)]
            paths = [reactive[index % len(reactive)], *in_windows]
            replicas.append(TpsRateReplica(index, paths, moves=[0] * len(paths)))
        return replace(state, plan=plan, work_units=replicas, starts=[], bootstraps=[])

    def _tuned(self, plan: TpsRatePlan, accumulator: TpsRateAccumulator, first_cycle: int) -> TpsRatePlan:
        recent = accumulator.sums(Phase.BURN_IN, plan).since(first_cycle)
        kicks = tuned_kicks(plan.kicks, recent["accepted"], recent["shots"], self.problem.physics.dynamics)
        return replace(plan, kicks=kicks)

    def _reallocated(self, plan: TpsRatePlan, accumulator: TpsRateAccumulator) -> TpsRatePlan:
        """Share out the moves. The long paths serve all sets of windows, and a window only its own."""
        sums = accumulator.kept(plan.phase, plan)
        tried, fluxes = sums["tried"].sum(axis=(0, 1)), flux_factors(plan, sums, 1.0)
        variances = [sum(math.sqrt(flux.scatter.variance) if flux else 1.0 for flux in fluxes) ** 2]
        for number in range(1, len(tried)):
            variances.append(ratio_variance(sums["passed"][..., number], sums["tried"][..., number]))
        wanted = optimal_samples(np.array(variances), tried, sums["steps"].sum(axis=(0, 1)) / tried + SHOT_STEPS)
        moves = np.clip(np.rint(wanted * _MEAN_MOVES / wanted[1:].mean()), 1, _MOST_MOVES)
        return replace(plan, moves=tuple(moves.astype(int).tolist()))

    def _estimate(self, state: TpsRateState, accumulator: TpsRateAccumulator, read: Reader | None) -> MethodResult:
        if isinstance(plan := state.plan, WindowRound):
            height = plan.describe_level(self.problem)
            return state.bootstraps[-1].progress(
                f"placing windows: at {height}",
                waiting=f"No rate yet: the windows have been placed as far as {height}.",
                stuck=(
                    f"No success beyond {height} within {plan.length} frames. Give longer window_lengths. {plan.REMEDY}"
                ),
            )
        found = super()._estimate(state, accumulator, read)
        if plan.phase is Phase.PREPARATION:
            found.warnings[0] += " With wide states, give length and window_lengths, which spares the search."
        return found

    def _assess_samples(
        self, state: TpsRateState, plan: TpsRatePlan, accumulator: TpsRateAccumulator, read: Reader | None
    ) -> MethodResult:
        sums = accumulator.kept(Phase.PRODUCTION, plan)
        if not sums["tried"].sum(axis=(0, 1)).all():
            return still_in_burn_in()
        found = assess_windows(self.problem, plan, sums)
        found.entries["first_kept_cycle"] = accumulator.sums(Phase.PRODUCTION, plan).blocks.first_kept_cycle
        if found.error:
            found.warnings += state_warnings(self.problem, plan, accumulator)
        return found


_PAPER = "The TPS rate: Dellago, Bolhuis and Chandler, J. Chem. Phys. 110, 6617 (1999)"
TPS_RATE = MethodSpec(
    TpsRate, TpsRateSettings, check_tps_rate, papers=lambda *_: [TPS_PAPER, _PAPER], needs_detailed_balance=True
)
