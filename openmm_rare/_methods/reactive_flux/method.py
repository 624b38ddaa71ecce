"""The course of a reactive flux run: place the windows, weigh them, and then measure."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from openmm_rare._analysis.mbar import window_free_energies
from openmm_rare._engines.choice import Capacity
from openmm_rare._methods.reactive_flux import estimates
from openmm_rare._methods.reactive_flux.barrier import find_barrier
from openmm_rare._methods.reactive_flux.held import Held
from openmm_rare._methods.reactive_flux.placement import Placer, Rung
from openmm_rare._methods.reactive_flux.records import TABLES, FluxTally, Plan
from openmm_rare._methods.reactive_flux.replica import FluxReplica
from openmm_rare._methods.reactive_flux.settings import FluxSettings
from openmm_rare._methods.reactive_flux.shots import frame_grid
from openmm_rare._model.arrays import Array
from openmm_rare._model.gauge import REACTANT
from openmm_rare._model.windows import LOG_WEIGHT, Chains, Ladder
from openmm_rare._sampling.contract import Assessment, Goal, Phase, Problem, Reader, Table
from openmm_rare._sampling.diagnostics import RUN_LONGER
from openmm_rare._tags import stored

_LANES = 8  # chains of a replica on the compiled engine
_CYCLE_WORK = 2**22  # steps times coordinates, which also bounds the memory of a cycle's structures
_BURN_IN_SAMPLES = 24_000
_FEWEST_PASSAGES = 24
_NODES_PER_WINDOW = 3
_LONG_EFFORT = 0.3  # the share of the shots' steps that goes into testing the plateau


@stored("reactive_flux.state")
@dataclass
class FluxState:
    plan: Plan
    walkers: list[Placer | FluxReplica]
    rungs: list[Rung] = field(default_factory=list)  # until production


@dataclass(frozen=True)
class ReactiveFlux:
    tables: ClassVar[Mapping[str, Table]] = TABLES
    state_type: ClassVar[type] = FluxState

    problem: Problem
    settings: FluxSettings

    @property
    def _replicas(self) -> int:
        return self.settings.replicas or self.problem.fewest_replicas

    def begin(self, capacity: Capacity) -> FluxState:
        return FluxState(Plan(Phase.PREPARATION), [Placer(_LANES if capacity.compiled else 1)])

    def tally(self) -> FluxTally:
        return FluxTally(self._replicas, len(frame_grid(self.problem)))

    def next_epoch(self, state: FluxState, tally: FluxTally, goal: Goal) -> FluxState:
        if isinstance(placer := state.walkers[0], Placer):
            return self._burn_in(placer)
        if state.plan.phase is Phase.BURN_IN:
            return self._after_round(state)
        done = state.plan.cycles
        steps = sum(tally.counts[f"{table}_steps"] for table in TABLES) / done
        cycles = goal.cycles(done, self.assess(state, tally).error, steps, shortest=2)
        return FluxState(replace(self._tuned(state.plan, tally), cycles=done + cycles), state.walkers)

    def assess(self, state: FluxState, tally: FluxTally, read: Reader | None = None) -> Assessment:
        if state.plan.phase is Phase.PRODUCTION:
            found = estimates.assess(self.problem, state.plan, tally, whole=read is not None)
            found.entries["replicas"] = len(state.walkers)
            return found
        if isinstance(placer := state.walkers[0], Placer):
            stage, why = f"placing umbrella window {len(placer.rungs) + 1}", "the windows have not reached the product"
        else:
            replicas = _replicas_of(state)
            passages = f"{sum(replica.passages for replica in replicas)} of {_passages_needed(replicas)}"
            stage = f"burn-in: {passages} passages through {len(state.rungs)} windows"
            why = (
                f"chains have made {passages} passages through the windows. If that does not grow, something slow lies "
                "across the order parameter, and retis is the better method"
            )
        return Assessment(stage, {"rate": None}, [f"No rate yet: {why}. {RUN_LONGER}"])

    def _burn_in(self, placer: Placer) -> FluxState:
        """The chains start spread over all windows, which is how they will be found later."""
        rungs, count = placer.rungs, placer.count
        ladder = placer.ladder(self.problem, np.array([rung.window for rung in rungs]), rungs)
        ladder = _weighed(ladder, _samples_of(rungs))
        structures = np.concatenate([rung.chains.positions for rung in rungs])
        velocities = np.concatenate([rung.chains.velocities for rung in rungs])
        nodes, nearest = None, None
        if self.settings.free_energy == "mean-force":
            means = np.sort([rung.mean for rung in rungs])
            nodes = np.interp(np.linspace(0, len(means) - 1, _NODES_PER_WINDOW * len(means)), range(len(means)), means)
            assert self.problem.physics.coordinate is not None
            nearest = np.abs(self.problem.physics.coordinate.read(structures)[0] - nodes[:, None]).argmin(axis=1)
        replicas: list[Placer | FluxReplica] = []
        total = count * self._replicas
        for index in range(self._replicas):
            picks = (np.arange(index, total, self._replicas) * 2 + 1) * len(structures) // (2 * total)
            chains = Chains(structures[picks], velocities[picks], picks // count)
            fixed = None if nearest is None else Held(structures[nearest], velocities[nearest])
            replicas.append(FluxReplica(index, chains, np.zeros(count, dtype=np.int64), fixed))
        hops = min(max(_CYCLE_WORK // (ladder.steps * structures[:count].size), 8), 512 if count > 1 else 128)
        plan = Plan(Phase.BURN_IN, 0, ladder, hops, nodes=nodes)
        return FluxState(self._round(plan, math.ceil(len(rungs) ** 2 / hops), total), replicas, rungs)

    def _round(self, plan: Plan, cycles: int, chains: int) -> Plan:
        stride = math.ceil(cycles * plan.hops * chains / _BURN_IN_SAMPLES)
        return replace(plan, cycles=plan.cycles + cycles, stride=stride)

    def _after_round(self, state: FluxState) -> FluxState:
        """Rounds grow until the chains pass through all windows often enough to forget how they were placed."""
        plan, replicas = state.plan, _replicas_of(state)
        assert plan.ladder is not None
        chains = sum(len(replica.ends) for replica in replicas)
        samples = np.concatenate([part for replica in replicas for part in replica.samples])
        mixed = sum(replica.passages for replica in replicas) >= _passages_needed(replicas)
        thin = np.bincount(samples[:, 1].astype(np.intp), minlength=len(state.rungs)).min() < 50
        if thin or not np.isin((REACTANT, REACTANT + 1), samples[:, 2]).all():
            samples = np.concatenate((samples, _samples_of(state.rungs)))
        plan = replace(plan, ladder=(ladder := _weighed(plan.ladder, samples)))
        fresh: list[Placer | FluxReplica] = [
            replace(replica, samples=[], cycle=0 if mixed else replica.cycle) for replica in replicas
        ]
        if not mixed:
            return FluxState(self._round(plan, plan.cycles, chains), fresh, state.rungs)

        order, counts = samples[:, 0], np.bincount(samples[:, 1].astype(np.intp))
        as_sampled = ladder.windows.copy()
        as_sampled[:, LOG_WEIGHT] += np.log(counts)
        weights = replace(ladder, windows=as_sampled).weights(order)  # MBAR's own
        barrier = find_barrier(self.settings, order, samples[:, 2], weights)
        # The chains will spend equal times in all windows.
        per_sample = float(weights @ barrier.starts(order)) / len(counts)
        intensity = 1 / 32 / per_sample if per_sample else 0.0
        return FluxState(replace(plan, phase=Phase.PRODUCTION, cycles=2, barrier=barrier, intensity=intensity), fresh)

    def _tuned(self, plan: Plan, tally: FluxTally) -> Plan:
        """Effort goes to the free energy and to the shots in proportion to the square root of variance times cost."""
        counts, sums = tally.counts, tally.kept()
        if not (found := estimates.find(self.problem, plan, sums)) or not counts["long_steps"]:
            return plan
        assert plan.barrier is not None
        sampling = counts["umbrella_steps"] + counts["mean_force_steps"]
        noise = float((found.dynamic.deviations**2).sum()) / found.dynamic.value**2 if found.dynamic.value > 0 else 1.0
        ratio = math.sqrt(noise * counts["shots_steps"] / (max(found.static.scatter.variance, 1e-12) * sampling))
        budget = min(max(ratio, 0.1), 30) * sampling / (tally.cycles * len(sums["starts"]))  # steps in a cycle

        cost = long = counts["long_steps"] / counts["long_shots"]
        horizon, share, grid = 0, 1.0, frame_grid(self.problem)
        if plan.barrier.scheme != "surface" and counts["long_shots"] >= 1000:
            horizon = min(found.reading + 2, len(grid))
            short = 2 * int(grid[horizon - 1]) * self.problem.physics.dynamics.steps_per_frame
            if short < long:
                share = 1 / (1 + (1 / _LONG_EFFORT - 1) * long / short)
                cost = share * long + (1 - share) * short
        starts = sums["starts"].sum() / (len(sums["starts"]) * (tally.cycles - tally.first_kept_cycle))
        transit = math.ceil(long / 2 / self.problem.physics.dynamics.steps_per_frame)
        return replace(plan, intensity=budget / cost / starts, horizon=horizon, long_share=share, transit=transit)


def _replicas_of(state: FluxState) -> list[FluxReplica]:
    return [walker for walker in state.walkers if isinstance(walker, FluxReplica)]


def _passages_needed(replicas: list[FluxReplica]) -> int:
    return max(_FEWEST_PASSAGES, sum(len(replica.ends) for replica in replicas))


def _samples_of(rungs: list[Rung]) -> Array:
    parts = [(rung.order, np.full(len(rung.order), index), rung.states) for index, rung in enumerate(rungs)]
    return np.concatenate([np.column_stack(part) for part in parts])


def _weighed(ladder: Ladder, samples: Array) -> Ladder:
    windows = ladder.windows.copy()
    windows[:, LOG_WEIGHT] = window_free_energies(ladder.biases(samples[:, 0]), samples[:, 1].astype(np.intp))
    return replace(ladder, windows=windows)
