"""Wire fencing with high acceptance: Zhang, Riccardi and van Erp, J. Chem. Phys. 158, 024113 (2023).

It samples an ensemble's paths with an extra weight, which `WireFencingWeights` gives. A path therefore counts as 1 over
that.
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
    """The high-acceptance weights in a row of ensembles, of which those from 1 to `n_wire_fencing` use wire fencing."""

    classifier: FrameClassifier
    interfaces: tuple[float, ...]
    cap: float
    n_wire_fencing: int

    def weights(self, path: Path, held: int) -> list[float]:
        """Return the path's weight in each of the first `held` ensembles, which are those that it belongs to.

        The weight is the number of frames to shoot from, doubled if the path is also made by reversing another. A path
        that jumps from below the interface to beyond the cap has no such frame. It gets 1, and comes and goes by swaps
        alone.
        """
        if not (levels := self.interfaces[1 : min(held, self.n_wire_fencing + 1)]):
            return [1.0] * held
        factor = 2.0 if self.classifier.reversible and path.end != REACTANT else 1.0
        progress = _progress(path)
        counts = (np.count_nonzero(_shootable_frames(progress, path, level, self.cap)) for level in levels)
        weights = [1.0, *(factor * count or 1.0 for count in counts)]
        return weights + [1.0] * (held - len(weights))


def _progress(path: Path) -> Array:
    """Return the order parameter, with the reactant below every interface and any other state above the cap."""
    progress = path.order()
    progress[0] = -math.inf
    progress[-1] = -math.inf if path.end == REACTANT else math.inf
    return progress


def _shootable_frames(progress: Array, path: Path, interface: float, cap: float) -> Array:
    """Return whether each frame lies between the interface and the cap, on a piece that is not from cap to cap."""
    found = progress >= interface
    if path.lambda_max >= cap or path.end != REACTANT:
        beyond_cap = np.flatnonzero(progress >= cap)
        found[beyond_cap] = False
        if beyond_cap[-1] - beyond_cap[0] >= len(beyond_cap):
            for gap in np.flatnonzero(beyond_cap[1:] - beyond_cap[:-1] > 1).tolist():
                between = found[beyond_cap[gap] + 1 : beyond_cap[gap + 1]]
                between &= not between.all()
    return found


def wire_fence(
    path: Path, ensemble: TisEnsemble, cap: float, subpaths: int, context: MoveContext, random: np.random.Generator
) -> Routine[Trial]:
    """Shoot several times between the interface and the cap, with fresh velocities, and extend the last piece."""
    classifier, longest = ensemble.classifier, ensemble.max_frames
    until = Until(classifier.any_state, ensemble.interface, cap)
    (frames,) = _shootable_frames(_progress(path), path, ensemble.interface, cap).nonzero()
    if not len(frames):
        return Trial(Outcome.JUMPED)

    def is_high(order: float, state: int) -> bool:
        return state > REACTANT or (state == NO_STATE and order >= cap)

    # The first frame also picks its piece, in proportion to its length. Shots stay on that until one is kept.
    piece, first, integrated = None, -1, 0
    for u_frame, backward_seed, forward_seed in random.random((subpaths, 3)).tolist():
        if piece is not None:
            start = piece.snapshot(1 + int(u_frame * (piece.length - 2)))
        else:
            if first >= 0:  # keep only the run of consecutive frames around the one that was picked
                frames = frames[frames - np.arange(len(frames)) == frames[first] - first]
            first = int(u_frame * len(frames))
            start = path.snapshot(frames.item(first))
        point = context.momenta.kick(start, 1.0, random)
        if point is None:
            continue
        order, state = classifier.read(point.positions, point.velocities)
        if state < 0 or until.holds(order, state):
            continue
        past: Segment = yield Propagate(point, until, longest, backward_seed, backward=True)
        future: Segment = yield Propagate(point, until, longest, forward_seed)
        integrated += past.length + future.length
        for segment in (past, future):
            if segment.ending is not Ending.STOPPED:
                return Trial(unfinished(segment, Outcome.CAPPED), integrated)
        new = Path.between(past, Path.at(point, order, state), future)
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
