"""Wire fencing with high acceptance: Zhang, Riccardi and van Erp, J. Chem. Phys. 158, 024113 (2023).

It samples an ensemble's paths with an extra weight, which `Fences` gives. A path therefore counts as 1 over that.
"""

import math
from dataclasses import dataclass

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
    """The weights of a path in a row of ensembles. Those from 1 to `wired` have wire fencing."""

    gauge: Gauge
    interfaces: tuple[float, ...]
    cap: float
    wired: int

    def weights(self, path: Path, held: int) -> list[float]:
        """In the first `held` ensembles, which are those that hold it.

        The weight is the number of frames to shoot from, doubled if the path is also made by reversing another. A path
        that jumps the fence has no such frame. It gets 1, and comes and goes by swaps alone.
        """
        if not (levels := self.interfaces[1 : min(held, self.wired + 1)]):
            return [1.0] * held
        twice, heights = 2.0 if self.gauge.reversible and path.end != REACTANT else 1.0, _heights(path)
        counts = (np.count_nonzero(_open_frames(heights, path, level, self.cap)) for level in levels)
        return [1.0, *(twice * count or 1.0 for count in counts), *(1.0,) * (held - 1 - len(levels))]


def _heights(path: Path) -> Array:
    """The order parameter, with the reactant below every interface and any other state above the cap."""
    heights = path.order()
    heights[0], heights[-1] = -math.inf, -math.inf if path.end == REACTANT else math.inf
    return heights


def _open_frames(heights: Array, path: Path, interface: float, cap: float) -> Array:
    """Whether each frame lies between the interface and the cap, on a piece that is not from cap to cap."""
    found = heights >= interface
    if path.peak >= cap or path.end != REACTANT:
        tops = np.flatnonzero(heights >= cap)
        found[tops] = False
        if tops[-1] - tops[0] >= len(tops):
            for gap in np.flatnonzero(tops[1:] - tops[:-1] > 1).tolist():
                between = found[tops[gap] + 1 : tops[gap + 1]]
                between &= not between.all()
    return found


def wire_fence(
    path: Path, ensemble: Ensemble, cap: float, subpaths: int, kit: Toolkit, random: np.random.Generator
) -> Routine[Trial]:
    """Shoot several times between the interface and the cap, with fresh velocities, and extend the last piece."""
    gauge, longest = ensemble.gauge, ensemble.max_frames
    until = Until(gauge.any_state, ensemble.interface, cap)
    (frames,) = _open_frames(_heights(path), path, ensemble.interface, cap).nonzero()
    if not len(frames):
        return Trial(Outcome.JUMPED, 0)

    def is_high(order: float, state: int) -> bool:
        return state > REACTANT or (state == NO_STATE and order >= cap)

    # The first frame also picks its piece, in proportion to its length. Shots stay on that until one is kept.
    piece, first, integrated = None, -1, 0
    for place, past_noise, future_noise in random.random((subpaths, 3)).tolist():
        if piece is not None:
            start = piece.snapshot(1 + int(place * (piece.length - 2)))
        else:
            if first >= 0:
                frames = frames[frames - np.arange(len(frames)) == frames[first] - first]
            start, first = path.snapshot(frames.item(chosen := int(place * len(frames)))), chosen
        point = kit.momenta.kick(start, 1.0, random)
        if point is None or (reading := gauge.read(point.positions, point.velocities))[1] < 0 or until.holds(*reading):
            continue
        past: Segment = yield Propagate(point, until, longest, past_noise, backward=True)
        future: Segment = yield Propagate(point, until, longest, future_noise)
        integrated += past.length + future.length
        for segment in (past, future):
            if segment.ending is not Ending.STOPPED:
                return Trial(unfinished(segment, Outcome.CAPPED), integrated)
        new = Path.of(past, backward=True) + Path.at(point, *reading) + Path.of(future)
        if not (is_high(*new.first) and is_high(*new.last)):
            piece = new
    if piece is None:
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
