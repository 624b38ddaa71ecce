"""A forward flux method from the starting structure to the rate: the pilot, and then tree after tree."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

from openmm_rare._engines.choice import Capacity
from openmm_rare._errors import InputError
from openmm_rare._methods.ffs.efficiency import Forecast, Scheme
from openmm_rare._methods.ffs.estimates import assess_trees, measured_statistics
from openmm_rare._methods.ffs.forecast import forecast_text
from openmm_rare._methods.ffs.pilot import Pilot
from openmm_rare._methods.ffs.plan import FfsPlan
from openmm_rare._methods.ffs.records import ARRIVALS, STAGES, FfsAccumulator
from openmm_rare._methods.ffs.replica import PATHS_OF_A_TREE, FfsReplica
from openmm_rare._methods.ffs.rosenbluth import RosenbluthChain
from openmm_rare._methods.ffs.settings import BranchingSettings, FfsSettings, check_trials
from openmm_rare._methods.ffs.tuning import StageStatistics, best_trials
from openmm_rare._sampling.contract import Goal, MethodResult, Reader, resized
from openmm_rare._sampling.diagnostics import RUN_LONGER
from openmm_rare._sampling.flux import FLUX
from openmm_rare._sampling.phases import BootstrappedMethod, BootstrappedState
from openmm_rare._sampling.records import Phase, Table
from openmm_rare._sampling.spec import MethodSpec
from openmm_rare._sampling.trials import TRIALS

_TUNED_CYCLES = 8  # after these the trials stay as they are
_CYCLES_IN_A_RUN = 10  # trees grow with the run, so that a cycle is about this part of it
_LARGEST_TREE = 2**17  # trials, unless the user asks for more
_LARGEST_BRANCH = 2**24  # trials from one point at the first interface
_COMPILED_WORK = 200_000  # steps times atoms^2 in a tree, which hides the cost of its bookkeeping
_CROWDED = 8  # times its planned size, a stage of branched growth stops branching
_KEPT_TREES, _KEPT_BYTES = 16, 2**30


FfsState = BootstrappedState[Pilot]


@dataclass(frozen=True)
class Ffs(BootstrappedMethod[FfsState, FfsPlan, FfsAccumulator]):
    """Forward flux sampling: k = Phi_A,0 times the product over i of P(lambda_i+1 | lambda_i)."""

    empty_entries: ClassVar[Mapping[str, Any]] = dict.fromkeys(("rate", "flux", "crossing_probability"))

    settings: FfsSettings
    scheme: Scheme

    @property
    def tables(self) -> Mapping[str, Table]:
        return {"flux": FLUX, "trials": TRIALS, "stages": STAGES, "arrivals": ARRIVALS}

    def accumulator(self) -> FfsAccumulator:
        return FfsAccumulator(len(self.problem.products))

    def _new_bootstrap(self, capacity: Capacity) -> Pilot:
        # Each replica has one trajectory for the flux, and these have to keep the engine full.
        wanted = max(self.problem.fewest_replicas, capacity.concurrent_copies // (2 if capacity.compiled else 1))
        replicas = self.settings.replicas or capacity.spread * math.ceil(wanted / capacity.spread)
        return Pilot(capacity=capacity, replicas=replicas)

    def _replica_count(self, state: FfsState) -> int:
        return super()._replica_count(state) or state.bootstrap.replicas

    def _fitted_replicas(self, state: FfsState, plan: FfsPlan) -> FfsState:
        """Add replicas, which begin with the next epoch. Their trees are their own, so they need no burn-in."""
        before, first_cycle = len(state.work_units), max(plan.cycles, *(one.cycle for one in state.work_units))
        count = state.bootstrap.replicas = max(state.bootstrap.replicas, before)
        replicas = resized(state.work_units, count, lambda replica, index: replica.from_flux(index, first_cycle))
        added = (*plan.added, *[first_cycle] * (count - before))
        return replace(state, plan=replace(plan, replicas=count, added=added), work_units=replicas)

    def _start_sampling(self, state: FfsState, accumulator: FfsAccumulator, goal: Goal) -> FfsState:
        pilot = state.bootstrap
        plan = self._next_plan(pilot, None, accumulator, goal, None)
        chains = len(plan.interfaces) if self.scheme == "rosenbluth" else 0
        replicas = [
            FfsReplica(index, trajectory, [RosenbluthChain() for _ in range(chains)])
            for index, trajectory in enumerate(pilot.flux_trajectories)
        ]
        pilot.flux_trajectories = []
        return replace(state, plan=plan, work_units=replicas)

    def _continue_sampling(self, state: FfsState, plan: FfsPlan, accumulator: FfsAccumulator, goal: Goal) -> FfsState:
        error = self.assess(state, accumulator).error
        return replace(state, plan=self._next_plan(state.bootstrap, plan, accumulator, goal, error))

    def _statistics(self, pilot: Pilot, accumulator: FfsAccumulator) -> StageStatistics:
        """Return the stages' statistics from production, or from the pilot until every stage has a success."""
        steps = self.problem.physics.dynamics.steps_per_frame
        if (counts := accumulator.kept()) and (measured := measured_statistics(counts, steps)):
            return measured
        return StageStatistics(
            crossing_steps=pilot.crossing_frames * steps,
            bunching=pilot.bunching,
            trial_steps=tuple(
                frames * steps / trials for frames, trials in zip(pilot.frames, pilot.trials, strict=True)
            ),
            probabilities=tuple(
                successes / trials for successes, trials in zip(pilot.successes, pilot.trials, strict=True)
            ),
            variances=(0.0,) * len(pilot.trials),
        )

    def _next_plan(
        self, pilot: Pilot, last: FfsPlan | None, accumulator: FfsAccumulator, goal: Goal, error: float | None
    ) -> FfsPlan:
        """Choose the trials, the size of the trees and the length of the next epoch."""
        problem, settings, statistics = self.problem, self.settings, self._statistics(pilot, accumulator)
        done, given = last.cycles if last else 0, settings.given_trials(len(pilot.interfaces))
        if last and done > _TUNED_CYCLES:
            trials, store_every = last.trials, last.store_every
        else:
            store_every = 0 if settings.store_every == "auto" else settings.store_every
            trials, store_every = best_trials(self.scheme, statistics, given, store_every or None)
        expected = statistics.forecast(self.scheme, trials, store_every)
        if self.scheme == "branched-growth" and sum(expected.fired) > _LARGEST_BRANCH:
            raise InputError(
                f"one point at the first interface would branch into {sum(expected.fired):.2g} trials. Give about "
                f'{[max(1, round(1 / p)) for p in statistics.probabilities]}, or "auto", and start a new run.',
                "sampling.branched-growth.trials",
            )

        states = [fired * p for fired, p in zip(expected.fired, statistics.probabilities, strict=True)]
        fewest = (16 if problem.small else 8) / min(1.0, *states)  # points, for a tree to seldom die out
        points = self._points(pilot, accumulator, expected, fewest) if settings.points == "auto" else settings.points
        cycle_steps = points * expected.cost * pilot.replicas
        cycles = goal.cycles(round(accumulator.steps[Phase.PRODUCTION] / cycle_steps), error, cycle_steps, shortest=1)
        tree_bytes = points * (1 + sum(states)) * problem.physics.frame_bytes
        kept_trees = max(1, min(_KEPT_TREES, int(_KEPT_BYTES / tree_bytes)))
        limits_branching = self.scheme == "branched-growth" and not given
        return FfsPlan(
            cycles=done + cycles,
            scheme=self.scheme,
            replicas=pilot.replicas,
            added=last.added if last else (),
            interfaces=tuple(pilot.interfaces),
            trials=trials,
            points=points,
            store_every=store_every,
            flux_frames=math.ceil(
                points * store_every * statistics.crossing_steps / problem.physics.dynamics.steps_per_frame
            ),
            most_trials=_CROWDED * points * max(expected.fired) if limits_branching else math.inf,
            traced_trees=math.ceil(problem.kept_paths / PATHS_OF_A_TREE),
            traced_scale=min(1.0, 4 * fewest / points),
            kept_trees=kept_trees if problem.kept_trees is None else problem.kept_trees,
        )

    def _points(self, pilot: Pilot, accumulator: FfsAccumulator, expected: Forecast, fewest: float) -> int:
        """Return how many points a tree should have at the first interface. Trees grow with the run."""
        steps = accumulator.steps[Phase.PRODUCTION] / (_CYCLES_IN_A_RUN * pilot.replicas)
        if pilot.capacity.compiled:
            steps = max(steps, _COMPILED_WORK / self.problem.physics.atoms**2)
        return math.ceil(min(max(fewest, steps / expected.cost), _LARGEST_TREE / max(1.0, sum(expected.fired))))

    def _estimate(self, state: FfsState, accumulator: FfsAccumulator, read: Reader | None) -> MethodResult:
        found = super()._estimate(state, accumulator, read)
        found.entries["interfaces"] = state.bootstrap.shown_interfaces
        return found

    def _assess_samples(
        self, state: FfsState, plan: FfsPlan, accumulator: FfsAccumulator, read: Reader | None
    ) -> MethodResult:
        if not (counts := accumulator.kept()):
            warning = f"No rate yet: the first trees are growing. {RUN_LONGER}"
            return MethodResult("growing the first trees", {}, [warning])
        edges = (accumulator.reactant_edge, accumulator.product_edge)
        found = assess_trees(self.problem, plan, counts, state.bootstrap.shown_interfaces, edges)
        found.entries["first_kept_cycle"] = accumulator.first_kept_cycle
        return found


def _spec(scheme: Scheme, settings: type[FfsSettings]) -> MethodSpec:
    return MethodSpec(
        partial(Ffs, scheme=scheme),
        settings,
        check_trials,
        papers=lambda *_: ["Forward flux sampling: Allen, Frenkel and ten Wolde, J. Chem. Phys. 124, 194111 (2006)"],
        forecast=forecast_text,
        builds_order=True,
        has_transfers=lambda _: True,
        needs_noise=True,
        paths_at_once=math.inf,
    )


FFS = _spec("ffs", FfsSettings)
BRANCHED_GROWTH = _spec("branched-growth", BranchingSettings)
ROSENBLUTH = _spec("rosenbluth", BranchingSettings)
