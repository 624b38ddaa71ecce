"""TIS from the starting structure to the rate: the ascent, then burn-in, then production."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from openmm_rare._engines.choice import Capacity
from openmm_rare._methods.base import Assessment, Goal, Phase, Problem, Reader, Table
from openmm_rare._methods.roaming import FLUX
from openmm_rare._methods.tis.ascent import Ascent
from openmm_rare._methods.tis.climbers import Climber, Pitch, Scout, Survey
from openmm_rare._methods.tis.curves import add_curves
from openmm_rare._methods.tis.estimates import assess_counts
from openmm_rare._methods.tis.records import MOVES, TisTally
from openmm_rare._methods.tis.replica import Replica, Schedule, ceilings
from openmm_rare._methods.tis.settings import TisSettings
from openmm_rare._methods.tis.tuning import best_effort, even_effort, tuned_kick
from openmm_rare._methods.verdict import RUN_LONGER, capped_warnings, not_finite_warnings, waiting_to_leave
from openmm_rare._paths.ensemble import EDGE

_TUNING_CYCLES = 3  # between changes of the kick size, at least
_TUNINGS = 8  # at most


@dataclass
class TisState:
    plan: Survey | Pitch | Schedule
    walkers: list[Scout | Climber | Replica]
    ascent: Ascent


@dataclass(frozen=True)
class Tis:
    tables: ClassVar[Mapping[str, Table]] = {"flux": FLUX, "moves": MOVES}
    state_type: ClassVar[type] = TisState

    problem: Problem
    settings: TisSettings

    def begin(self, capacity: Capacity) -> TisState:
        ascent = Ascent(capacity, self.settings.replicas)
        survey, scouts = ascent.first_round(self.problem)
        return TisState(survey, list(scouts), ascent)

    def tally(self) -> TisTally:
        return TisTally(len(self.problem.products))

    def next_epoch(self, state: TisState, tally: TisTally, goal: Goal) -> TisState:
        plan, ascent = state.plan, state.ascent
        walkers: list[Any] = state.walkers
        if isinstance(plan, Survey):
            plan, walkers = ascent.after_survey(self.problem, plan, walkers)
        elif isinstance(plan, Pitch):
            plan, walkers = ascent.after_pitch(self.problem, plan, walkers) or self._first_replicas(ascent)
        elif plan.phase is Phase.PRODUCTION:
            plan = self._production(state, plan, tally, goal)
        elif (plan := self._tuned(plan, tally)).cycles < self.settings.burn_in:
            plan = replace(plan, cycles=min(plan.cycles + self._tuning_cycles, self.settings.burn_in))
        else:
            plan = self._production(state, plan, tally, goal)
            walkers = [replace(replica, cycle=0) for replica in walkers]
        return TisState(plan, walkers, ascent)

    @property
    def _tuning_cycles(self) -> int:
        return min(max(_TUNING_CYCLES, self.settings.burn_in // _TUNINGS), self.settings.burn_in)

    def _first_replicas(self, ascent: Ascent) -> tuple[Schedule, list[Replica]]:
        interfaces, exchange = tuple(ascent.interfaces), self.settings.exchange
        effort = even_effort([float(np.mean([path.length for path in seeds])) for seeds in ascent.seeds], exchange)
        stops = ceilings(interfaces, self.settings.path_end, exchange)
        plan = Schedule(Phase.BURN_IN, self._tuning_cycles, interfaces, stops, tuple(ascent.kicks), effort, exchange)
        replicas = []
        for index in range(ascent.replica_count(self.problem)):
            paths = []
            for ensemble, seeds in zip(plan.ensembles(self.problem), ascent.seeds, strict=True):
                path = seeds[index % len(seeds)]
                paths.append(path.cut(0, (ensemble.first_end(path) or path.length) + 1))
            wanderer = copy.copy(ascent.wanderers[index % len(ascent.wanderers)])
            replicas.append(Replica(index, paths, wanderer, [0] * len(paths)))
        ascent.seeds, ascent.wanderers = [], []
        return plan, replicas

    def _tuned(self, plan: Schedule, tally: TisTally) -> Schedule:
        recent = tally.sums(Phase.BURN_IN, plan.interfaces).since(plan.cycles - self._tuning_cycles)
        acceptances = recent.accepted.sum(axis=(0, 1)) / recent.shots.sum(axis=(0, 1))
        dynamics = self.problem.physics.dynamics
        kicks = (tuned_kick(kick, float(rate), dynamics) for kick, rate in zip(plan.kicks, acceptances, strict=True))
        return replace(plan, kicks=tuple(kicks))

    def _production(self, state: TisState, plan: Schedule, tally: TisTally, goal: Goal) -> Schedule:
        sums = tally.sums(plan.phase, plan.interfaces)
        effort = best_effort(sums.kept(), self.problem.physics.dynamics.steps_per_frame, plan.exchange)
        done = plan.cycles if plan.phase is Phase.PRODUCTION else 0
        cycles = goal.cycles(done, self.assess(state, tally).error, max(sums.steps / plan.cycles, 1), shortest=4)
        return replace(plan, phase=Phase.PRODUCTION, cycles=done + cycles, effort=effort)

    def assess(self, state: TisState, tally: TisTally, read: Reader | None = None) -> Assessment:
        plan, ascent = state.plan, state.ascent
        shown = [min([ascent.edge, *ascent.interfaces[1:2]]) if level == EDGE else level for level in ascent.interfaces]
        if not isinstance(plan, Schedule):
            found = self._assess_ascent(plan, state)
        else:
            sums = tally.sums(Phase.PRODUCTION, plan.interfaces)
            counts = sums.kept()
            if counts.flux_frames.any() and counts.shots.sum(axis=(0, 1)).all():
                found = assess_counts(self.problem, counts, shown)
                found.entries["first_kept_cycle"] = sums.blocks.first_kept_cycle
                for entry, kick in zip(found.entries["ensembles"], plan.kicks, strict=True):
                    entry["kick"] = kick if self.problem.physics.dynamics.inertial else None
                if read is not None:
                    add_curves(found, self.problem, read, sums.blocks.first_kept_cycle, shown, len(state.walkers))
            else:
                found = Assessment("burn-in", {}, [f"No rate yet: the run is still in burn-in. {RUN_LONGER}"])
            found.entries |= {"replicas": len(state.walkers), "capped_trials": sums.capped}
            found.warnings += capped_warnings(sums.capped, self.problem)
        found.entries = dict.fromkeys(("rate", "flux", "crossing_probability")) | found.entries
        found.entries |= {"interfaces": shown, "not_finite_trials": tally.not_finite}
        found.warnings += not_finite_warnings(tally.not_finite)
        return found

    def _assess_ascent(self, plan: Survey | Pitch, state: TisState) -> Assessment:
        ascent, physics = state.ascent, self.problem.physics
        reactant = physics.gauge.states[0]
        if isinstance(plan, Survey):
            scouts = [walker for walker in state.walkers if isinstance(walker, Scout)]
            return waiting_to_leave(
                self.problem, sum(scout.excursions for scout in scouts), sum(scout.frames for scout in scouts)
            )
        assert ascent.log_flux is not None
        entries = {"rate_upper_bound": math.exp(ascent.log_flux + 2 * math.sqrt(ascent.log_variance))}
        height = f"the edge of {reactant}" if plan.level == EDGE else f"order {plan.level:.6g}"
        warning = f"No rate yet, only a rough upper bound: the first paths have grown as far as {height}. {RUN_LONGER}"
        if ascent.fruitless > 2:
            warning = (
                f"No success beyond {height}, so there is only a rough upper bound on the rate. Check that the order "
                "parameter rises all the way to the product in small steps, and that the energy allows the transition."
            )
        return Assessment(f"growing paths: at {height}", entries, [warning], hopeless=ascent.hopeless)
