"""The first transitions: near the user's trajectory, or else by a bootstrap from the starting structure."""

import math
from dataclasses import dataclass, replace
from typing import Self

from openmm_rare._engines.choice import Capacity
from openmm_rare._paths.ensembles.fixed_length import transition_in
from openmm_rare._paths.path import Path
from openmm_rare._sampling.bootstrap.chains import BootstrapRound
from openmm_rare._sampling.bootstrap.duration import DurationBootstrap
from openmm_rare._sampling.bootstrap.levels import MOST_STALLED_ROUNDS, PATIENT_ROUNDS
from openmm_rare._sampling.bootstrap.method import Bootstrap
from openmm_rare._sampling.bootstrap.seeded import SeededChain, SeededRound, guides_of
from openmm_rare._sampling.contract import MethodResult, Plan, WorkUnits, resized
from openmm_rare._sampling.diagnostics import RUN_LONGER
from openmm_rare._sampling.phases import Bootstrapper, Round
from openmm_rare._sampling.problem import Problem
from openmm_rare._tags import stored

_SEEDED_ROUNDS = 3  # after which the chains that have found a path are enough


@stored("tps.search")
@dataclass
class TransitionSearch(Bootstrapper):
    """The bootstrap of the methods that need whole transitions, and no interfaces."""

    bootstrap: Bootstrap
    wanted: int  # transitions

    @classmethod
    def of(cls, problem: Problem, capacity: Capacity, wanted: int) -> "TransitionSearch":
        """Return a search along the order parameter, or by the paths' duration if there is none."""
        kind = Bootstrap if problem.has_order else DurationBootstrap
        return cls(kind(capacity=capacity, replicas=wanted), wanted)

    def first_round(self, problem: Problem) -> Round:
        return self.seeded_round(problem) or self.bootstrap.first_round(problem)

    def seeded_round(self, problem: Problem) -> Round | None:
        """Return the first round of shooting from the user's trajectories, or None if there are none."""
        if not (guides := guides_of(problem, self.wanted)):
            return None
        return Round(SeededRound(0, guides), [SeededChain(index) for index in range(self.wanted)])

    def next_round(self, problem: Problem, plan: Plan, work_units: WorkUnits) -> Round | None:
        if type(plan) is SeededRound:
            found = len(self.transitions(problem, plan, work_units))
            if found >= len(work_units) / 2 or (found and plan.round >= _SEEDED_ROUNDS):
                return None
            at_an_end = sum(chain.place in (0, 1) for chain in work_units)
            if at_an_end > len(work_units) / 2 and not any(chain.path for chain in work_units):
                return self.bootstrap.first_round(problem)  # the trajectories stay on one side of the barrier
            return Round(replace(plan, round=plan.round + 1), work_units)
        following = self.bootstrap.next_round(replace(problem, interfaces=None), plan, work_units)
        self.bootstrap.release_paths()
        return following

    def fit(self, problem: Problem, like: Self, work_units: WorkUnits) -> WorkUnits:
        self.wanted = like.wanted
        if work_units and isinstance(work_units[0], SeededChain) and not self.bootstrap.seeding.held:
            self.bootstrap.fit(problem, like.bootstrap, [])
            return resized(work_units, self.wanted, lambda _, index: SeededChain(index))
        return self.bootstrap.fit(problem, like.bootstrap, work_units)

    def transitions(self, problem: Problem, plan: Plan, chains: WorkUnits) -> list[Path]:
        """Return the transitions that the chains of the last round hold."""
        if not isinstance(plan, BootstrapRound):
            return [chain.path for chain in chains if chain.found]
        # The present paths are the fairer sample. The best ones serve if those are too few.
        paths = [chain.path for chain in chains if plan.max_progress(problem, chain.path) == math.inf]
        if len(paths) < len(chains) / 10:
            paths = [chain.best for chain in chains if plan.max_progress(problem, chain.best) == math.inf]
        return [piece for path in paths if (piece := transition_in(path, problem.physics.classifier))]

    def assess(self, problem: Problem, plan: Plan, work_units: WorkUnits) -> MethodResult:
        stage, waiting = "looking for a first transition", "No transition has been found yet."
        if isinstance(plan, BootstrapRound):
            stuck = f"{waiting} No path gets beyond {plan.describe_level(problem)}. {plan.REMEDY}"
            return self.bootstrap.progress(stage, waiting, stuck)
        if type(plan) is SeededRound and plan.round > PATIENT_ROUNDS:
            remedy = "Check that the trajectory passes over the barrier, and that the energy allows its frames."
            return MethodResult(stage, {}, [f"{waiting} {remedy}"], stalled=plan.round >= MOST_STALLED_ROUNDS)
        return MethodResult(stage, {}, [f"{waiting} {RUN_LONGER}"])
