"""A pool of nested sampling. In each cycle it goes once from the starting limit down to the lowest temperature."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from openmm_rare._methods.nested.momenta import EnergyLimitedMomenta
from openmm_rare._paths.context import Outcome
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.tis import TisEnsemble
from openmm_rare._paths.moves.point_move import point_move
from openmm_rare._paths.moves.shoot import shoot
from openmm_rare._paths.path import Path
from openmm_rare._paths.streams import Stream, StreamId
from openmm_rare._sampling.contract import CyclePlan, Replica
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import Table
from openmm_rare._sampling.task import TaskContext
from openmm_rare._tags import stored

# A row for each live point that is removed, from a pool of `live`. `companion` marks the pools of points in A.
LEVELS = Table(
    [("companion", "i1"), ("live", "i4"), ("energy", "f8"), ("frames", "i4"), ("end", "i1"), ("channel", "i1")]
)
# A row for each iteration: the moves that made its new live points
WALKS = Table(
    [
        ("companion", "i1"),
        ("limit", "f8"),
        *((name, "i4") for name in ("shots", "accepted", "stuck", "capped", "not_finite")),
    ]
)

_FIRST_WALK = 5  # times as long as the others
_NEGLIGIBLE = 1e-3  # the share of the coldest partition function that the live points may still hold
_POINT_MOVE_STEPS = 100


@stored("nested.plan")
@dataclass(frozen=True, kw_only=True)
class NestedPlan(CyclePlan):
    """The plan of an epoch of the pools."""

    size: int  # of a pool
    replaced: int  # in an iteration
    shots: int  # for a new live point
    limit: float  # at the start
    beta: float  # the largest that is wanted
    patience: int  # frames. A point whose past stays out of all states for longer is on an orbit of its own


@stored("nested.member")
@dataclass(frozen=True)
class LivePoint:
    """A live point of nested sampling: a transition, or a single frame in a companion pool, with its total energy."""

    path: Path
    energy: float


@stored("nested.pool")
@dataclass
class NestedReplica(Replica[NestedPlan]):
    """A pool of live points: transition paths or, if it is a `companion`, frames in the overall state A."""

    companion: bool
    seed: LivePoint  # at a high energy. Each cycle starts from it
    members: list[LivePoint] = field(default_factory=list)
    iteration: int = 0
    log_volume: float = 0.0
    log_sum: float = -math.inf  # of the coldest partition function

    def advance(self, problem: Problem, plan: NestedPlan, task: TaskContext) -> Routine[None]:
        """Fill the pool, and then replace its highest live points, iteration by iteration.

        An iteration changes nothing until all its walks are done.
        """
        streams = [
            Stream(problem.seed, StreamId.CHAIN, self.companion, self.index, n) for n in range(plan.replaced + 1)
        ]
        while not (self.finished(plan) or task.pause()):
            filling = len(self.members) < plan.size
            ranked = sorted(self.members, key=lambda point: -point.energy)
            if not filling and self.log_volume - plan.beta * ranked[-1].energy < self.log_sum + math.log(_NEGLIGIBLE):
                self._finish(ranked, problem, plan, task)
                continue
            leaving, staying = ([], ranked) if filling else (ranked[: plan.replaced], ranked[plan.replaced :])
            count = min(plan.replaced, plan.size - len(staying))
            picks = streams[-1].at(self.cycle, self.iteration).integers(len(staying) or 1, size=count).tolist()
            starts = [(self.members or [self.seed])[-1]] * count if filling else [staying[pick] for pick in picks]
            limit, shots = (plan.limit, _FIRST_WALK * plan.shots) if filling else (leaving[-1].energy, plan.shots)
            walks = [
                _Walk(start, _kick_size(staying or starts, None if filling else limit, problem)) for start in starts
            ]
            yield [
                walk.run(self, limit, shots, plan.patience, problem, task, stream.at(self.cycle, self.iteration))
                for walk, stream in zip(walks, streams, strict=False)
            ]
            self._remove(leaving, plan.size, problem, plan, task)
            self.members, self.iteration = staying + [walk.point for walk in walks], self.iteration + 1
            self._record_walks(walks, limit, plan, task)

    def _remove(
        self, leaving: list[LivePoint], live: int, problem: Problem, plan: NestedPlan, task: TaskContext
    ) -> None:
        """Record the live points that leave, and shrink the volume of path space for each.

        Taking several at once is taking them one by one from a pool that is not refilled in between.
        """
        for gone, point in enumerate(leaving):
            path, shell = point.path, self.log_volume + math.log(-math.expm1(-1 / (live - gone)))
            self.log_sum = float(np.logaddexp(self.log_sum, shell - plan.beta * point.energy))
            self.log_volume -= 1 / (live - gone)
            task.record(
                "levels",
                self.key(plan),
                companion=self.companion,
                live=live - gone,
                energy=point.energy,
                frames=path.length,
                end=path.end,
                channel=0 if self.companion else problem.channels.of(path),
            )

    def _finish(self, ranked: list[LivePoint], problem: Problem, plan: NestedPlan, task: TaskContext) -> None:
        """End the cycle: remove all live points, and empty the pool for the next."""
        self._remove(ranked, len(ranked), problem, plan, task)
        if not self.companion:
            task.keep(self.cycle, self.index, ranked[len(ranked) // 2].path)
        self.cycle, self.members, self.iteration = self.cycle + 1, [], 0
        self.log_volume, self.log_sum = 0.0, -math.inf

    def _record_walks(self, walks: list["_Walk"], limit: float, plan: NestedPlan, task: TaskContext) -> None:
        outcomes = np.sum([walk.outcomes for walk in walks], axis=0)
        task.record(
            "walks",
            self.key(plan),
            sum(walk.frames for walk in walks) * task.steps_per_frame,
            companion=self.companion,
            limit=limit,
            shots=outcomes.sum(),
            accepted=outcomes[Outcome.ACCEPTED],
            stuck=sum(not walk.outcomes[Outcome.ACCEPTED] for walk in walks),
            capped=outcomes[Outcome.CAPPED],
            not_finite=outcomes[Outcome.NOT_FINITE],
        )


def _kick_size(points: list[LivePoint], limit: float | None, problem: Problem) -> float:
    """Return a kick that changes the energy by about twice the points' distance from the limit.

    With no limit, return a thermal one.
    """
    masses = problem.physics.masses
    speeds = (point.path.snapshot(point.path.length // 3).velocities for point in points)
    thermal = math.sqrt(np.mean([masses * velocities**2 for velocities in speeds]))
    gap = 0.0 if limit is None else limit - float(np.mean([point.energy for point in points]))
    return min(2 * gap / thermal, 2 * thermal) if gap > 0 else thermal


class _Walk:
    """A Monte Carlo walk under an energy limit, from a copy of one live point to a new one."""

    def __init__(self, point: LivePoint, kick: float) -> None:
        self._kick = kick
        self.point, self.frames, self.outcomes = point, 0, [0] * len(Outcome)

    def run(
        self,
        pool: NestedReplica,
        limit: float,
        shots: int,
        patience: int,
        problem: Problem,
        task: TaskContext,
        random: np.random.Generator,
    ) -> Routine[None]:
        momenta = task.context.momenta.as_kind(EnergyLimitedMomenta)
        momenta.limit = limit
        context = replace(task.context, momenta=momenta)
        ensemble = TisEnsemble(task.context.classifier, math.inf, problem.max_frames)
        farthest = math.ceil(_POINT_MOVE_STEPS / problem.physics.dynamics.steps_per_frame)
        scales = np.exp(random.uniform(-2.3, 0.7, shots))  # small kicks get through, and large ones get far
        for scale in scales.tolist():
            path, size = self.point.path, scale * self._kick
            if pool.companion:
                trial = yield from point_move(path, size, farthest, patience, context, random)
            else:
                trial = yield from shoot(path, ensemble, context, random, size)
            energy = momenta.last_energy if trial.outcome is Outcome.ACCEPTED else self.point.energy
            self.point, self.frames = LivePoint(trial.path or path, energy), self.frames + trial.frames
            self.outcomes[trial.outcome] += 1
