"""The ascent in time: each level is a duration outside the reactant, up to where the paths no longer come back."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from openmm_rare._methods.levels import next_level
from openmm_rare._methods.tis.ascent import Ascent
from openmm_rare._methods.tis.climbers import Pitch
from openmm_rare._model.arrays import Array
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.lasting import Lasting
from openmm_rare._paths.moves.shoot_in_time import shoot_in_time
from openmm_rare._paths.path import Path
from openmm_rare._paths.toolkit import Outcome, Toolkit, Trial
from openmm_rare._sampling.contract import Problem
from openmm_rare._tags import stored

_HORIZON = 4  # times its level, a path is followed
_PLATEAU = 0.85  # the share that lasts so long where the plateau has begun
_RARE = 0.05  # the share of all excursions that may get to a plateau. An earlier one can be a swing within the basin


@stored("time_tis.bootstrap_round")
@dataclass(frozen=True)
class TimePitch(Pitch):
    REMEDY: ClassVar[str] = (
        "Check that the energy allows an escape, and that what the paths escape to holds them for long."
    )

    def ensemble(self, problem: Problem) -> Lasting:
        shortest = int(max(self.level, 1))
        return Lasting(shortest, max(shortest + 1, min(max(_HORIZON * shortest, 32), problem.max_frames - 1)))

    def reach(self, problem: Problem, path: Path) -> float:
        return min(Lasting.reach(path), self.ensemble(problem).longest)

    def move(self, problem: Problem, path: Path, kit: Toolkit, random: np.random.Generator) -> Routine[Trial]:
        """A path from the level below has first to be followed to this level's horizon."""
        ensemble = self.ensemble(problem)
        fitted = yield from ensemble.refit(path, random.random())
        if fitted.path is None or fitted.frames:
            return fitted
        trial = yield from shoot_in_time(fitted.path, ensemble, self.kick, kit, random)
        return (
            trial
            if trial.path or fitted.path.length == path.length
            else Trial(Outcome.ACCEPTED, trial.frames, fitted.path)
        )

    def height(self, problem: Problem) -> str:
        return f"{self.ensemble(problem).shortest} frame(s) outside {problem.physics.gauge.states[0]}"


@stored("time_tis.bootstrap")
@dataclass
class TimeAscent(Ascent):
    pitch_type: ClassVar[type[Pitch]] = TimePitch

    shares: list[float] = field(default_factory=list)  # that got from each level to the next

    def passed_plateau(self) -> str | None:
        """A warning, if the climb has gone on over a long plateau because too many excursions get to it."""
        for number, level in enumerate(self.levels[:-2]):
            if min(self.shares[number + 1 : number + 3]) >= _PLATEAU > (share := math.prod(self.shares[: number + 1])):
                return (
                    f"The climb has passed a plateau from {level:.0f} frames on, since {share:.0%} of the excursions "
                    "get there, as they would on a swing within the basin. If it is the product, make the reactant "
                    f"smaller or give durations up to {_HORIZON * level:.0f}, and start a new run."
                )
        return None

    def _next_level(self, problem: Problem, pitch: Pitch, reaches: Array, goal: float) -> float | None:
        assert isinstance(pitch, TimePitch)
        ensemble = pitch.ensemble(problem)
        lasting = float(np.mean(reaches >= ensemble.longest))
        if ensemble.longest < _HORIZON * ensemble.shortest and goal == math.inf:
            return None  # a plateau can no longer be told within the length cap
        if goal == math.inf and lasting >= _PLATEAU and math.prod(self.shares) <= _RARE:
            return math.inf
        level = next_level(reaches, ensemble.shortest, min(goal, ensemble.longest))
        if level is None:
            return None
        level = float(math.ceil(level))
        self.shares.append(float(np.mean(reaches >= level)))
        return level
