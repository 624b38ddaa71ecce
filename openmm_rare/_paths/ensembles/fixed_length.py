"""Transition paths of one fixed length: Dellago, Bolhuis, Csajka and Chandler, J. Chem. Phys. 108, 1964 (1998)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from openmm_rare._cv.classifier import NO_STATE, REACTANT, FrameClassifier
from openmm_rare._engines.base import Ending, Propagate, Segment, Snapshot, Until
from openmm_rare._errors import InputError
from openmm_rare._paths.context import MoveContext, Outcome, Trial
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.base import PathEnsemble
from openmm_rare._paths.path import Path

_NEVER = Until()


@dataclass(frozen=True)
class FixedLengthEnsemble(PathEnsemble):
    """The ensemble of TPS: paths of `length` frames that start in the reactant and end in a product.

    A last frame whose order parameter is at least `level` also counts as an arrival. With `visits`, so does any frame
    in a product, wherever the path ends.
    """

    has_fixed_length: ClassVar[bool] = True

    classifier: FrameClassifier
    length: int
    level: float = math.inf
    visits: bool = False

    def max_progress(self, path: Path) -> float:
        """Return the order parameter of the last frame, or infinity if that is in a product."""
        return math.inf if self.classifier.is_product(path.end) else path.last[0]

    def may_end_at(self, order: float, state: int) -> bool:
        """Return whether a frame with this order parameter and state code is in a product, or at `level` or above."""
        return order >= self.level or self.classifier.is_product(state)

    def ends_well(self, path: Path) -> bool:
        """Return whether the path meets the condition on its end or, with `visits`, has any frame in a product."""
        if self.may_end_at(*path.last):
            return True
        return self.visits and bool(self.classifier.are_products(path.state()).any())

    def holds(self, path: Path) -> bool:
        return path.length == self.length and path.first[1] == REACTANT and self.ends_well(path)

    def shooting_points(self, path: Path) -> range:
        return range(path.length)

    def grow(
        self, point: Snapshot, frame: int, most_points: int, context: MoveContext, seeds: Sequence[float]
    ) -> Routine[Trial]:
        if (piece := context.frame(point)).end < 0:
            return Trial(Outcome.NOT_FINITE)
        trial = yield from self.padded(piece, frame, seeds)
        return Trial(trial.outcome, trial.frames, trial.path, frame)

    def padded(self, piece: Path, before: int, seeds: Sequence[float]) -> Routine[Trial]:
        """Extend a piece to the full length, with `before` frames in front of it. Accept the path if it belongs."""
        known = piece.length
        if before:
            past: Segment = yield Propagate(piece.snapshot(0), _NEVER, before, seeds[0], backward=True)
            if past.ending is Ending.BROKEN:
                return Trial(Outcome.NOT_FINITE, past.length)
            piece = Path.of(past, backward=True) + piece
        if piece.first[1] != REACTANT:
            return Trial(Outcome.WRONG_START, before)
        if piece.length < self.length:
            future: Segment = yield Propagate(piece.snapshot(-1), _NEVER, self.length - piece.length, seeds[1])
            if future.ending is Ending.BROKEN:
                return Trial(Outcome.NOT_FINITE, before + future.length)
            piece += Path.of(future)
        if not self.ends_well(piece):
            return Trial(Outcome.NO_CROSSING, self.length - known)
        return Trial(Outcome.ACCEPTED, self.length - known, piece)


def refuse_bystanders(classifier: FrameClassifier) -> None:
    """Raise InputError if any state is neither the reactant nor a product."""
    if others := classifier.states[1 + classifier.products :]:
        raise InputError(
            f"paths of a fixed length run on through {', '.join(others)}, where other methods end them. "
            "List every state but the reactant here, or remove those that are not products.",
            "sampling.products",
        )


def transition_in(path: Path, classifier: FrameClassifier) -> Path | None:
    """Return the part from the last frame in the reactant to the first in a product, or None if there is none."""
    state = path.state()
    arrivals = np.flatnonzero(classifier.are_products(state))
    if not len(arrivals):
        return None
    in_reactant = np.flatnonzero(state[: arrivals[0]] == REACTANT)
    return path.cut(int(in_reactant[-1]), int(arrivals[0]) + 1) if len(in_reactant) else None


def is_direct(transition: Path) -> bool:
    """Return whether a transition visits no third state on its way."""
    return bool((transition.state()[1:-1] == NO_STATE).all())
