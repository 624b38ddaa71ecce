"""The walkers that grow the first paths: scouts run plain dynamics, and climbers shoot at one level."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from openmm_rare._methods.tis.records import Move
from openmm_rare._methods.tis.replica import Owner
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensemble import EDGE, Ensemble
from openmm_rare._paths.excursions import crossing_excursions
from openmm_rare._paths.moves.shoot import shoot
from openmm_rare._paths.path import Path
from openmm_rare._paths.streams import Stream
from openmm_rare._paths.toolkit import Toolkit, Trial
from openmm_rare._sampling.contract import Bench, Phase, Problem
from openmm_rare._sampling.flux import Wanderer
from openmm_rare._tags import stored

# By each climber in a round. With far fewer, a solvent lags behind the climb and short runs come out too low.
SHOTS = 48


@stored("bootstrap.initial_md_round")
@dataclass(frozen=True)
class Survey:
    """A round of plain dynamics."""

    round: int
    frames: int


@stored("bootstrap.initial_md_run")
@dataclass
class Scout:
    """Counts the excursions out of the reactant, and keeps one of them, each with the same chance."""

    index: int
    wanderer: Wanderer = field(default_factory=Wanderer)
    frames: int = 0
    excursions: int = 0
    sample: Path | None = None

    def finished(self, plan: Survey) -> bool:
        return self.wanderer.frames >= plan.frames

    def advance(self, problem: Problem, plan: Survey, bench: Bench) -> Routine[None]:
        stream = Stream(problem.seed, Owner.SCOUT, self.index)
        place = (Phase.PREPARATION, plan.round, self.index)
        while not (self.finished(plan) or bench.pause()):
            leg = yield from self.wanderer.leg(problem, bench, stream, place, plan.frames, EDGE, transfers=2.0)
            self.frames += leg.frames
            random = stream.at(self.wanderer.legs, 1)
            for stretch in leg.stretches:
                found = crossing_excursions(stretch, bench.kit.gauge, EDGE)
                self.excursions += len(found)
                if (pick := int(random.random() * self.excursions)) < len(found):
                    self.sample = stretch.cut(int(found[pick, 0]), int(found[pick, 1]) + 1)


@stored("bootstrap.round")
@dataclass(frozen=True)
class Pitch:
    """A round of shooting in the ensemble of one level."""

    REMEDY: ClassVar[str] = (
        "Check that the order parameter rises all the way to the product in small steps, and that the energy allows "
        "the transition."
    )

    round: int
    level: float
    kick: float
    shots: int = SHOTS

    def reach(self, problem: Problem, path: Path) -> float:
        return math.inf if problem.physics.gauge.is_product(path.end) else path.peak

    def move(self, problem: Problem, path: Path, kit: Toolkit, random: np.random.Generator) -> Routine[Trial]:
        return shoot(path, Ensemble(kit.gauge, self.level, problem.max_frames), self.kick, kit, random)

    def height(self, problem: Problem) -> str:
        return f"the edge of {problem.physics.gauge.states[0]}" if self.level == EDGE else f"order {self.level:.6g}"


@stored("bootstrap.chain")
@dataclass
class Climber:
    index: int
    path: Path
    best: Path  # the one that got furthest
    reaches: list[float] = field(default_factory=list)  # after each shot
    accepted: int = 0

    def finished(self, plan: Pitch) -> bool:
        return len(self.reaches) >= plan.shots

    def advance(self, problem: Problem, plan: Pitch, bench: Bench) -> Routine[None]:
        steps_per_frame = problem.physics.dynamics.steps_per_frame
        stream = Stream(problem.seed, Owner.CLIMBER, self.index)
        while not (self.finished(plan) or bench.pause()):
            trial = yield from plan.move(problem, self.path, bench.kit, stream.at(plan.round, len(self.reaches)))
            if trial.path is not None:
                self.path, self.accepted = trial.path, self.accepted + 1
                self.best = max(self.best, self.path, key=lambda path: plan.reach(problem, path))
            self.reaches.append(plan.reach(problem, self.path))
            place = (Phase.PREPARATION, plan.round, self.index, trial.frames * steps_per_frame)
            facts = (self.path.length, self.path.peak, self.path.end)
            bench.record("moves", (*place, -1, Move.SHOOT, trial.outcome, *facts))
