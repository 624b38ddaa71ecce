"""The course that every method of the TIS family takes: the ascent, then burn-in, then production."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from openmm_rare._engines.choice import Capacity
from openmm_rare._methods.tis.ascent import Ascent
from openmm_rare._methods.tis.climbers import Climber, Pitch, Survey
from openmm_rare._methods.tis.records import Counts, PhaseSums, TisTally
from openmm_rare._methods.tis.replica import Effort, Schedule
from openmm_rare._methods.tis.tuning import best_effort, tuned_kick
from openmm_rare._paths.ensemble import EDGE
from openmm_rare._paths.toolkit import Outcome
from openmm_rare._sampling.contract import Assessment, Goal, Phase, Problem, Reader
from openmm_rare._sampling.diagnostics import RUN_LONGER, capped_warnings, not_finite_warnings, waiting_to_leave

_TUNING_CYCLES = 3  # between changes of the kick size, at least
_TUNINGS = 8  # at most


@dataclass(frozen=True)
class InterfaceMethod(ABC):
    """Its state is a dataclass of a plan, the walkers and the ascent."""

    state_type: ClassVar[type]
    sums_type: ClassVar[type[PhaseSums]] = PhaseSums

    problem: Problem
    settings: Any

    @abstractmethod
    def _first_replicas(self, ascent: Ascent, climbers: list[Climber]) -> tuple[Schedule, list[Any]]:
        """The plan and the walkers with which burn-in starts."""

    @abstractmethod
    def _assess_counts(self, state: Any, sums: PhaseSums, counts: Counts, read: Reader | None) -> Assessment:
        """Once every ensemble has a shot in production, and the flux some time."""

    @property
    def _climb(self) -> Problem:
        """The problem as the ascent is to see it."""
        return self.problem

    def _ascent(self, capacity: Capacity) -> Ascent:
        return Ascent(capacity, self.settings.replicas)

    def _shown(self, state: Any) -> list[float]:
        """The interfaces as the user sees them."""
        ascent = state.ascent
        return [min([ascent.edge, *ascent.interfaces[1:2]]) if level == EDGE else level for level in ascent.interfaces]

    def _effort(self, plan: Schedule, counts: Counts) -> Effort:
        return best_effort(counts, self.problem.physics.dynamics.steps_per_frame, plan.exchange)

    def begin(self, capacity: Capacity) -> Any:
        ascent = self._ascent(capacity)
        return self.state_type(*ascent.first_round(self._climb), ascent)

    def tally(self) -> TisTally:
        return TisTally(len(self.problem.products), self.sums_type)

    def next_epoch(self, state: Any, tally: TisTally, goal: Goal) -> Any:
        plan, walkers, ascent = state.plan, state.walkers, state.ascent
        if isinstance(plan, Survey):
            plan, walkers = ascent.after_survey(self._climb, plan, walkers)
        elif isinstance(plan, Pitch) and (following := ascent.after_pitch(self._climb, plan, walkers)):
            plan, walkers = following
        elif isinstance(plan, Pitch):
            plan, walkers = self._first_replicas(ascent, walkers)
            ascent.seeds, ascent.wanderers = [], []
        elif plan.phase is Phase.PRODUCTION:
            plan = self._production(state, plan, tally, goal)
        elif (plan := self._tuned(plan, tally.sums(Phase.BURN_IN, plan))).cycles < self.settings.burn_in:
            plan = replace(plan, cycles=min(plan.cycles + self._tuning_cycles, self.settings.burn_in))
        else:
            plan = self._production(state, plan, tally, goal)
            walkers = [replace(replica, cycle=0) for replica in walkers]
        return self.state_type(plan, walkers, ascent)

    @property
    def _tuning_cycles(self) -> int:
        return min(max(_TUNING_CYCLES, self.settings.burn_in // _TUNINGS), self.settings.burn_in)

    def _tuned(self, plan: Any, sums: PhaseSums) -> Any:
        recent = sums.since(plan.cycles - self._tuning_cycles)
        shots, accepted, dynamics = (
            recent.shots.sum(axis=(0, 1)),
            recent.accepted.sum(axis=(0, 1)),
            self.problem.physics.dynamics,
        )
        kicks = zip(plan.kicks, accepted.tolist(), shots.tolist(), strict=True)
        return replace(
            plan, kicks=tuple(tuned_kick(kick, won / tried, dynamics) if tried else kick for kick, won, tried in kicks)
        )

    def _production(self, state: Any, plan: Schedule, tally: TisTally, goal: Goal) -> Schedule:
        sums = tally.sums(plan.phase, plan)
        done = plan.cycles if plan.phase is Phase.PRODUCTION else 0
        cycles = goal.cycles(done, self.assess(state, tally).error, max(sums.steps / plan.cycles, 1), shortest=4)
        return replace(plan, phase=Phase.PRODUCTION, cycles=done + cycles, effort=self._effort(plan, sums.kept()))

    def assess(self, state: Any, tally: TisTally, read: Reader | None = None) -> Assessment:
        if not isinstance(plan := state.plan, Schedule):
            found = self._assess_ascent(state)
        else:
            sums = tally.sums(Phase.PRODUCTION, plan)
            counts, capped = sums.kept(), int(sums.outcomes[Outcome.CAPPED])
            if counts.flux_frames.any() and counts.shots.sum(axis=(0, 1)).all() and counts.tried.sum(axis=(0, 1)).all():
                found = self._assess_counts(state, sums, counts, read)
                found.entries["first_kept_cycle"] = sums.sums.blocks.first_kept_cycle
                for entry, kick in zip(reversed(found.entries["ensembles"]), reversed(plan.kicks), strict=False):
                    entry.setdefault("kick", kick if self.problem.physics.dynamics.inertial else None)
            else:
                found = Assessment("burn-in", {}, [f"No rate yet: the run is still in burn-in. {RUN_LONGER}"])
            found.entries |= {"replicas": len(state.walkers), "capped_trials": capped}
            found.warnings += capped_warnings(capped, self.problem)
        found.entries = dict.fromkeys(("rate", "flux", "crossing_probability")) | found.entries
        found.entries |= {"interfaces": self._shown(state), "not_finite_trials": tally.not_finite}
        found.warnings += not_finite_warnings(tally.not_finite)
        return found

    def _assess_ascent(self, state: Any) -> Assessment:
        ascent, plan = state.ascent, state.plan
        if isinstance(plan, Survey):
            seen, frames = (sum(getattr(scout, name) for scout in state.walkers) for name in ("excursions", "frames"))
            return waiting_to_leave(self.problem, seen, frames)
        entries = {"rate_upper_bound": ascent.flux_bound}
        height = plan.height(self.problem)
        warning = f"No rate yet, only a rough upper bound: the first paths have grown as far as {height}. {RUN_LONGER}"
        if ascent.fruitless > 2:
            warning = f"No success beyond {height}, so there is only a rough upper bound on the rate. {plan.REMEDY}"
        return Assessment(f"growing paths: at {height}", entries, [warning], hopeless=ascent.hopeless)
