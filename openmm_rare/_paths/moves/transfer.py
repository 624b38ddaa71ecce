"""Transfers between the sub-basins of the reactant, which give each its equilibrium weight.

A chain of short unbiased segments, each with fresh velocities, is accepted step by step under a bias w that levels the
ridges. That chain is reversible with respect to p w. Its end x' then replaces its start x with probability
min(1, w(x) / w(x')), which leaves the equilibrium distribution p exactly as it is, however rough the bias.

For one particle at constant temperature, a dart is far cheaper: a shift by the vector between two minima, accepted by
its Boltzmann factor.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import REACTANT
from openmm_rare._engines.base import Ending, Propagate, Segment, Snapshot, Until
from openmm_rare._paths.context import MoveContext
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.tis import MinusEnsemble, TisEnsemble
from openmm_rare._paths.extension import extend
from openmm_rare._paths.moves.shoot import drawn_limit
from openmm_rare._paths.path import Path

_DART_COST = 50  # in segments. A dart takes no steps, but it interrupts the plain dynamics


@dataclass(frozen=True)
class SubBasinBias:
    """What a transfer needs to know of the reactant."""

    locate: Callable[[Array], tuple[float, int]]  # from positions, ln w and the sub-basin
    lag: int  # frames in a segment
    segments: int
    minima: Array | None = None  # a structure for each sub-basin, if transfers are darts between them

    @property
    def frames(self) -> int:
        """The frames of dynamics that a transfer costs."""
        return self.lag * self.segments if self.minima is None else 0

    def spacing(self, share: float) -> int:
        """Return the frames of plain dynamics for each transfer, if transfers may cost `share` times as much."""
        return math.ceil((self.frames or _DART_COST * self.lag) / share)


class Transfer(NamedTuple):
    """How a transfer went."""

    frames: int  # that were integrated
    source: int  # the sub-basin before
    target: int  # and after
    path: Path | None = None  # the new frame or path, if it is accepted


class _Proposal(NamedTuple):
    positions: Array
    log_chance: float  # of accepting it
    frames: int


def transfer_frame(
    start: Snapshot, bias: SubBasinBias, context: MoveContext, random: np.random.Generator
) -> Routine[Transfer]:
    """Move a frame in the reactant. The result is a path of one frame, with fresh velocities."""
    if bias.minima is None:
        positions, log_chance, frames = yield from _biased_chain(start.positions, bias, context, random)
    else:
        positions, log_chance, frames = _dart(start.positions, bias, context, random)
    source = bias.locate(start.positions)[1]
    if -random.standard_exponential() < log_chance:
        point = context.momenta.kick(Snapshot(positions, np.zeros_like(positions)), 1.0, random)
        if point is not None and (frame := context.frame(point)).end == REACTANT:
            return Transfer(frames, source, bias.locate(positions)[1], frame)
    return Transfer(frames, source, source)


def _biased_chain(
    positions: Array, bias: SubBasinBias, context: MoveContext, random: np.random.Generator
) -> Routine[_Proposal]:
    """Propose the end of a chain of short segments, each of which is accepted or not under the bias."""
    at_rest, until = np.zeros_like(positions), Until(context.classifier.other_states)
    frames = 0
    first_log_weight = log_weight = bias.locate(positions)[0]
    for seed, u_accept in random.random((bias.segments, 2)).tolist():
        if (point := context.momenta.kick(Snapshot(positions, at_rest), 1.0, random)) is None:
            continue
        segment: Segment = yield Propagate(point, until, bias.lag, seed, keep_all=False)
        frames += segment.length
        if segment.ending is Ending.LIMIT:
            end = Path.of(segment).snapshot(0).positions
            end_log_weight = bias.locate(end)[0]
            if u_accept < math.exp(end_log_weight - log_weight):
                positions, log_weight = end, end_log_weight
    return _Proposal(positions, first_log_weight - log_weight, frames)


def _dart(positions: Array, bias: SubBasinBias, context: MoveContext, random: np.random.Generator) -> _Proposal:
    """Propose a shift by the vector to another minimum. It is reversible only if it ends in that one's sub-basin."""
    assert bias.minima is not None
    source = bias.locate(positions)[1]
    target = (source + random.integers(1, len(bias.minima))) % len(bias.minima)
    end = positions + bias.minima[target] - bias.minima[source]
    if bias.locate(end)[1] != target:
        return _Proposal(end, -math.inf, 0)
    log_chance = context.momenta.log_boltzmann_factor(end) - context.momenta.log_boltzmann_factor(positions)
    return _Proposal(end, log_chance, 0)


def transfer_minus_path(
    minus_path: Path,
    minus_ensemble: MinusEnsemble,
    spacing: int,
    bias: SubBasinBias,
    context: MoveContext,
    random: np.random.Generator,
) -> Routine[Transfer | None]:
    """Shoot a new path of [0-] from a transferred frame. Returns None if no transfer is attempted.

    A path of N frames is chosen with probability min(1, N / spacing). That cancels the length factor of shooting for
    paths shorter than `spacing`, which would otherwise reject most transfers after they have been paid for.
    """
    choices = len(minus_ensemble.shooting_points(minus_path))
    u_frame, u_accept, backward_seed, forward_seed = random.random(4).tolist()
    if (frame := int(u_frame * max(choices, spacing))) >= choices:
        return None
    moved = yield from transfer_frame(minus_path.snapshot(1 + frame), bias, context, random)
    if moved.path is None:
        return moved
    most_points = drawn_limit(max(choices, spacing), u_accept)
    trial = yield from minus_ensemble.grow(
        moved.path.snapshot(0), frame, most_points, context, (backward_seed, forward_seed)
    )
    return _followed_by(moved, trial.frames, trial.path)


def transfer_excursion(
    path: Path,
    ensemble: TisEnsemble,
    spacing: int,
    bias: SubBasinBias,
    context: MoveContext,
    random: np.random.Generator,
) -> Routine[Transfer]:
    """Draw the [0-] path that leads to a path, transfer that, and follow the new one out of the reactant.

    The new path is accepted if it belongs to the ensemble. Where no transfer is attempted, both sub-basins are -1.
    """
    minus_ensemble = MinusEnsemble(context.classifier, ensemble.max_frames)
    back = yield from extend(
        path.cut(0, 2), minus_ensemble.until, minus_ensemble.max_frames, random.random(), backward=True
    )
    moved = None
    if back.path is not None:
        moved = yield from transfer_minus_path(back.path, minus_ensemble, spacing, bias, context, random)
    if moved is None:
        return Transfer(back.frames, -1, -1)
    if (minus_path := moved.path) is None:
        return _followed_by(moved, back.frames, None)
    out = yield from extend(
        minus_path.cut(minus_path.length - 2, minus_path.length), ensemble.until, ensemble.max_frames, random.random()
    )
    belongs = out.path is not None and ensemble.admits(out.path)
    return _followed_by(moved, back.frames + out.frames, out.path if belongs else None)


def _followed_by(moved: Transfer, frames: int, path: Path | None) -> Transfer:
    """Return the transfer with `frames` more of dynamics, and with `path` as its result. None rejects it."""
    return Transfer(moved.frames + frames, moved.source, moved.source if path is None else moved.target, path)
