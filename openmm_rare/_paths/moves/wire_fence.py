"""Wire fencing with high acceptance: Zhang, Riccardi and van Erp, J. Chem. Phys. 158, 024113 (2023).

It samples an ensemble's paths with an extra weight, which `Fences` gives. A path therefore counts as 1 over that.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from openmm_rare._engines.base import Ending, Propagate, Segment, Until
from openmm_rare._model.arrays import Array
from openmm_rare._model.gauge import NO_STATE, REACTANT, Gauge
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensemble import Ensemble
from openmm_rare._paths.extension import extend
from openmm_rare._paths.path import Path
from openmm_rare._paths.toolkit import Outcome, Toolkit, Trial, unfinished


@dataclass(frozen=True)
class Fences:
    """The weights of a path in a row of ensembles."""

    gauge: Gauge
    interfaces: tuple[float, ...]
    caps: tuple[float | None, ...]  # None for an ensemble without wire fencing

    @cached_property
    def _groups(self) -> list[tuple[float, list[int]]]:
        """Ensembles that share a cap are counted together."""
        caps = sorted({cap for cap in self.caps if cap is not None})
        return [(cap, [number for number, own in enumerate(self.caps) if own == cap]) for cap in caps]

    def weights(self, path: Path, held: int) -> list[float]:
        """In the first `held` ensembles, which are those that hold it.

        The weight is the number of frames to shoot from, doubled if the path is also made by reversing another. A path
        that jumps the fence has no such frame. It gets 1, and comes and goes by swaps alone.
        """
        weights = [1.0] * held
        twice = 2 if self.gauge.reversible and path.end != REACTANT else 1
        order, state = path.order(), path.state()
        for cap, numbers in self._groups:
            if numbers := [number for number in numbers if number < held]:
                levels = np.array([self.interfaces[number] for number in numbers])
                for number, count in zip(
                    numbers, _open_frames(order, state, levels, cap).sum(axis=1).tolist(), strict=True
                ):
                    weights[number] = float(twice * count or 1)
        return weights


def _open_frames(order: Array, state: Array, interfaces: Array, cap: float) -> Array:
    """For each interface, whether each frame lies between it and the cap, on a piece that is not from cap to cap."""
    height = np.where(state == NO_STATE, order, np.where(state == REACTANT, -np.inf, np.inf))
    high = height >= cap
    found = (height >= interfaces[:, None]) & ~high
    if len(tops := np.flatnonzero(high)) > 1:
        for gap in np.flatnonzero(tops[1:] - tops[:-1] > 1).tolist():
            between = slice(tops[gap] + 1, tops[gap + 1])
            found[interfaces <= height[between].min(), between] = False
    return found


def wire_fence(
    path: Path, ensemble: Ensemble, cap: float, subpaths: int, kit: Toolkit, random: np.random.Generator
) -> Routine[Trial]:
    """Shoot several times between the interface and the cap, with fresh velocities, and extend the last piece."""
    gauge, longest = ensemble.gauge, ensemble.max_frames
    until = Until(gauge.any_state, ensemble.interface, cap)
    (inside,) = _open_frames(path.order(), path.state(), np.array([ensemble.interface]), cap)
    if not len(frames := np.flatnonzero(inside)):
        return Trial(Outcome.JUMPED, 0)
    frame, outside = frames[int(random.random() * len(frames))], np.flatnonzero(~inside)
    after = int(np.searchsorted(outside, frame))
    piece = old = path.cut(int(outside[after - 1]), int(outside[after]) + 1)

    def is_high(order: float, state: int) -> bool:
        return state > REACTANT or (state == NO_STATE and order >= cap)

    integrated = 0
    for place, past_noise, future_noise in random.random((subpaths, 3)).tolist():
        point = kit.momenta.kick(piece.snapshot(1 + int(place * (piece.length - 2))), 1.0, random)
        if point is None or (reading := gauge.read(point.positions, point.velocities))[1] < 0 or until.holds(*reading):
            continue
        past: Segment = yield Propagate(point, until, longest, past_noise, backward=True)
        future: Segment = yield Propagate(point, until, longest, future_noise)
        integrated += past.length + future.length
        if unended := [segment for segment in (past, future) if segment.ending is not Ending.STOPPED]:
            return Trial(unfinished(unended[0], Outcome.CAPPED), integrated)
        new = Path.of(past, backward=True) + Path.at(point, *reading) + Path.of(future)
        if not (is_high(*new.first) and is_high(*new.last)):
            piece = new
    if piece is old:
        return Trial(Outcome.NO_CROSSING, integrated)

    for backward, noise in zip((True, False), random.random(2).tolist(), strict=True):
        trial = yield from extend(piece, ensemble.until, longest, noise, backward)
        integrated += trial.frames
        if trial.path is None:
            return trial._replace(frames=integrated)
        piece = trial.path
    if piece.first[1] != REACTANT:
        if piece.end != REACTANT or not gauge.reversible:
            return Trial(Outcome.WRONG_START, integrated)
        piece = piece.reversed()
    return Trial(Outcome.ACCEPTED, integrated, piece)
