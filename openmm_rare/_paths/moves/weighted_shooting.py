"""Two-way shooting from points that are picked by a rule of the user's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._errors import InputError
from openmm_rare._paths.context import MoveContext, Outcome, Trial
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.base import PathEnsemble
from openmm_rare._paths.moves.shoot import shoot_from
from openmm_rare._paths.path import Path


@dataclass(frozen=True)
class WeightedShooting:
    """A shooting move that picks frame i with probability w_i / W, where `rule(path)` returns a w for every frame.

    W is the sum over the ensemble's shooting points. A new path that belongs is accepted with probability
    min(1, (w_new / W_new) / (w_old / W_old)): Peters and Trout, J. Chem. Phys. 125, 054108 (2006), and Jung, Okazaki
    and Hummer, J. Chem. Phys. 147, 152716 (2017). Every path of the ensemble must have some weight.
    """

    rule: Callable[[Path], Any]

    def __call__(
        self, path: Path, ensemble: PathEnsemble, context: MoveContext, random: np.random.Generator
    ) -> Routine[Trial]:
        old_chances = self._chances(path, ensemble)
        frame = int(random.choice(path.length, p=old_chances))
        if (point := context.kick(path.snapshot(frame), random)) is None:
            return Trial(Outcome.BAD_KICK)
        trial = yield from shoot_from(point, frame, ensemble, context, random)
        if trial.path is None:
            return trial
        if random.random() * old_chances[frame] < self._chances(trial.path, ensemble)[trial.shooting_frame]:
            return trial
        return Trial(Outcome.WEIGHT, trial.frames)

    def _chances(self, path: Path, ensemble: PathEnsemble) -> Array:
        """Return each frame's chance of being picked."""
        given = np.asarray(self.rule(path), dtype=float)
        if given.shape != (path.length,) or not np.isfinite(given).all() or (given < 0).any():
            raise InputError(f"a rule for shooting points must return {path.length} finite weights, none negative.")
        points, weights = ensemble.shooting_points(path), np.zeros(path.length)
        weights[points] = given[points]
        if not weights.any():
            raise InputError(
                f"the rule for shooting points gives no weight to a path that reaches order {path.lambda_max:.4g}, "
                "so shooting could never make that path. Add a small weight to every frame."
            )
        return weights / weights.sum()
