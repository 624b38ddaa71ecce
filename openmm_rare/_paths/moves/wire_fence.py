"""Wire fencing with high acceptance: Zhang, Riccardi and van Erp, J. Chem. Phys. 158, 024113 (2023).

It samples an ensemble's paths with an extra weight, which `WireFencingWeights` gives. A path therefore counts as 1 over
that.
"""

import math
from dataclasses import dataclass

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import NO_STATE, REACTANT, FrameClassifier
from openmm_rare._engines.base import Ending, Propagate, Segment, Snapshot, Until
from openmm_rare._paths.context import MoveContext, Outcome, Trial, unfinished
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.tis import TisEnsemble
from openmm_rare._paths.extension import extend
from openmm_rare._paths.path import Path

_FATAL = (Outcome.CAPPED, Outcome.NOT_FINITE)  # outcomes of one shot that reject the whole move
_MOST_TRIES = 8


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


def fence_frames(path: Path, interface: float, cap: float) -> Array:
    """Return the frames from which wire fencing may shoot."""
    return _shootable_frames(_progress(path), path, interface, cap).nonzero()[0]


def wire_fence(
    path: Path, ensemble: TisEnsemble, cap: float, subpaths: int, context: MoveContext, random: np.random.Generator
) -> Routine[Trial]:
    """Shoot several times between the interface and the cap, with fresh velocities, and extend the last piece."""
    if not len(frames := fence_frames(path, ensemble.interface, cap)):
        return Trial(Outcome.JUMPED)

    # The first frame also picks its piece, in proportion to its length. Shots stay on that until one is kept.
    move, first = _Fence(ensemble, cap, context, random), -1
    for u_frame, backward_seed, forward_seed in random.random((subpaths, 3)).tolist():
        if move.piece is not None:
            start = move.pick(u_frame)
        else:
            if first >= 0:  # keep only the run of consecutive frames around the one that was picked
                frames = frames[frames - np.arange(len(frames)) == frames[first] - first]
            first = int(u_frame * len(frames))
            start = path.snapshot(frames.item(first))
        if (outcome := (yield from move.shoot(start, backward_seed, forward_seed))) in _FATAL:
            return Trial(outcome, move.integrated)
    return (yield from move.extended())


def wire_fence_at(
    path: Path,
    frame: int,
    ensemble: TisEnsemble,
    cap: float,
    subpaths: int,
    context: MoveContext,
    random: np.random.Generator,
) -> Routine[Trial]:
    """Wire fencing that needs just one frame of the old path, picked uniformly from its `fence_frames`.

    The first shot is repeated until one is kept, and so is the last, which makes the move its own reverse. The trial's
    `shooting_frame` is the point of the last shot.
    """
    move = _Fence(ensemble, cap, context, random)
    for number in range(subpaths):
        start, must_succeed = (
            move.pick(random.random()) if number else path.snapshot(frame),
            number in (0, subpaths - 1),
        )
        for _ in range(_MOST_TRIES if must_succeed else 1):
            if (outcome := (yield from move.shoot(start, random.random(), random.random()))) is not Outcome.NO_CROSSING:
                break
        if outcome in _FATAL or (must_succeed and outcome is not Outcome.ACCEPTED):
            return Trial(outcome, move.integrated)
    return (yield from move.extended())


class _Fence:
    """One move of wire fencing: its latest piece between the interface and the cap, and the frames that it has run."""

    __slots__ = ("_context", "_ensemble", "_random", "_until", "integrated", "piece", "shooting_frame")

    def __init__(self, ensemble: TisEnsemble, cap: float, context: MoveContext, random: np.random.Generator) -> None:
        self._ensemble, self._context, self._random = ensemble, context, random
        self._until = Until(ensemble.classifier.any_state, ensemble.interface, cap)
        self.piece: Path | None = None
        self.shooting_frame = self.integrated = 0

    def pick(self, u_frame: float) -> Snapshot:
        """Return a frame from the interior of the piece."""
        assert self.piece is not None
        return self.piece.snapshot(1 + int(u_frame * (self.piece.length - 2)))

    def shoot(self, start: Snapshot, backward_seed: float, forward_seed: float) -> Routine[Outcome]:
        """Shoot a new piece with fresh velocities. The outcome is NO_CROSSING if the old piece stays."""
        until, longest = self._until, self._ensemble.max_frames
        if (point := self._context.momenta.kick(start, 1.0, self._random)) is None:
            return Outcome.NO_CROSSING
        order, state = self._ensemble.classifier.read(point.positions, point.velocities)
        if state < 0 or until.holds(order, state):
            return Outcome.NO_CROSSING
        past: Segment = yield Propagate(point, until, longest, backward_seed, backward=True)
        future: Segment = yield Propagate(point, until, longest, forward_seed)
        self.integrated += past.length + future.length
        for segment in (past, future):
            if segment.ending is not Ending.STOPPED:
                return unfinished(segment, Outcome.CAPPED)
        new = Path.between(past, Path.at(point, order, state), future)
        if self._is_high(*new.first) and self._is_high(*new.last):
            return Outcome.NO_CROSSING
        self.piece, self.shooting_frame = new, past.length
        return Outcome.ACCEPTED

    def extended(self) -> Routine[Trial]:
        """Extend the piece to the states, and accept the path, or its reverse, if it starts in the reactant."""
        if (path := self.piece) is None:
            return Trial(Outcome.NO_CROSSING, self.integrated)
        ensemble, frame = self._ensemble, self.shooting_frame
        for backward, seed in zip((True, False), self._random.random(2).tolist(), strict=True):
            trial = yield from extend(path, ensemble.until, ensemble.max_frames, seed, backward)
            self.integrated += trial.frames
            if trial.path is None:
                return trial._replace(frames=self.integrated)
            path, frame = trial.path, frame + backward * trial.frames
        if path.first[1] != REACTANT:
            if path.end != REACTANT or not ensemble.classifier.reversible:
                return Trial(Outcome.WRONG_START, self.integrated)
            path, frame = path.reversed(), path.length - 1 - frame
        return Trial(Outcome.ACCEPTED, self.integrated, path, frame)

    def _is_high(self, order: float, state: int) -> bool:
        return state > REACTANT or (state == NO_STATE and order >= self._until.above)
