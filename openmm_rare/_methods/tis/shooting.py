"""Which move makes the new paths, and with what parameters in each ensemble."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from openmm_rare._methods.tis.records import Move
from openmm_rare._methods.tis.settings import BiasSettings
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensemble import PathEnsemble
from openmm_rare._paths.moves.cbmc import Bias, shoot_cbmc
from openmm_rare._paths.moves.jets import shoot_jets
from openmm_rare._paths.moves.one_way import shoot_one_way
from openmm_rare._paths.moves.shoot import shoot
from openmm_rare._paths.path import Path
from openmm_rare._paths.toolkit import Toolkit, Trial
from openmm_rare._tags import stored

MOVE_NAMED = {"shoot": Move.SHOOT, "one-way": Move.ONE_WAY, "cbmc": Move.CBMC, "jets": Move.JETS}
_SEGMENTS_IN_A_PATH = 10


@stored("tis.shooting")
@dataclass(frozen=True)
class Shooting:
    move: Move = Move.SHOOT
    biases: tuple[Bias, ...] = ()  # for each ensemble, if the move takes one

    @classmethod
    def suited(cls, name: str, settings: BiasSettings, seeds: Sequence[Sequence[Path]]) -> "Shooting":
        move = MOVE_NAMED.get(name, Move.SHOOT)
        return cls(move, tuple(_bias(settings, paths) for paths in seeds) if move in (Move.CBMC, Move.JETS) else ())

    def start(
        self, number: int, path: Path, ensemble: PathEnsemble, kick: float, kit: Toolkit, random: np.random.Generator
    ) -> Routine[Trial]:
        if self.move is Move.SHOOT:
            return shoot(path, ensemble, kick, kit, random)
        if self.move is Move.ONE_WAY:
            return shoot_one_way(path, ensemble, random)
        biased = shoot_cbmc if self.move is Move.CBMC else shoot_jets
        return biased(path, ensemble, kick, self.biases[number], kit, random)


def _bias(settings: BiasSettings, paths: Sequence[Path]) -> Bias:
    """By default a typical gain over a trial segment changes its weight by a factor of e."""
    frames = settings.cbmc_frames or max(1, round(np.mean([path.length for path in paths]) / _SEGMENTS_IN_A_PATH))
    if settings.cbmc_bias is not None:
        return Bias(settings.cbmc_trials, frames, settings.cbmc_bias)
    orders = [(path.order(), min(2 * frames, path.length - 1)) for path in paths]
    spread = float(np.sqrt(np.mean(np.concatenate([order[lag:] - order[:-lag] for order, lag in orders]) ** 2)))
    return Bias(settings.cbmc_trials, frames, 1 / spread if spread else 0.0)
