"""The ascent with no order parameter: paths are made to last ever longer, until some reach a product."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from openmm_rare._methods.levels import next_level
from openmm_rare._methods.time_tis.ascent import TimePitch
from openmm_rare._methods.tis.ascent import Ascent
from openmm_rare._methods.tis.climbers import Pitch
from openmm_rare._model.arrays import Array
from openmm_rare._paths.fixed import is_direct, transition_in
from openmm_rare._paths.path import Path
from openmm_rare._sampling.contract import Problem
from openmm_rare._tags import stored

_ENOUGH = 0.1  # of the paths are reactive


@stored("duration_bootstrap.round")
@dataclass(frozen=True)
class BlindPitch(TimePitch):
    REMEDY: ClassVar[str] = (
        "Paths may be trapped in a basin that is no state. Give sampling.order, a variable that rises toward the "
        "product, or give a first path."
    )

    def reach(self, problem: Problem, path: Path) -> float:
        found = transition_in(path, problem.physics.gauge)
        return math.inf if found is not None and is_direct(found) else super().reach(problem, path)


@stored("duration_bootstrap.state")
@dataclass
class BlindAscent(Ascent):
    pitch_type: ClassVar[type[Pitch]] = BlindPitch

    def _next_level(self, problem: Problem, pitch: Pitch, reaches: Array, goal: float) -> float | None:
        assert isinstance(pitch, BlindPitch)
        ensemble, reactive = pitch.ensemble(problem), reaches == math.inf
        stuck = ensemble.longest <= ensemble.shortest + 1
        if reactive.mean() >= _ENOUGH or (reactive.any() and (stuck or np.mean(reaches >= ensemble.longest) > 0.5)):
            return math.inf
        level = None if stuck else next_level(reaches, ensemble.shortest, ensemble.longest)
        return level and float(math.ceil(level))
