"""Configurational bias at the shooting point: van Erp and Bolhuis, J. Comput. Phys. 205, 157 (2005), section 4.2."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from openmm_rare._engines.base import Ending, Propagate, Segment, Snapshot
from openmm_rare._paths.context import MoveContext, Outcome, Trial
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.base import FlexibleEnsemble
from openmm_rare._paths.extension import complete
from openmm_rare._paths.moves.shoot import drawn_limit
from openmm_rare._paths.path import Path
from openmm_rare._tags import stored

_LARGEST_EXPONENT = 30.0


@stored("cbmc.bias")
@dataclass(frozen=True)
class Bias:
    """The parameters of configurational bias in one ensemble."""

    trials: int  # in a set
    frames: int  # of a trial segment, in each direction
    steepness: float  # gamma

    def weight(self, piece: Path) -> float:
        """Return exp(gamma times the piece's gain in the order parameter), in the direction of true time."""
        exponent = self.steepness * (piece.last[0] - piece.first[0])
        return math.exp(max(-_LARGEST_EXPONENT, min(exponent, _LARGEST_EXPONENT)))


class Option(NamedTuple):
    """One trial segment of a set. It has no piece, and no weight, if it cannot become a path."""

    piece: Path | None
    weight: float
    frames: int
    before: int = 0  # frames of the piece that precede the shooting point
    broken: bool = False


class Choice(NamedTuple):
    """One segment of a set, the logarithm of the set's mean weight over its own, and the frames that the set cost."""

    option: Option
    log_factor: float
    frames: int


def choose(options: Sequence[Option], u_choice: float) -> Choice:
    """Pick a segment in proportion to its weight, by a uniform deviate. If all weights are 0, it has no piece."""
    weights = np.cumsum([option.weight for option in options])
    if not weights[-1]:
        return Choice(max(options, key=lambda option: option.broken), 0.0, sum(option.frames for option in options))
    return among(options[int(np.searchsorted(weights, u_choice * weights[-1], side="right"))], options)


def among(option: Option, options: Sequence[Option]) -> Choice:
    """Return the `Choice` of a given segment from its set."""
    mean = sum(other.weight for other in options) / len(options)
    return Choice(option, math.log(mean / option.weight), sum(other.frames for other in options))


def failure(choice: Choice, frames: int) -> Trial:
    """Return the rejection for a set in which no segment can become a path."""
    return Trial(Outcome.NOT_FINITE if choice.option.broken else Outcome.BAD_KICK, frames)


def shoot_cbmc(
    path: Path, ensemble: FlexibleEnsemble, size: float, bias: Bias, context: MoveContext, random: np.random.Generator
) -> Routine[Trial]:
    """Run several kicks of this `size` for a few frames, pick one by its bias weight, and complete only that."""
    u_frame, u_bias, u_length, *seeds = random.random(5).tolist()
    choices = len(ensemble.shooting_points(path))
    new, old = yield from both_sets(path, 1 + int(u_frame * choices), ensemble, size, bias, context, random)
    if new.option.piece is None or old is None:
        return failure(new, new.frames)
    frames = new.frames + old.frames
    if not accepts(new.log_factor, old.log_factor, u_bias):
        return Trial(Outcome.WEIGHT, frames)
    trial = yield from complete(new.option.piece, ensemble, drawn_limit(choices, u_length), seeds)
    return trial._replace(frames=frames + trial.frames)


def accepts(new_log_factor: float, old_log_factor: float, u_accept: float) -> bool:
    """Test against min(1, W_new w_old / (W_old w_new)). The bias is no part of a path's weight, so it has to cancel."""
    return math.log1p(-u_accept) <= new_log_factor - old_log_factor


def both_sets(
    path: Path,
    frame: int,
    ensemble: FlexibleEnsemble,
    size: float,
    bias: Bias,
    context: MoveContext,
    random: np.random.Generator,
) -> Routine[tuple[Choice, Choice | None]]:
    """Return the chosen new segment around a frame, and the old path's own, each weighed against its set.

    The old set is kicked from the chosen new momenta. It is None if no new segment can become a path.
    """
    options = yield from _kicked(path.snapshot(frame), bias.trials, ensemble, size, bias, context, random)
    new = choose(options, random.random())
    if new.option.piece is None:
        return new, None
    chosen = new.option.piece.snapshot(new.option.before)
    others = yield from _kicked(chosen, bias.trials - 1, ensemble, size, bias, context, random)
    piece = path.cut(max(0, frame - bias.frames), frame + bias.frames + 1)
    own = Option(piece, bias.weight(piece), 0, min(frame, bias.frames))
    return new, among(own, [own, *others])


def _kicked(
    point: Snapshot,
    count: int,
    ensemble: FlexibleEnsemble,
    size: float,
    bias: Bias,
    context: MoveContext,
    random: np.random.Generator,
) -> Routine[list[Option]]:
    """Kick a point `count` times, and run a short segment both ways from each kick."""
    options = [Option(None, 0.0, 0)] * count

    def grow(number: int, kicked: Snapshot, seeds: list[float]) -> Routine[None]:
        order, state = context.classifier.read(kicked.positions, kicked.velocities)
        if state < 0 or not ensemble.shootable(state):
            return
        past: Segment = yield Propagate(kicked, ensemble.until, bias.frames, seeds[0], backward=True)
        piece = Path.of(past, backward=True) + Path.at(kicked, order, state)
        broken = past.ending is Ending.BROKEN
        invalid = broken or (past.ending is Ending.STOPPED and not ensemble.starts_in(past.end))
        if not (invalid or ensemble.until.holds(order, state)):
            future: Segment = yield Propagate(kicked, ensemble.until, bias.frames, seeds[1])
            piece += Path.of(future)
            invalid = broken = future.ending is Ending.BROKEN
        weight = 0.0 if invalid else bias.weight(piece)
        options[number] = Option(piece if weight else None, weight, piece.length - 1, past.length, broken)

    kicks = context.momenta.kicks(point, size, random, count)
    yield [grow(number, kick, random.random(2).tolist()) for number, kick in enumerate(kicks) if kick is not None]
    return options
