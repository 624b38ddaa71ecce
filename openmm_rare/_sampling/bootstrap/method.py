"""Growing a path for every ensemble from the one starting structure, and placing the interfaces on the way.

A population of paths rises level by level. After a round of shooting, the next level is the one that a quarter of
them reach, and those paths are copied to refill the population. Each level's population is then close to its
equilibrium ensemble. Given interfaces become levels too, with as many others between them as are needed.
"""

import copy
import math
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._paths.ensembles.tis import LAMBDA_A
from openmm_rare._paths.moves.wire_fence import CAP_STAGES, least_room
from openmm_rare._paths.path import Path
from openmm_rare._paths.streams import Stream, StreamId
from openmm_rare._sampling.bootstrap.chains import SHOTS, BootstrapChain, BootstrapRound, ExcursionSampler, fewest_shots
from openmm_rare._sampling.bootstrap.initial_md import InitialMdRound, after_warm_up, longer_round
from openmm_rare._sampling.bootstrap.levels import LevelSearch, has_stalled, next_level
from openmm_rare._sampling.bootstrap.seeding import Seeding
from openmm_rare._sampling.contract import MethodResult, Plan, WorkUnits, resized
from openmm_rare._sampling.flux import FluxTrajectory
from openmm_rare._sampling.phases import Round
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.tuning import tuned_kick
from openmm_rare._statistics.resampling import systematic_draws
from openmm_rare._systems.physics import LARGE
from openmm_rare._tags import stored

_FENCED_SHOTS = 8  # of a chain at one level, of which every other is a move of wire fencing
_FEWEST_SHOTS = 4  # likewise, where paths are long and steps are dear
_STEPS_A_LEVEL = 2000  # in the paths of one chain, which is time for a solvent to follow the level


