"""A pool of nested sampling. In each cycle it goes once from the starting limit down to the lowest temperature."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from openmm_rare._methods.tis.replica import Owner
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensemble import Ensemble
from openmm_rare._paths.limited import Limited
from openmm_rare._paths.moves.fly import fly
from openmm_rare._paths.moves.shoot import shoot
from openmm_rare._paths.path import Path
from openmm_rare._paths.streams import Stream
from openmm_rare._paths.toolkit import Outcome
from openmm_rare._sampling.contract import Bench, Phase, Problem, Table
from openmm_rare._tags import stored

# A row for each member that is removed, from a pool of `live` members. `companion` marks the pools of points in A.
LEVELS = Table(
    [("companion", "i1"), ("live", "i4"), ("energy", "f8"), ("frames", "i4"), ("end", "i1"), ("channel", "i1")]
)
# A row for each iteration: the moves that made its new members
WALKS = Table(
    [
        ("companion", "i1"),
        ("limit", "f8"),
        *((name, "i4") for name in ("shots", "accepted", "stuck", "capped", "not_finite")),
    ]
)

_FIRST_WALK = 5  # times as long as the others
_NEGLIGIBLE = 1e-3  # the share of the coldest partition function that the live members may still hold
_FLIGHT_STEPS = 100


@stored("nested.plan")
@dataclass(frozen=True)
class Descent:
    cycles: int  # at which the epoch ends
    pools: int  # of each kind. Nothing reads it, but checkpoints hold it
    size: int  # of a pool
    replaced: int  # in an iteration
    shots: int  # for a new member
    limit: float  # at the start
    beta: float  # the largest that is wanted
    patience: int  # frames. A point whose past stays out of all states for longer is on an orbit of its own


@stored("nested.member")
@dataclass(frozen=True)
class Member:
    path: Path
    energy: float


@stored("nested.pool")
@dataclass
class Pool:
    index: int
    companion: bool
    seed: Member  # at a high energy. Each cycle starts from it
    cycle: int = 0
    members: list[Member] = field(default_factory=list)
    iteration: int = 0
    log_volume: float = 0.0
    log_sum: float = -math.inf  # of the coldest partition function

    def finished(self, plan: Descent) -> bool:
        return self.cycle >= plan.cycles

    def advance(self, problem: Problem, plan: Descent, bench: Bench) -> Routine[None]:
        """An iteration changes nothing until all its walks are done."""
        streams = [Stream(problem.seed, Owner.CHAIN, self.companion, self.index, n) for n in range(plan.replaced + 1)]
        while not (self.finished(plan) or bench.pause()):
            filling = len(self.members) < plan.size
            ranked = sorted(self.members, key=lambda member: -member.energy)
            if not filling and self.log_volume - plan.beta * ranked[-1].energy < self.log_sum + math.log(_NEGLIGIBLE):
                self._finish(ranked, problem, plan, bench)
                continue
            leaving, staying = ([], ranked) if filling else (ranked[: plan.replaced], ranked[plan.replaced :])
            count = min(plan.replaced, plan.size - len(staying))
            picks = streams[-1].at(self.cycle, self.iteration).integers(len(staying) or 1, size=count).tolist()
            starts = [(self.members or [self.seed])[-1]] * count if filling else [staying[pick] for pick in picks]
            limit, shots = (plan.limit, _FIRST_WALK * plan.shots) if filling else (leaving[-1].energy, plan.shots)
            walks = [_Walk(start, _kick(staying or starts, None if filling else limit, problem)) for start in starts]
            yield [
                walk.run(self, limit, shots, plan.patience, problem, bench, stream.at(self.cycle, self.iteration))
                for walk, stream in zip(walks, streams, strict=False)
            ]
            self._remove(leaving, plan.size, problem, plan, bench)
            self.members, self.iteration = staying + [walk.member for walk in walks], self.iteration + 1
            self._note(walks, limit, problem, bench)

    def _remove(self, leaving: list[Member], live: int, problem: Problem, plan: Descent, bench: Bench) -> None:
        """Taking several at once is taking them one by one from a pool that is not refilled in between."""
        for gone, member in enumerate(leaving):
            path, shell = member.path, self.log_volume + math.log(-math.expm1(-1 / (live - gone)))
            self.log_sum = float(np.logaddexp(self.log_sum, shell - plan.beta * member.energy))
            self.log_volume -= 1 / (live - gone)
            facts = (
                live - gone,
                member.energy,
                path.length,
                path.end,
                0 if self.companion else problem.channels.of(path),
            )
            bench.record("levels", (Phase.PRODUCTION, self.cycle, self.index, 0, self.companion, *facts))

    def _finish(self, ranked: list[Member], problem: Problem, plan: Descent, bench: Bench) -> None:
        self._remove(ranked, len(ranked), problem, plan, bench)
        if not self.companion:
            bench.keep(self.cycle, self.index, ranked[len(ranked) // 2].path)
        self.cycle, self.members, self.iteration = self.cycle + 1, [], 0
        self.log_volume, self.log_sum = 0.0, -math.inf

    def _note(self, walks: list["_Walk"], limit: float, problem: Problem, bench: Bench) -> None:
        outcomes = np.sum([walk.outcomes for walk in walks], axis=0)
        accepted, stuck = outcomes[Outcome.ACCEPTED], sum(not walk.outcomes[Outcome.ACCEPTED] for walk in walks)
        steps = sum(walk.frames for walk in walks) * problem.physics.dynamics.steps_per_frame
        counts = (outcomes.sum(), accepted, stuck, outcomes[Outcome.CAPPED], outcomes[Outcome.NOT_FINITE])
        bench.record("walks", (Phase.PRODUCTION, self.cycle, self.index, steps, self.companion, limit, *counts))


def _kick(members: list[Member], limit: float | None, problem: Problem) -> float:
    """One that changes the energy by about twice the members' distance from the limit. With no limit, a thermal one."""
    masses = problem.physics.masses
    speeds = (member.path.snapshot(member.path.length // 3).velocities for member in members)
    thermal = math.sqrt(np.mean([masses * velocities**2 for velocities in speeds]))
    gap = 0.0 if limit is None else limit - float(np.mean([member.energy for member in members]))
    return min(2 * gap / thermal, 2 * thermal) if gap > 0 else thermal


class _Walk:
    """From a copy of one member to a new one."""

    def __init__(self, member: Member, kick: float) -> None:
        self._kick = kick
        self.member, self.frames, self.outcomes = member, 0, [0] * len(Outcome)

    def run(
        self,
        pool: Pool,
        limit: float,
        shots: int,
        patience: int,
        problem: Problem,
        bench: Bench,
        random: np.random.Generator,
    ) -> Routine[None]:
        momenta = bench.kit.momenta.as_kind(Limited)
        momenta.limit = limit
        kit, ensemble = replace(bench.kit, momenta=momenta), Ensemble(bench.kit.gauge, math.inf, problem.max_frames)
        farthest = math.ceil(_FLIGHT_STEPS / problem.physics.dynamics.steps_per_frame)
        for scale in np.exp(
            random.uniform(-2.3, 0.7, shots)
        ).tolist():  # small kicks get through, and large ones get far
            path, size = self.member.path, scale * self._kick
            if pool.companion:
                trial = yield from fly(path, size, farthest, patience, kit, random)
            else:
                trial = yield from shoot(path, ensemble, size, kit, random)
            energy = momenta.last_energy if trial.outcome is Outcome.ACCEPTED else self.member.energy
            self.member, self.frames = Member(trial.path or path, energy), self.frames + trial.frames
            self.outcomes[trial.outcome] += 1
