"""The bootstrap in time: each level is a duration outside the reactant, up to where the paths no longer come back."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._sampling.bootstrap.chains import BootstrapRound
from openmm_rare._sampling.bootstrap.duration import HORIZON, TimeRound
from openmm_rare._sampling.bootstrap.levels import next_level
from openmm_rare._sampling.bootstrap.method import Bootstrap
from openmm_rare._sampling.contract import MethodResult
from openmm_rare._sampling.problem import Problem
from openmm_rare._tags import stored

_PLATEAU = 0.85  # the share that lasts so long where the plateau has begun
_RARE = 0.05  # the share of all excursions that may get to a plateau. An earlier one can be a swing within the basin


@stored("time_tis.bootstrap")
@dataclass(kw_only=True)
class TimeBootstrap(Bootstrap):
    """A bootstrap that raises the least duration of its paths until their survival probability levels off."""

    round_type: ClassVar[type[BootstrapRound]] = TimeRound

    shares: list[float] = field(default_factory=list)  # that got from each level to the next

    def passed_plateau(self) -> str | None:
        """Return a warning if the bootstrap has gone on over a long plateau because too many excursions reach it."""
        for number, level in enumerate(self.levels[:-2]):
            share = math.prod(self.shares[: number + 1])
            if min(self.shares[number + 1 : number + 3]) >= _PLATEAU and share < _PLATEAU:
                return (
                    f"The bootstrap has passed a plateau from {level:.0f} frames on, since {share:.0%} of the "
                    "excursions get there, as they would on a swing within the basin. If it is the product, make the "
                    f"reactant smaller or give durations up to {HORIZON * level:.0f}, and start a new run."
                )
        return None

    def _assess_level(self, problem: Problem, plan: BootstrapRound) -> MethodResult:
        found = super()._assess_level(problem, plan)
        if problem.interfaces is None and (passed := self.passed_plateau()):
            found.warnings[0] = f"{passed} {found.warnings[0]}"
        return found

    def _next_level(self, problem: Problem, plan: BootstrapRound, maxima: Array, goal: float) -> float | None:
        assert isinstance(plan, TimeRound)
        ensemble = plan.ensemble(problem)
        lasting = float(np.mean(maxima >= ensemble.longest))
        if ensemble.longest < HORIZON * ensemble.shortest and goal == math.inf:
            return None  # a plateau can no longer be told within the length cap
        if goal == math.inf and lasting >= _PLATEAU and math.prod(self.shares) <= _RARE:
            return math.inf
        level = next_level(maxima, ensemble.shortest, min(goal, ensemble.longest))
        if level is None:
            return None
        level = float(math.ceil(level))
        self.shares.append(float(np.mean(maxima >= level)))
        return level
