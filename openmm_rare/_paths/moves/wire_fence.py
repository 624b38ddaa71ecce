"""Wire fencing with high acceptance: Zhang, Riccardi and van Erp, J. Chem. Phys. 158, 024113 (2023).

It samples an ensemble's paths with an extra weight, which `WireFencingWeights` gives. A path therefore counts as 1 over that.
"""

import math
from dataclasses import dataclass

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import NO_STATE, REACTANT, FrameClassifier
from openmm_rare._engines.base import Ending, Propagate, Segment, Until
from openmm_rare._paths.context import MoveContext, Outcome, Trial, unfinished
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.tis import TisEnsemble
from openmm_rare._paths.extension import extend
from openmm_rare._paths.path import Path


@dataclass(frozen=True)
class WireFencingWeights:
    """The weights of a path in a row of ensembles. Those from 1 to `n_wire_fencing` have wire fencing."""

    classifier: FrameClassifier
    interfaces: tuple[float, ...]
    cap: float
    n_wire_fencing: int

    def weights(self, path: Path, held: int) -> list[float]:
        """In the first `held` ensembles, which are those that hold it.

        The weight is the number of frames to shoot from, doubled if the path is also made by reversing another. A path
        that jumps the fence has no such frame. It gets 1, and comes and goes by swaps alone.
        """
        if not (levels := self.interfaces[1 : min(held, self.n_wire_fencing + 1)]):
            return [1.0] * held
        twice, heights = 2.0 if self.classifier.reversible and path.end != REACTANT else 1.0, _heights(path)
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
    if path.lambda_max >= cap or path.end != REACTANT:
        tops = np.flatnonzero(heights >= cap)
        found[tops] = False
        if tops[-1] - tops[0] >= len(tops):
            for gap in np.flatnonzero(tops[1:] - tops[:-1] > 1).tolist():
                between = found[tops[gap] + 1 : tops[gap + 1]]
                between &= not between.all()
    return found


def wire_fence(
    path: Path, ensemble: TisEnsemble, cap: float, subpaths: int, context: MoveContext, random: np.random.Generator
) -> Routine[Trial]:
    """Shoot several times between the interface and the cap, with fresh velocities, and extend the last piece."""
    classifier, longest = ensemble.classifier, ensemble.max_frames
    until = Until(classifier.any_state, ensemble.interface, cap)
    (frames,) = _open_frames(_heights(path), path, ensemble.interface, cap).nonzero()
    if not len(frames):
        return Trial(Outcome.JUMPED)

    def is_high(order: float, state: int) -> bool:
        return state > REACTANT or (state == NO_STATE and order >= cap)

    # The first frame also picks its piece, in proportion to its length. Shots stay on that until one is kept.
    piece, first, integrated = None, -1, 0
    for place, backward_seed, forward_seed in random.random((subpaths, 3)).tolist():
        if piece is not None:
            start = piece.snapshot(1 + int(place * (piece.length - 2)))
        else:
            if first >= 0:
                frames = frames[frames - np.arange(len(frames)) == frames[first] - first]
            start, first = path.snapshot(frames.item(chosen := int(place * len(frames)))), chosen
        point = context.momenta.kick(start, 1.0, random)
        if (
            point is None
            or (reading := classifier.read(point.positions, point.velocities))[1] < 0
            or until.holds(*reading)
        ):
            continue
        past: Segment = yield Propagate(point, until, longest, backward_seed, backward=True)
        future: Segment = yield Propagate(point, until, longest, forward_seed)
        integrated += past.length + future.length
        for segment in (past, future):
            if segment.ending is not Ending.STOPPED:
                return Trial(unfinished(segment, Outcome.CAPPED), integrated)
        new = Path.of(past, backward=True) + Path.at(point, *reading) + Path.of(future)
        if not (is_high(*new.first) and is_high(*new.last)):
            piece = new
    if piece is None:
        return Trial(Outcome.NO_CROSSING, integrated)

    for backward, seed in zip((True, False), random.random(2).tolist(), strict=True):
        trial = yield from extend(piece, ensemble.until, longest, seed, backward)
        integrated += trial.frames
        if trial.path is None:
            return trial._replace(frames=integrated)
        piece = trial.path
    if piece.first[1] != REACTANT:
        if piece.end != REACTANT or not classifier.reversible:
            return Trial(Outcome.WRONG_START, integrated)
        piece = piece.reversed()
    return Trial(Outcome.ACCEPTED, integrated, piece)
