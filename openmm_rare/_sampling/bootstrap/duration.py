"""Levels that are durations outside the reactant, and the bootstrap that needs no order parameter.

Paths are made to last ever longer, until some reach a product.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._paths.context import MoveContext, Outcome, Trial
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.duration import DurationEnsemble
from openmm_rare._paths.ensembles.fixed_length import is_direct, transition_in
from openmm_rare._paths.moves.shoot import shoot
from openmm_rare._paths.path import Path
from openmm_rare._sampling.bootstrap.chains import BootstrapRound
from openmm_rare._sampling.bootstrap.levels import next_level
from openmm_rare._sampling.bootstrap.method import Bootstrap
from openmm_rare._sampling.problem import Problem
from openmm_rare._tags import stored

HORIZON = 4  # a path is followed for this many times its level
_ENOUGH = 0.1  # the share of reactive paths at which the bootstrap is complete


@stored("time_tis.bootstrap_round")
@dataclass(frozen=True)
class TimeRound(BootstrapRound):
    """A round whose level is a number of frames outside the reactant."""

    REMEDY: ClassVar[str] = (
        "Check that the energy allows an escape, and that what the paths escape to holds them for long."
    )

    def ensemble(self, problem: Problem) -> DurationEnsemble:
        """Return the level's ensemble, whose paths are followed for about `HORIZON` times the level."""
        shortest = int(max(self.level, 1))
        return DurationEnsemble(shortest, max(shortest + 1, min(max(HORIZON * shortest, 32), problem.max_frames - 1)))

    def max_progress(self, problem: Problem, path: Path) -> float:
        return min(DurationEnsemble.max_progress(path), self.ensemble(problem).longest)

    def move(
        self, problem: Problem, ensemble: Any, path: Path, context: MoveContext, random: np.random.Generator
    ) -> Routine[Trial]:
        """Shoot, unless the path comes from the level below and has first to be continued to this one's length."""
        fitted = yield from ensemble.refit(path, random.random())
        if fitted.path is None or fitted.frames:
            return fitted
        trial = yield from shoot(fitted.path, ensemble, context, random, self.kick)
        if trial.path or fitted.path.length == path.length:
            return trial
        return Trial(Outcome.ACCEPTED, trial.frames, fitted.path)

    def describe_level(self, problem: Problem) -> str:
        return f"{self.ensemble(problem).shortest} frame(s) outside {problem.physics.classifier.states[0]}"


@stored("duration_bootstrap.round")
@dataclass(frozen=True)
class DurationRound(TimeRound):
    """A `TimeRound` in which a path that holds a direct transition is beyond every level."""

    REMEDY: ClassVar[str] = (
        "Paths may be trapped in a basin that is no state. Give sampling.order, a variable that rises toward the "
        "product, or give a first path."
    )

    def max_progress(self, problem: Problem, path: Path) -> float:
        found = transition_in(path, problem.physics.classifier)
        return math.inf if found is not None and is_direct(found) else super().max_progress(problem, path)


@stored("duration_bootstrap.state")
@dataclass(kw_only=True)
class DurationBootstrap(Bootstrap):
    """The bootstrap without an order parameter, whose levels are durations outside the reactant."""

    round_type: ClassVar[type[BootstrapRound]] = DurationRound

    def _next_level(self, problem: Problem, plan: BootstrapRound, maxima: Array, goal: float) -> float | None:
        assert isinstance(plan, DurationRound)
        ensemble, reactive = plan.ensemble(problem), maxima == math.inf
        stuck = ensemble.longest <= ensemble.shortest + 1
        if reactive.mean() >= _ENOUGH or (reactive.any() and (stuck or np.mean(maxima >= ensemble.longest) > 0.5)):
            return math.inf
        level = None if stuck else next_level(maxima, ensemble.shortest, ensemble.longest)
        return level and float(math.ceil(level))
