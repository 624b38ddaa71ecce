"""Where a bootstrap turns to `sampling.initial_path`: to skip the levels of an earlier run, and when it stalls."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from openmm_rare._paths.ensembles.tis import LAMBDA_A
from openmm_rare._paths.streams import Stream, StreamId
from openmm_rare._sampling.bootstrap.bridging import BridgeRound, bridge_round
from openmm_rare._sampling.bootstrap.chains import BootstrapChain, BootstrapRound
from openmm_rare._sampling.bootstrap.inherited import CompletionRound, WeightedPaths, completion_round, weighted_paths
from openmm_rare._sampling.bootstrap.levels import PATIENT_ROUNDS, TARGET, next_level
from openmm_rare._sampling.contract import Plan, WorkUnits
from openmm_rare._sampling.phases import Round
from openmm_rare._sampling.problem import Problem
from openmm_rare._statistics.resampling import systematic_draws
from openmm_rare._tags import stored

if TYPE_CHECKING:
    from openmm_rare._sampling.bootstrap.method import Bootstrap

_DRAWS = 1024  # from the weighted paths, to place a level
_LEAST_STEP = 0.05  # the share that gets to the next level. Less means a gap in the earlier run's paths
_BRIDGE_ROUNDS = 4
_DEAD_END = 0.1  # of the climb so far: the part below a stall whose levels have only closed in on it


@stored("bootstrap.seeding")
@dataclass
class Seeding:
    """What a bootstrap along the order parameter has made of the seeds so far."""

    held: list[BootstrapChain] = field(default_factory=list)  # its own, during a round on the seeds
    inherited: bool = False  # whether an earlier run's paths have been tried
    tried_at: float | None = None  # the last level of a stall at which the trajectories were tried
    bridged: list[float] = field(default_factory=list)  # the order parameters that they have led beyond

    @property
    def warnings(self) -> list[str]:
        return [
            f"No first path got beyond order {top:.6g} by itself, so those beyond it come from sampling.initial_path. "
            "The order parameter is poor there, and that stage may need very many shots."
            for top in self.bridged
        ]

    def may_bridge(self, bootstrap: "Bootstrap", problem: Problem, plan: Plan) -> bool:
        """Return whether the bootstrap has stalled in this round, and the trajectories may yet get it further."""
        if isinstance(plan, BridgeRound):
            return True
        stalled = type(plan) is BootstrapRound and bootstrap.stalled_rounds >= PATIENT_ROUNDS
        untried = isinstance(plan, BootstrapRound) and plan.level != self.tried_at
        return stalled and untried and bool(problem.trajectories or problem.seeds.trajectories())

    def instead(self, bootstrap: "Bootstrap", problem: Problem, following: Round) -> Round:
        """Return a round on the seeds if one is due, or else the bootstrap's own next round."""
        plan, chains = following
        if type(plan) is not BootstrapRound:
            return following
        seeded = None
        if self.may_bridge(bootstrap, problem, plan):
            self.tried_at, top = plan.level, float(np.median([chain.path.lambda_max for chain in chains]))
            seeded = bridge_round(problem, plan, top, _goal(bootstrap, problem), len(chains))
        elif not self.inherited and plan.level != LAMBDA_A:
            earlier = problem.seeds.paths()
            found = earlier and completion_round(earlier, problem, plan)
            self.inherited = not found or plan.level >= found[2]
            seeded = Round(*found[:2]) if found and self.inherited else None
        self.held = chains if seeded else []
        return seeded or following

    def after(self, bootstrap: "Bootstrap", problem: Problem, plan: Plan, work_units: WorkUnits) -> Round:
        """Take in a round on the seeds. If nothing has come of it, the bootstrap goes on from where it was."""
        assert isinstance(plan, BridgeRound | CompletionRound)
        following, size = None, len(self.held)
        if isinstance(plan, CompletionRound):
            if (sample := weighted_paths(problem, plan, work_units)) and sample.suffice(plan.postponed.level):
                following = _skip_levels(bootstrap, problem, plan.postponed, sample, size)
        elif (found := sum(chain.found for chain in work_units)) < size / 2 and plan.round + 1 < _BRIDGE_ROUNDS:
            return Round(replace(plan, round=plan.round + 1), work_units)
        elif found:
            following = _beyond_the_stall(bootstrap, problem, plan, work_units)
            self.bridged.append(plan.top)
        held, self.held = self.held, []
        return following or Round(plan.postponed, held)


def _goal(bootstrap: "Bootstrap", problem: Problem) -> float:
    """Return the first given interface that has no paths yet, or infinity if there is none."""
    return min((problem.interfaces or ())[len(bootstrap.interfaces) :], default=math.inf)


def _skip_levels(
    bootstrap: "Bootstrap", problem: Problem, plan: BootstrapRound, sample: WeightedPaths, size: int
) -> Round:
    """Place levels and draw their paths for as long as the sample suffices. Return a round at the last of them."""
    level, given = plan.level, problem.interfaces
    random = Stream(problem.seed, StreamId.RESAMPLING).at(plan.round, 1)
    while not (given and level == given[-1]):
        weights, goal = sample.beyond(level), min((one for one in given or () if one > level), default=math.inf)
        following = next_level(sample.reaches[systematic_draws(weights, _DRAWS, 0.5)], level, goal)
        following = goal if given and sample.suffice(goal) else following
        if following is None or following == math.inf or not sample.suffice(following):
            break
        if (share := sample.beyond(following).sum() / weights.sum()) < _LEAST_STEP and not given:
            break
        picks = random.permutation(systematic_draws(weights, bootstrap.replica_count(problem), random.random()))
        bootstrap.keep(problem, level, sample.kick(level), [sample.paths[pick] for pick in picks])
        bootstrap.levels.append(level := following)
        bootstrap.log_flux = (bootstrap.log_flux or 0.0) + math.log(share)
        bootstrap.log_variance += (1 - share) / sample.fewest
    weights = sample.beyond(level)
    parents = [sample.paths[number] for number in np.flatnonzero(weights)]
    plan = replace(plan, level=level, kick=sample.kick(level))
    return bootstrap.round_at(problem, plan, parents, weights[weights > 0], size)


def _beyond_the_stall(bootstrap: "Bootstrap", problem: Problem, plan: BridgeRound, chains: WorkUnits) -> Round:
    """Return a round at the bridge's level, and take back the levels that have closed in on the stall.

    Their paths lie deep in a dead end, which shooting does not leave, so as ensembles they would never be sampled.
    """
    highest = plan.top - _DEAD_END * (plan.top - min(bootstrap.edge, *bootstrap.levels, plan.top))
    levels = [level for level in bootstrap.levels if level < highest]
    bootstrap.log_flux = (bootstrap.log_flux or 0.0) - (len(bootstrap.levels) - len(levels)) * math.log(TARGET)
    bootstrap.levels, bootstrap.stalled_rounds = [*levels, plan.level], 0
    if problem.interfaces is None:
        count = sum(interface < highest for interface in bootstrap.interfaces)
        del bootstrap.interfaces[count:], bootstrap.kicks[count:], bootstrap.first_paths[count:]
    parents = [chain.path for chain in chains if chain.found]
    following = replace(plan.postponed, level=plan.level)
    return bootstrap.round_at(problem, following, parents, np.ones(len(parents)), len(chains))
