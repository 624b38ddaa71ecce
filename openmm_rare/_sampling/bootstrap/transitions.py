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
from openmm_rare._sampling.bootstrap.seeded import SeededChain, SeededRound, seed_frames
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
        if not problem.trajectories:
            return self.bootstrap.first_round(problem)
        seeds = [seed_frames(frames, problem.physics) for frames in problem.trajectories[: self.wanted]]
        return Round(SeededRound(0, guides=seeds), [SeededChain(index) for index in range(self.wanted)])

    def next_round(self, problem: Problem, plan: Plan, work_units: WorkUnits) -> Round | None:
        if isinstance(plan, SeededRound):
            found = len(self.transitions(problem, plan, work_units))
            enough = found >= len(work_units) / 2 or (found and plan.round >= _SEEDED_ROUNDS)
            return None if enough else Round(replace(plan, round=plan.round + 1), work_units)
        following = self.bootstrap.next_round(replace(problem, interfaces=None), plan, work_units)
        self.bootstrap.release_paths()
        return following

    def fit(self, problem: Problem, like: Self, work_units: WorkUnits) -> WorkUnits:
        self.wanted = like.wanted
        if work_units and isinstance(work_units[0], SeededChain):
            self.bootstrap.fit(problem, like.bootstrap, [])
            return resized(work_units, self.wanted, lambda _, index: SeededChain(index))
        return self.bootstrap.fit(problem, like.bootstrap, work_units)

    def transitions(self, problem: Problem, plan: Plan, chains: WorkUnits) -> list[Path]:
        """Return the transitions that the chains of the last round hold."""
        if not isinstance(plan, BootstrapRound):
            return [chain.path for chain in chains if chain.path is not None]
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
        if isinstance(plan, SeededRound) and plan.round > PATIENT_ROUNDS:
            remedy = "Check that the trajectory passes over the barrier, and that the energy allows its frames."
            return MethodResult(stage, {}, [f"{waiting} {remedy}"], stalled=plan.round >= MOST_STALLED_ROUNDS)
        return MethodResult(stage, {}, [f"{waiting} {RUN_LONGER}"])
