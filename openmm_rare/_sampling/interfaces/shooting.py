"""Which move makes the new paths, and with what parameters in each ensemble."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from openmm_rare._errors import RunError
from openmm_rare._paths.context import MoveContext, Trial
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.moves.cbmc import Bias, shoot_cbmc
from openmm_rare._paths.moves.jets import shoot_jets
from openmm_rare._paths.moves.one_way import shoot_one_way
from openmm_rare._paths.moves.shoot import shoot
from openmm_rare._paths.moves.user import UserMove
from openmm_rare._paths.moves.wire_fence import Caps, wire_fence_unweighted
from openmm_rare._paths.path import Path
from openmm_rare._sampling.interfaces.settings import BiasSettings
from openmm_rare._sampling.records import MoveCode
from openmm_rare._tags import stored

_SEGMENTS_IN_A_PATH = 10


_CODES = {"shoot": MoveCode.SHOOT, "one-way": MoveCode.ONE_WAY, "cbmc": MoveCode.CBMC, "jets": MoveCode.JETS}


@stored("tis.shooting")
@dataclass(frozen=True)
class ShootingMove:
    """The move that makes the new paths of every ensemble."""

    move: MoveCode = MoveCode.SHOOT
    biases: tuple[Bias, ...] = ()  # for each ensemble, if the move takes one
    caps: Caps = ()  # an ensemble that has one makes moves of wire fencing instead, without weights
    subpaths: int = 1

    @classmethod
    def named(cls, move: str | UserMove) -> "ShootingMove":
        """Return the move that a method's key `move` names. An unknown name raises KeyError."""
        return cls(MoveCode.USER if isinstance(move, UserMove) else _CODES[move])

    def with_biases(self, settings: BiasSettings, first_paths: Sequence[Sequence[Path]]) -> "ShootingMove":
        """Return the move with a bias that suits each ensemble's paths, if it takes one."""
        if self.move not in (MoveCode.CBMC, MoveCode.JETS):
            return self
        return replace(self, biases=tuple(_bias(settings, paths) for paths in first_paths))

    def cap(self, number: int) -> float | None:
        return self.caps[number] if self.caps else None

    def code(self, number: int) -> MoveCode:
        """Return the kind of move that the ensemble with this `number` makes."""
        return self.move if self.cap(number) is None else MoveCode.WIRE_FENCING

    def start(
        self,
        number: int,
        path: Path,
        ensemble: Any,
        kick: float,
        user_move: UserMove | None,
        context: MoveContext,
        random: np.random.Generator,
    ) -> Routine[Trial]:
        """Start the move in the ensemble with this `number`."""
        if (cap := self.cap(number)) is not None:
            return wire_fence_unweighted(path, ensemble, cap, self.subpaths, context, random)
        match self.move:
            case MoveCode.SHOOT:
                return shoot(path, ensemble, context, random, kick)
            case MoveCode.ONE_WAY:
                return shoot_one_way(path, ensemble, context, random)
            case MoveCode.CBMC:
                return shoot_cbmc(path, ensemble, kick, self.biases[number], context, random)
            case MoveCode.JETS:
                return shoot_jets(path, ensemble, kick, self.biases[number], context, random)
            case MoveCode.USER if user_move is not None:
                return user_move(path, ensemble, replace(context, kick_size=kick), random)
        raise RunError(f"the run's plan asks for the move {self.move.name.lower()}, which cannot make new paths here.")


def _bias(settings: BiasSettings, paths: Sequence[Path]) -> Bias:
    """Return one ensemble's bias. By default a typical gain over a segment changes its weight by a factor of e."""
    frames = settings.cbmc_frames or max(1, round(np.mean([path.length for path in paths]) / _SEGMENTS_IN_A_PATH))
    if settings.cbmc_bias is not None:
        return Bias(settings.cbmc_trials, frames, settings.cbmc_bias)
    orders = [(path.order(), min(2 * frames, path.length - 1)) for path in paths]
    spread = float(np.sqrt(np.mean(np.concatenate([order[lag:] - order[:-lag] for order, lag in orders]) ** 2)))
    return Bias(settings.cbmc_trials, frames, 1 / spread if spread else 0.0)
