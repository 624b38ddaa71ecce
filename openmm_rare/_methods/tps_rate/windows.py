"""The climb to the umbrella windows. A window holds the paths of one length whose last frame is beyond its level."""

from dataclasses import dataclass

import numpy as np

from openmm_rare._methods.tis.climbers import Pitch
from openmm_rare._methods.tis.records import Move
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.fixed import Fixed
from openmm_rare._paths.moves.shift import shift
from openmm_rare._paths.moves.shoot_fixed import shoot_fixed
from openmm_rare._paths.path import Path
from openmm_rare._paths.toolkit import Toolkit, Trial
from openmm_rare._sampling.contract import Problem
from openmm_rare._tags import stored

_SHOOT_CHANCE, _DIFFUSE_CHANCE = 0.4, 0.1


def fixed_move(
    path: Path, ensemble: Fixed, kick: float, noisy: bool, kit: Toolkit, random: np.random.Generator
) -> tuple[Move, Routine[Trial]]:
    """A shot, a shift, or a shift by one frame. The shifts come in all sizes, so they need no tuning.

    Without noise a shift only slides along one trajectory. With noise a long one renews the path, and pays.
    """
    kind, size = random.random(2).tolist()
    if path.length < ensemble.length:
        return Move.SHIFT, ensemble.grown(path, 0, [kind, size])
    if kind < _SHOOT_CHANCE:
        return Move.SHOOT, shoot_fixed(path, ensemble, kick, kit, random)
    if kind < _SHOOT_CHANCE + _DIFFUSE_CHANCE:
        return Move.DIFFUSE, shift(path, ensemble, 1, random)
    farthest = ensemble.length - 1 if noisy else max(1, int(ensemble.length * 0.5 * 10 ** (-1.5 * size)))
    return Move.SHIFT, shift(path, ensemble, farthest, random)


@stored("tps_rate.bootstrap_round")
@dataclass(frozen=True)
class WindowPitch(Pitch):
    length: int = 2

    def _ensemble(self, problem: Problem) -> Fixed:
        return Fixed(problem.physics.gauge, self.length, self.level)

    def reach(self, problem: Problem, path: Path) -> float:
        return self._ensemble(problem).reach(path)

    def move(self, problem: Problem, path: Path, kit: Toolkit, random: np.random.Generator) -> Routine[Trial]:
        noisy = problem.physics.dynamics.kind != "nve"
        return fixed_move(path, self._ensemble(problem), self.kick, noisy, kit, random)[1]