@stored("bootstrap.state")
@dataclass(kw_only=True)
class Bootstrap(LevelSearch):
    """The bootstrap along the order parameter, and the interfaces, first paths and kick sizes that it has found."""

    round_type: ClassVar[type[BootstrapRound]] = BootstrapRound

    replicas: int | None  # if the user has set them
    kicks: list[float] = field(default_factory=list)
    first_paths: list[list[Path]] = field(default_factory=list)  # for each interface
    levels: list[float] = field(default_factory=list)
    log_flux: float | None = None  # of the paths that reach the present level; a rough figure
    log_variance: float = 0.0
    exit_frames: float = 0.0  # of plain dynamics, for each exit from the reactant
    shots: int = SHOTS  # of a chain at one level, at most
    divided: bool = False  # whether the workers share each replica
    seeding: Seeding = field(default_factory=Seeding)

    @property
    def flux_bound(self) -> float:
        """A rough upper bound on the flux that reaches the present level, and so on the rate."""
        assert self.log_flux is not None
        return math.exp(self.log_flux + 2 * math.sqrt(self.log_variance))

    def mean_frames(self) -> list[float]:
        """Return the mean length of the first paths at each interface."""
        return [float(np.mean([path.length for path in first_paths])) for first_paths in self.first_paths]

    def paths_for(self, replica: int) -> list[Path]:
        """Return a replica's first path at each interface."""
        return [first_paths[replica % len(first_paths)] for first_paths in self.first_paths]

    def flux_trajectory_for(self, replica: int) -> FluxTrajectory:
        return copy.copy(self.flux_trajectories[replica % len(self.flux_trajectories)])

    def replica_count(self, problem: Problem) -> int:
        """Return the user's number of replicas, or else enough to keep all concurrent copies of the system busy.

        That takes a margin, since a replica's ensembles wait for each other at the end of a cycle.
        """
        wanted = max(problem.fewest_replicas, 4 * self.capacity.concurrent_copies / (len(self.interfaces) + 1))
        multiple = 1 if self.divided else self.capacity.workers
        return self.replicas or multiple * math.ceil(wanted / multiple)

    def _population(self, problem: Problem) -> int:
        """Return the number of chains.

        All replicas descend from them. What they lack the replicas all lack, and their scatter does not show it.
        """
        if self.capacity.compiled:
            return 64
        return max(self.capacity.workers, 32 if problem.small else 8)

    def fit(self, problem: Problem, like: Self, work_units: WorkUnits) -> WorkUnits:
        changed = self.capacity != like.capacity
        self.capacity, self.replicas, self.divided = like.capacity, like.replicas, like.divided
        if not (changed and work_units) or self.seeding.held:
            return work_units
        return resized(work_units, self._population(problem), lambda one, index: one.copied(index))

    def first_round(self, problem: Problem) -> Round:
        population = self._population(problem)
        frames = max(64, 512 // problem.physics.dynamics.steps_per_frame)
        return Round(InitialMdRound(0, frames), [ExcursionSampler(index) for index in range(population)])

    def next_round(self, problem: Problem, plan: Plan, work_units: WorkUnits) -> Round | None:
        if self.seeding.held:
            return self.seeding.after(self, problem, plan, work_units)
        following = super().next_round(problem, plan, work_units)
        return following and self.seeding.instead(self, problem, following)

    def assess(self, problem: Problem, plan: Plan, work_units: WorkUnits) -> MethodResult:
        found = super().assess(problem, getattr(plan, "postponed", plan), work_units)
        found.stalled = found.stalled and not self.seeding.may_bridge(self, problem, plan)
        return found

    def _after_initial_md(self, problem: Problem, plan: InitialMdRound, runs: WorkUnits) -> Round:
        if plan.round == 0:
            return after_warm_up(plan, runs, plan.frames)
        found = [run for run in runs if run.sample is not None]
        if len(found) < len(runs) / 4:
            return longer_round(plan, runs)
        counts = np.array([run.crossings for run in found])
        time = sum(run.frames for run in runs) * problem.physics.dynamics.frame_time
        self.log_flux, self.log_variance = math.log(counts.sum() / time), 1 / len(found)
        self.exit_frames = sum(run.frames for run in runs) / float(counts.sum())
        self.flux_trajectories = [replace(run.flux_trajectory, frames=0) for run in runs]
        first = self.round_type(round=plan.round + 1, level=LAMBDA_A, kick=0.5, shots=self.shots)
        return self._resampled(problem, first, [run.sample for run in found], counts, len(runs))

    def _after_level(self, problem: Problem, plan: BootstrapRound, chains: WorkUnits) -> Round | None:
        given, paths = problem.interfaces, [chain.path for chain in chains]
        accepted = sum(chain.accepted for chain in chains)
        shots = sum(plan.plain_shots(len(chain.reaches)) for chain in chains)
        kick = tuned_kick(plan.kick, accepted, shots, problem.physics.dynamics)
        if plan.level == LAMBDA_A:
            self.edge = min(self.edge, *(float(path.order()[1]) for path in paths))
        self.keep(problem, plan.level, kick, paths)
        if given is not None and len(self.interfaces) == len(given):
            return None

        goal = math.inf if given is None else given[len(self.interfaces)]
        counted = fewest_shots(chains) - fewest_shots(chains) // 4  # as many of each, or short paths would be favoured
        maxima = np.array([chain.reaches[-counted:] for chain in chains]).ravel()
        level = self._next_level(problem, plan, maxima, goal)
        if level == math.inf:
            return None
        following = replace(plan, round=plan.round + 1, kick=kick)
        if level is None or (has_stalled(self.levels) and level != goal):
            self.stalled_rounds += 1
            return Round(following, [BootstrapChain(index, path, path) for index, path in enumerate(paths)])

        share = float(np.mean(maxima >= level))
        assert self.log_flux is not None
        self.log_flux += math.log(share)
        self.log_variance += (1 - share) / max(share * len(chains), 1)
        self.levels.append(level)
        self.stalled_rounds = 0
        if _order_is_vouched_for(problem):  # every chain counts by its successes, so that no route dies out by chance
            parents = [one.path if plan.max_progress(problem, one.path) >= level else one.best for one in chains]
            weights = (maxima >= level).reshape(len(chains), -1).mean(axis=1)
        else:
            parents = [path for path in paths if plan.max_progress(problem, path) >= level]
            if len(parents) < 2:
                parents = [chain.best for chain in chains if plan.max_progress(problem, chain.best) >= level]
            weights = np.ones(len(parents))
        return self.round_at(problem, replace(following, level=level), parents, weights, len(chains))

    def _cap(self, level: float, paths: list[Path]) -> float | None:
        """Return the cap for wire fencing at the newest level, or None if its paths are only to be shot."""
        spacing = level - (self.levels[-2] if len(self.levels) > 1 else self.edge)
        cap = level + max(CAP_STAGES * spacing, least_room(paths, level))
        return cap if cap > level else None

    def keep(self, problem: Problem, level: float, kick: float, paths: list[Path]) -> None:
        """Make a level an interface with these first paths, unless it is one already, or lies between given ones."""
        if (problem.interfaces is None or level in problem.interfaces) and level not in self.interfaces:
            self.interfaces.append(level)
            self.kicks.append(kick)
            self.first_paths = [own[: self.replica_count(problem)] for own in (*self.first_paths, paths)]

    def round_at(self, problem: Problem, plan: BootstrapRound, parents: list[Path], weights: Array, size: int) -> Round:
        """Return the first round at the plan's level, which is the newest."""
        if type(plan) is BootstrapRound:  # wire fencing needs levels of the order parameter, and paths between states
            subpaths = subpaths_for(problem, climbing=True)
            plan = replace(plan, cap=self._cap(plan.level, parents), subpaths=subpaths)
        return self._resampled(problem, plan, parents, weights, size)

    def _resampled(
        self, problem: Problem, plan: BootstrapRound, parents: list[Path], weights: Array, size: int
    ) -> Round:
        """Return a round of `size` chains, which start from parents that are drawn by their weights."""
        plan = replace(plan, shots=self._shots(problem, plan, parents))
        if not self.capacity.compiled:
            plan = replace(plan, pooled=2 * self.capacity.workers > size)
        random = Stream(problem.seed, StreamId.RESAMPLING).at(plan.round)
        picks = random.permutation(systematic_draws(weights, size, random.random()))
        return Round(plan, [BootstrapChain(index, parents[pick], parents[pick]) for index, pick in enumerate(picks)])

    def _shots(self, problem: Problem, plan: BootstrapRound, parents: list[Path]) -> int:
        """Return the moves of each chain in a round: enough to place the next level, and for a solvent to follow.

        Where steps are dear, long paths get fewer, since each gives a solvent more time.
        """
        fenced = type(plan) is BootstrapRound
        most = min(self.shots, _FENCED_SHOTS) if fenced else self.shots
        if self.capacity.compiled:
            return most
        steps = np.mean([path.length for path in parents]) * problem.physics.dynamics.steps_per_frame
        return min(most, max(_FEWEST_SHOTS, math.ceil(_STEPS_A_LEVEL / steps)) * (1 if fenced else 3))

    def _assess_level(self, problem: Problem, plan: BootstrapRound) -> MethodResult:
        level = plan.describe_level(problem)
        return self.progress(
            f"growing paths: at {level}",
            waiting=f"No rate yet, only a rough upper bound: the first paths have grown as far as {level}.",
            stuck=f"No success beyond {level}, so there is only a rough upper bound on the rate. {plan.REMEDY}",
            bound=self.flux_bound,
        )

    def release_paths(self) -> None:
        """Forget the paths and trajectories, once they have been handed on, so that no checkpoint holds them."""
        self.first_paths, self.flux_trajectories = [], []

    def _next_level(self, problem: Problem, plan: BootstrapRound, maxima: Array, goal: float) -> float | None:
        return next_level(maxima, plan.level, goal)


def subpaths_for(problem: Problem, climbing: bool = False) -> int:
    """Return the subpaths of a move of wire fencing. A solvent needs more, most of all while the levels rise."""
    physics = problem.physics
    if physics.torsions:
        return 1
    if physics.solvated:  # the solvent relaxes before all but the first and the last
        return 4 if climbing else 3
    few = physics.solute is None and physics.atoms < LARGE  # a large system's path is dear to write after each move
    return (2 if few else 4) * (2 if climbing else 1)


def _order_is_vouched_for(problem: Problem) -> bool:
    """Return whether the search vouches for the order parameter, and no solvent would lag behind the levels."""
    landscape, physics = problem.landscape, problem.physics
    if landscape is None or landscape.committor is None or physics.system.usesPeriodicBoundaryConditions():
        return False
    return physics.classifier.table is not None or (physics.atoms == 1 and landscape.order_fault is None)
