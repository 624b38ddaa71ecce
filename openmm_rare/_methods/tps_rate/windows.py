"""Moves and bootstrap for the umbrella windows. Each holds the paths of one length that end beyond its level."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from openmm_rare._paths.context import MoveContext, Trial
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.fixed_length import FixedLengthEnsemble
from openmm_rare._paths.moves.shift import shift
from openmm_rare._paths.moves.shoot import shoot
from openmm_rare._paths.path import Path
from openmm_rare._sampling.bootstrap.chains import BootstrapRound
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import MoveCode
from openmm_rare._tags import stored

_SHOOT_CHANCE, _DIFFUSE_CHANCE = 0.4, 0.1


def fixed_move(
    path: Path,
    ensemble: FixedLengthEnsemble,
    kick: float,
    noisy: bool,
    context: MoveContext,
    random: np.random.Generator,
) -> tuple[MoveCode, Routine[Trial]]:
    """Choose a shot, a shift, or a shift by one frame. Return its kind and its routine.

    A path that is too short is padded instead. The shifts come in all sizes, so they need no tuning.
    Without noise a shift only slides along one trajectory. With noise a long one renews the path, and pays.
    """
    kind, size = random.random(2).tolist()
    if path.length < ensemble.length:
        return MoveCode.SHIFT, ensemble.padded(path, 0, [kind, size])
    if kind < _SHOOT_CHANCE:
        return MoveCode.SHOOT, shoot(path, ensemble, context, random, kick)
    if kind < _SHOOT_CHANCE + _DIFFUSE_CHANCE:
        return MoveCode.DIFFUSE, shift(path, ensemble, 1, random)
    farthest = ensemble.length - 1 if noisy else max(1, int(ensemble.length * 0.5 * 10 ** (-1.5 * size)))
    return MoveCode.SHIFT, shift(path, ensemble, farthest, random)


@stored("tps_rate.bootstrap_round")
@dataclass(frozen=True)
class WindowRound(BootstrapRound):
    """A round of the bootstrap in one window, for paths of `length` frames."""

    length: int = 2

    def ensemble(self, problem: Problem) -> FixedLengthEnsemble:
        return FixedLengthEnsemble(problem.physics.classifier, self.length, self.level)

    def max_progress(self, problem: Problem, path: Path) -> float:
        return self.ensemble(problem).max_progress(path)

    def move(
        self, problem: Problem, ensemble: Any, path: Path, context: MoveContext, random: np.random.Generator
    ) -> Routine[Trial]:
        noisy = problem.physics.dynamics.kind != "nve"
        return fixed_move(path, ensemble, self.kick, noisy, context, random)[1]
