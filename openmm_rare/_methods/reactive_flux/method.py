"""Reactive flux: place the umbrella windows, find their weights in burn-in, and then measure the rate."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import REACTANT
from openmm_rare._engines.choice import Capacity
from openmm_rare._methods.reactive_flux import estimates
from openmm_rare._methods.reactive_flux.barrier import find_barrier
from openmm_rare._methods.reactive_flux.checks import CHECK_TRANSITS
from openmm_rare._methods.reactive_flux.constrained import ConstrainedState
from openmm_rare._methods.reactive_flux.placement import SampledWindow, WindowPlacement
from openmm_rare._methods.reactive_flux.records import TABLES, ReactiveFluxAccumulator, ReactiveFluxPlan
from openmm_rare._methods.reactive_flux.replica import ReactiveFluxReplica
from openmm_rare._methods.reactive_flux.settings import ReactiveFluxSettings, check_flux
from openmm_rare._methods.reactive_flux.shots import frame_grid
from openmm_rare._sampling.contract import Goal, MethodResult, MethodState, Reader
from openmm_rare._sampling.diagnostics import RUN_LONGER
from openmm_rare._sampling.papers import TIS_EXTENSIONS_PAPER
from openmm_rare._sampling.phases import SamplingMethod
from openmm_rare._sampling.records import Phase, Table
from openmm_rare._sampling.spec import MethodSpec
from openmm_rare._sampling.tuning import optimal_samples
from openmm_rare._statistics.mbar import window_free_energies
from openmm_rare._systems.windows import LOG_WEIGHT, STIFFNESS, Chains, UmbrellaWindows
from openmm_rare._tags import stored

_LANES = 8  # chains of a replica on the compiled engine
_CYCLE_WORK = 2**22  # steps times coordinates, which also bounds the memory of a cycle's structures
_BURN_IN_SAMPLES = 24_000
_NODES_PER_WINDOW = 3
_LEAST_SHARE = 0.2  # of a window's visits, relative to one on the way up
_LONG_EFFORT = 0.3  # the share of the shots' steps that goes into testing the plateau
_CHECK_EFFORT = 0.1  # the most steps for the checks, relative to those of the chains and shots


@stored("reactive_flux.state")
@dataclass
class ReactiveFluxState(MethodState):
    """The state of a reactive flux run. Its work units are one `WindowPlacement` at first, and then replicas."""

    plan: ReactiveFluxPlan
    work_units: list[WindowPlacement | ReactiveFluxReplica]
    sampled_windows: list[SampledWindow] = field(default_factory=list)  # until production


@dataclass(frozen=True)
class ReactiveFlux(SamplingMethod[ReactiveFluxState, ReactiveFluxAccumulator]):
    """Reactive flux: k = kappa k_TST, with k_TST from the free energy and kappa from shots on the barrier."""

    settings: ReactiveFluxSettings

    @property
    def tables(self) -> Mapping[str, Table]:
        return TABLES

    @property
    def _replicas(self) -> int:
        return self.settings.replicas or self.problem.fewest_replicas

    def begin(self, capacity: Capacity) -> ReactiveFluxState:
        return ReactiveFluxState(
            ReactiveFluxPlan(phase=Phase.PREPARATION, cycles=0), [WindowPlacement(_LANES if capacity.compiled else 1)]
        )

    def accumulator(self) -> ReactiveFluxAccumulator:
        return ReactiveFluxAccumulator(self._replicas, len(frame_grid(self.problem)))

    def next_epoch(
        self, state: ReactiveFluxState, accumulator: ReactiveFluxAccumulator, goal: Goal
    ) -> ReactiveFluxState:
        if isinstance(placement := state.work_units[0], WindowPlacement):
            return self._burn_in(placement)
        if state.plan.phase is Phase.BURN_IN:
            return self._after_round(state)
        done = state.plan.cycles
        steps = accumulator.steps[Phase.PRODUCTION] / done
        cycles = goal.cycles(done, self.assess(state, accumulator).error, steps, shortest=2)
        return ReactiveFluxState(replace(self._tuned(state.plan, accumulator), cycles=done + cycles), state.work_units)

    def _estimate(
        self, state: ReactiveFluxState, accumulator: ReactiveFluxAccumulator, read: Reader | None
    ) -> MethodResult:
        if state.plan.phase is Phase.PRODUCTION:
            return estimates.assess(self.problem, state.plan, accumulator, whole=read is not None)
        if isinstance(placement := state.work_units[0], WindowPlacement):
            stage = f"placing umbrella window {len(placement.sampled_windows) + 1}"
            why = "the windows have not reached the product"
        else:
            replicas = _replicas_of(state)
            passages = f"{sum(replica.passages for replica in replicas)} of {self._passages_needed(replicas)}"
            stage = f"burn-in: {passages} passages through {len(state.sampled_windows)} windows"
            why = (
                f"chains have made {passages} passages through the windows. If that does not grow, something slow lies "
                "across the order parameter, and retis is the better method"
            )
        return MethodResult(stage, {}, [f"No rate yet: {why}. {RUN_LONGER}"])

    def _burn_in(self, placement: WindowPlacement) -> ReactiveFluxState:
        """Return the state at the start of burn-in, with the chains spread evenly over all windows."""
        sampled_windows, count = placement.sampled_windows, placement.count
        umbrella = placement.umbrella(
            self.problem, np.array([sampled.window for sampled in sampled_windows]), sampled_windows
        )
        umbrella = _with_mbar_weights(umbrella, _samples_of(sampled_windows))
        structures = np.concatenate([sampled.chains.positions for sampled in sampled_windows])
        velocities = np.concatenate([sampled.chains.velocities for sampled in sampled_windows])
        nodes, nearest = None, None
        if self.settings.free_energy == "mean-force":
            means = np.sort([sampled.mean for sampled in sampled_windows])
            nodes = np.interp(np.linspace(0, len(means) - 1, _NODES_PER_WINDOW * len(means)), range(len(means)), means)
            assert self.problem.physics.coordinate is not None
            nearest = np.abs(self.problem.physics.coordinate.read(structures)[0] - nodes[:, None]).argmin(axis=1)
        replicas: list[WindowPlacement | ReactiveFluxReplica] = []
        total = count * self._replicas
        for index in range(self._replicas):
            picks = (np.arange(index, total, self._replicas) * 2 + 1) * len(structures) // (2 * total)
            chains = Chains(structures[picks], velocities[picks], picks // count)
            fixed = None if nearest is None else ConstrainedState(structures[nearest], velocities[nearest])
            replicas.append(ReactiveFluxReplica(index, chains, np.zeros(count, dtype=np.int64), fixed))
        hops = min(max(_CYCLE_WORK // (umbrella.steps * structures[:count].size), 8), 512 if count > 1 else 128)
        plan = ReactiveFluxPlan(
            phase=Phase.BURN_IN, cycles=0, umbrella=self._with_shares(umbrella), hops=hops, nodes=nodes
        )
        return ReactiveFluxState(
            self._round(plan, math.ceil(len(sampled_windows) ** 2 / hops), total), replicas, sampled_windows
        )

    def _with_shares(self, umbrella: UmbrellaWindows) -> UmbrellaWindows:
        """Return the windows with the weights that chains are to use, given the weights that make all visits equal.

        In a large system, the windows that lie downhill of the top get less time, since the rate does not rest on them.
        """
        if self.problem.small:
            return umbrella
        windows = umbrella.windows.copy()
        energy = windows[:, LOG_WEIGHT] - np.log(windows[:, STIFFNESS]) / 2  # a stiffer window holds less
        drop = energy.max() - np.maximum.accumulate(energy[::-1])[::-1]
        windows[:, LOG_WEIGHT] += np.maximum(-drop / 2, math.log(_LEAST_SHARE))
        return replace(umbrella, windows=windows)

    def _passages_needed(self, replicas: list[ReactiveFluxReplica]) -> int:
        """Return the passages that end burn-in: one for each chain, and two for each of the fewest replicas."""
        return max(2 * self.problem.fewest_replicas, sum(len(replica.ends) for replica in replicas))

    def _round(self, plan: ReactiveFluxPlan, cycles: int, chains: int) -> ReactiveFluxPlan:
        """Return the plan for `cycles` more cycles of burn-in, thinned to keep about `_BURN_IN_SAMPLES` samples."""
        stride = math.ceil(cycles * plan.hops * chains / _BURN_IN_SAMPLES)
        return replace(plan, cycles=plan.cycles + cycles, stride=stride)

    def _after_round(self, state: ReactiveFluxState) -> ReactiveFluxState:
        """Update the windows' weights, and start another round of burn-in, or production.

        Rounds grow until the chains pass through all windows often enough to forget how they were placed.
        """
        plan, replicas = state.plan, _replicas_of(state)
        assert plan.umbrella is not None
        chains = sum(len(replica.ends) for replica in replicas)
        samples = np.concatenate([part for replica in replicas for part in replica.samples])
        mixed = sum(replica.passages for replica in replicas) >= self._passages_needed(replicas)
        thin = np.bincount(samples[:, 1].astype(np.intp), minlength=len(state.sampled_windows)).min() < 50
        if thin or not np.isin((REACTANT, REACTANT + 1), samples[:, 2]).all():
            samples = np.concatenate((samples, _samples_of(state.sampled_windows)))
        umbrella = _with_mbar_weights(plan.umbrella, samples)
        plan = replace(plan, umbrella=self._with_shares(umbrella))
        fresh: list[WindowPlacement | ReactiveFluxReplica] = [
            replace(replica, samples=[], cycle=0 if mixed else replica.cycle) for replica in replicas
        ]
        if not mixed:
            return ReactiveFluxState(self._round(plan, plan.cycles, chains), fresh, state.sampled_windows)

        order, counts = samples[:, 0], np.bincount(samples[:, 1].astype(np.intp))
        as_sampled = umbrella.windows.copy()
        as_sampled[:, LOG_WEIGHT] += np.log(counts)
        weights = replace(umbrella, windows=as_sampled).weights(order)  # MBAR's own
        barrier = find_barrier(self.settings, order, samples[:, 2], weights)
        # As if the chains were to spend equal times in all windows
        per_sample = float(weights @ barrier.starts(order)) / len(counts)
        intensity = 1 / 32 / per_sample if per_sample else 0.0
        return ReactiveFluxState(
            replace(plan, phase=Phase.PRODUCTION, cycles=2, barrier=barrier, intensity=intensity), fresh
        )

    def _tuned(self, plan: ReactiveFluxPlan, accumulator: ReactiveFluxAccumulator) -> ReactiveFluxPlan:
        """Share the effort between the free energy and the shots, in proportion to sqrt(variance times cost)."""
        counts, sums = accumulator.counts, accumulator.kept()
        if not (found := estimates.rate_factors(self.problem, plan, sums)) or not counts["long_steps"]:
            return plan
        assert plan.barrier is not None
        sampling = counts["umbrella_steps"] + counts["mean_force_steps"]
        noise = float((found.dynamic.deviations**2).sum()) / found.dynamic.value**2 if found.dynamic.value > 0 else 1.0
        static_share = optimal_samples(max(found.static.scatter.variance, 1e-12), sampling, 1)
        ratio = float(optimal_samples(noise, counts["shots_steps"], 1) / static_share)
        per_cycle = sampling / (accumulator.cycles * len(sums["starts"]))
        budget = min(max(ratio, 0.1), 30) * per_cycle  # the shots' steps in a cycle

        cost = long = counts["long_steps"] / counts["long_shots"]
        horizon, share, grid = 0, 1.0, frame_grid(self.problem)
        if plan.barrier.scheme != "surface" and counts["long_shots"] >= 1000:
            horizon = min(found.reading + 2, len(grid))
            short = 2 * int(grid[horizon - 1]) * self.problem.physics.dynamics.steps_per_frame
            if short < long:
                share = 1 / (1 + (1 / _LONG_EFFORT - 1) * long / short)
                cost = share * long + (1 - share) * short
        starts = sums["starts"].sum() / (len(sums["starts"]) * (accumulator.cycles - accumulator.first_kept_cycle))
        transit = math.ceil(long / 2 / self.problem.physics.dynamics.steps_per_frame)
        plan = replace(plan, horizon=horizon, long_share=share, transit=transit)
        intensity = budget / cost / starts
        if counts["passages"] < self.problem.fewest_replicas:  # the variances and `starts` are still guesses
            budget, intensity = per_cycle, min(plan.intensity, per_cycle / cost / starts)
        stride = math.ceil(CHECK_TRANSITS * long / 2 / (_CHECK_EFFORT * (per_cycle + budget)))
        return replace(plan, intensity=intensity, check_stride=stride)


def _replicas_of(state: ReactiveFluxState) -> list[ReactiveFluxReplica]:
    return [work_unit for work_unit in state.work_units if isinstance(work_unit, ReactiveFluxReplica)]


def _samples_of(sampled_windows: list[SampledWindow]) -> Array:
    """Return the samples from the placing of the windows, as rows of the order parameter, window and state."""
    parts = [
        (sampled.order, np.full(len(sampled.order), index), sampled.states)
        for index, sampled in enumerate(sampled_windows)
    ]
    return np.concatenate([np.column_stack(part) for part in parts])


def _with_mbar_weights(umbrella: UmbrellaWindows, samples: Array) -> UmbrellaWindows:
    windows = umbrella.windows.copy()
    windows[:, LOG_WEIGHT] = window_free_energies(umbrella.biases(samples[:, 0]), samples[:, 1].astype(np.intp))
    return replace(umbrella, windows=windows)


_PAPERS = [
    "Reactive flux: Ruiz-Montero, Frenkel and Brey, Mol. Phys. 90, 925 (1997)",
    TIS_EXTENSIONS_PAPER,
    "MBAR: Shirts and Chodera, J. Chem. Phys. 129, 124105 (2008)",
]
REACTIVE_FLUX = MethodSpec(
    ReactiveFlux,
    ReactiveFluxSettings,
    check_flux,
    papers=lambda *_: _PAPERS,
    needs_detailed_balance=True,
    needs_gradient=True,
    surface_keys=("surface",),
    most_states=2,
)
