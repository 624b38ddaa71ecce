"""The base class of the TIS family."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from openmm_rare._engines.choice import Capacity
from openmm_rare._paths.moves.wire_fence import Caps
from openmm_rare._sampling.bootstrap.chains import BootstrapChain
from openmm_rare._sampling.bootstrap.method import Bootstrap
from openmm_rare._sampling.contract import Goal, MethodResult, Reader
from openmm_rare._sampling.diagnostics import still_in_burn_in
from openmm_rare._sampling.interfaces.effort import best_effort
from openmm_rare._sampling.interfaces.plan import Effort
from openmm_rare._sampling.interfaces.replica import TisPlanT
from openmm_rare._sampling.interfaces.sums import PhaseSums, TisAccumulator, TisCounts
from openmm_rare._sampling.phases import BootstrappedState, MonteCarloMethod, Round
from openmm_rare._sampling.records import MoveCode, Phase
from openmm_rare._sampling.tuning import tuned_kicks

InterfaceState = BootstrappedState[Bootstrap]
_LONG_MOVE = 1000  # steps
_LEAST_ACCEPTANCE = 0.01  # of a user's move


@dataclass(frozen=True)
class InterfaceMethod(MonteCarloMethod[InterfaceState, TisPlanT, TisAccumulator]):
    """A method with one path ensemble for each interface, whose rate is a flux times a crossing probability."""

    empty_entries: ClassVar[Mapping[str, Any]] = dict.fromkeys(("rate", "flux", "crossing_probability"))
    sums_type: ClassVar[type[PhaseSums]] = PhaseSums

    @abstractmethod
    def _first_replicas(self, bootstrap: Bootstrap, chains: list[BootstrapChain]) -> Round:
        """Return the first epoch of burn-in. `chains` are those of the bootstrap's last round."""

    @abstractmethod
    def _assess_counts(
        self, state: InterfaceState, plan: TisPlanT, sums: PhaseSums, counts: TisCounts, read: Reader | None
    ) -> MethodResult:
        """Return the estimates, once every ensemble has a shot in production, and the flux some time."""

    def _shown_interfaces(self, state: InterfaceState) -> list[float]:
        """Return the interfaces as the user sees them."""
        return state.bootstrap.shown_interfaces

    def _effort(self, plan: TisPlanT, counts: TisCounts) -> Effort:
        """Return what a replica should do in a cycle, given the sums so far."""
        return best_effort(counts, self.problem.physics.dynamics.steps_per_frame, plan.exchange)

    def _burn_in_with(self, caps: Caps, move_steps: float = 0.0) -> int:
        """Return the cycles of burn-in. Wire fencing has nothing to tune, so by default it soon goes on to production.

        The start of production is discarded too, and that share grows with the run.
        """
        if len(caps) < max(2, 2 * caps.count(None)) or "burn_in" in self.settings.model_fields_set:
            return self.settings.burn_in
        return 1 if move_steps > _LONG_MOVE else self._tuning_cycles

    def _burn_in(self, plan: TisPlanT) -> int:
        return self._burn_in_with(plan.shooting.caps)

    def accumulator(self) -> TisAccumulator:
        return TisAccumulator(len(self.problem.products), self.sums_type)

    def _new_bootstrap(self, capacity: Capacity) -> Bootstrap:
        return Bootstrap(capacity=capacity, replicas=self.settings.replicas)

    def _start_sampling(self, state: InterfaceState, accumulator: TisAccumulator, goal: Goal) -> InterfaceState:
        plan, replicas = self._first_replicas(state.bootstrap, state.work_units)
        state.bootstrap.release_paths()
        return replace(state, plan=plan, work_units=replicas)

    def _wanted_replicas(self, state: InterfaceState, plan: TisPlanT) -> int:
        return replace(state.bootstrap, interfaces=list(plan.interfaces)).replica_count(self.problem)

    def _tuned(self, plan: TisPlanT, accumulator: TisAccumulator, first_cycle: int) -> TisPlanT:
        recent = accumulator.sums(Phase.BURN_IN, plan).since(first_cycle)
        return replace(
            plan, kicks=tuned_kicks(plan.kicks, recent.accepted, recent.shots, self.problem.physics.dynamics)
        )

    def _reallocated(self, plan: TisPlanT, accumulator: TisAccumulator) -> TisPlanT:
        return replace(plan, effort=self._effort(plan, accumulator.sums(plan.phase, plan).kept()))

    def _estimate(self, state: InterfaceState, accumulator: TisAccumulator, read: Reader | None) -> MethodResult:
        found = super()._estimate(state, accumulator, read)
        found.entries["interfaces"] = self._shown_interfaces(state)
        found.warnings += state.bootstrap.seeding.warnings
        return found

    def _assess_samples(
        self, state: InterfaceState, plan: TisPlanT, accumulator: TisAccumulator, read: Reader | None
    ) -> MethodResult:
        sums = accumulator.sums(Phase.PRODUCTION, plan)
        counts = sums.kept()
        shots = counts.shots.sum(axis=(0, 1))
        if not (counts.flux_frames.any() and shots.all() and counts.tried.sum(axis=(0, 1)).all()):
            return still_in_burn_in()
        found = self._assess_counts(state, plan, sums, counts, read)
        found.entries["first_kept_cycle"] = sums.sums.blocks.first_kept_cycle
        for entry, kick in zip(reversed(found.entries["ensembles"]), reversed(plan.kicks), strict=False):
            entry.setdefault("kick", kick if self.problem.physics.dynamics.inertial else None)
        acceptances = counts.accepted.sum(axis=(0, 1)) / shots
        if plan.shooting.move is MoveCode.USER and acceptances.min() < _LEAST_ACCEPTANCE:
            found.objections.append(
                f"Your move is hardly ever accepted: {acceptances.min():.1%} of the time in ensemble "
                f"{acceptances.argmin()}. The rate may then only reflect the first paths. Improve the move."
            )
        return found
