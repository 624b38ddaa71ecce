"""The walkers that grow the first paths: scouts run plain dynamics, and climbers shoot at one level."""

from dataclasses import dataclass, field

from openmm_rare._methods.base import Bench, Phase, Problem
from openmm_rare._methods.roaming import Wanderer
from openmm_rare._methods.tis.records import Move
from openmm_rare._methods.tis.replica import Owner
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensemble import EDGE, Ensemble, reach
from openmm_rare._paths.excursions import crossing_excursions
from openmm_rare._paths.moves.shoot import shoot
from openmm_rare._paths.path import Path
from openmm_rare._paths.streams import Stream

# By each climber in a round. With far fewer, a solvent lags behind the climb and short runs come out too low.
SHOTS = 48


@dataclass(frozen=True)
class Survey:
    """A round of plain dynamics."""

    round: int
    frames: int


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
            leg = yield from self.wanderer.leg(problem, bench, stream, place, plan.frames, EDGE)
            self.frames += leg.frames
            random = stream.at(self.wanderer.legs, 1)
            for stretch in leg.stretches:
                found = crossing_excursions(stretch, bench.kit.gauge, EDGE)
                self.excursions += len(found)
                if (pick := int(random.random() * self.excursions)) < len(found):
                    self.sample = stretch.cut(int(found[pick, 0]), int(found[pick, 1]) + 1)


@dataclass(frozen=True)
class Pitch:
    """A round of shooting in the ensemble of one level."""

    round: int
    level: float
    kick: float


@dataclass
class Climber:
    index: int
    path: Path
    best: Path  # the one that got furthest
    reaches: list[float] = field(default_factory=list)  # after each shot
    accepted: int = 0

    def finished(self, plan: Pitch) -> bool:
        return len(self.reaches) >= SHOTS

    def advance(self, problem: Problem, plan: Pitch, bench: Bench) -> Routine[None]:
        gauge, steps_per_frame = bench.kit.gauge, problem.physics.dynamics.steps_per_frame
        ensemble = Ensemble(gauge, plan.level, problem.max_frames)
        stream = Stream(problem.seed, Owner.CLIMBER, self.index)
        while not (self.finished(plan) or bench.pause()):
            trial = yield from shoot(
                self.path, ensemble, plan.kick, bench.kit, stream.at(plan.round, len(self.reaches))
            )
            if trial.path is not None:
                self.path, self.accepted = trial.path, self.accepted + 1
                self.best = max(self.best, self.path, key=lambda path: reach(path, gauge))
            self.reaches.append(reach(self.path, gauge))
            place = (Phase.PREPARATION, plan.round, self.index, trial.frames * steps_per_frame)
            facts = (self.path.length, self.path.peak, self.path.end)
            bench.record("moves", (*place, -1, Move.SHOOT, trial.outcome, *facts))
