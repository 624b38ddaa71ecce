"""A problem of two states as seen from the product: the states change places, and the order parameter its sign."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import NO_STATE, REACTANT, FrameClassifier
from openmm_rare._engines.base import Propagate, Segment, Until
from openmm_rare._frames.layout import ORDER, STATE, lambda_max_of
from openmm_rare._paths.driver import Routine

_T = TypeVar("_T")
_PRODUCT = REACTANT + 1


@dataclass(frozen=True)
class MirroredClassifier(FrameClassifier):
    """A classifier with the two states exchanged and the order parameter negated, in `read` only.

    Engines keep the true classifier, and `mirrored` translates what they answer.
    """

    @classmethod
    def of(cls, classifier: FrameClassifier) -> "MirroredClassifier":
        return cls(classifier.kernel, classifier.states[::-1], classifier.products, classifier.reversible)

    def read(self, positions: Array, velocities: Array) -> tuple[float, int]:
        order, state = super().read(positions, velocities)
        return -order, _other(state)


def mirrored(routine: Routine[_T]) -> Routine[_T]:
    """Run a routine that was written for the reactant in the product. Its stop rules may name states only."""
    segment: Segment | None = None
    while True:
        try:
            request = routine.send(segment)
        except StopIteration as done:
            return done.value
        assert isinstance(request, Propagate)
        states = sum(1 << _other(code) for code in (NO_STATE, REACTANT, _PRODUCT) if request.until.states >> code & 1)
        seen: Segment = yield request._replace(until=Until(states))
        frames, codes = seen.frames, seen.frames[:, STATE]
        frames[:, ORDER] = -frames[:, ORDER]
        frames[:, STATE] = np.where(codes > 0, REACTANT + _PRODUCT - codes, codes)
        segment = replace(seen, lambda_max=lambda_max_of(frames), end=_other(seen.end))


def _other(state: int) -> int:
    return REACTANT + _PRODUCT - state if state > 0 else state
