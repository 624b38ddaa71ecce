"""The path ensembles of PPTIS: Moroni, Bolhuis and van Erp, J. Chem. Phys. 120, 4055 (2004)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import REACTANT, FrameClassifier
from openmm_rare._engines.base import Until
from openmm_rare._paths.ensembles.base import DEFAULT_MAX_FRAMES, FlexibleEnsemble
from openmm_rare._paths.ensembles.tis import LAMBDA_A
from openmm_rare._paths.path import Path

LAMBDA_B = -LAMBDA_A  # the interface at the product's boundary: only frames inside it have crossed


@dataclass(frozen=True)
class PptisEnsemble(FlexibleEnsemble):
    """The ensemble of PPTIS at the interface `middle`, whose neighbours are `left` and `right`.

    Its paths cross `middle`. Their first and last frames, and no others, are below `left`, at `right` or above, or in a
    state. There must be just two states. A path has at most `max_frames` frames.
    """

    classifier: FrameClassifier
    left: float
    middle: float
    right: float
    max_frames: int = DEFAULT_MAX_FRAMES

    @classmethod
    def row(cls, classifier: FrameClassifier, interfaces: Sequence[float], max_frames: int) -> list["PptisEnsemble"]:
        """Return an ensemble for each interface. The first reaches back to the reactant, the last on to the product."""
        triples = zip((-math.inf, *interfaces[:-1]), interfaces, (*interfaces[1:], math.inf), strict=True)
        return [cls(classifier, left, middle, right, max_frames) for left, middle, right in triples]

    def _until(self) -> Until:
        return Until(self.classifier.any_state, self.left, self.right)

    def is_right(self, order: float, state: int) -> bool:
        """Return whether a path's first or last frame, with this order parameter and state code, is on the right."""
        return state > REACTANT or (state != REACTANT and order >= self.right)

    def sides(self, path: Path) -> tuple[bool, bool]:
        """Return whether the path starts on the right, and whether it ends there."""
        return self.is_right(*path.first), self.is_right(*path.last)

    def beyond(self, path: Path) -> Array:
        """Return whether each frame is at or beyond the middle interface."""
        return self.classifier.progress(path.order(), path.state()) >= self.middle

    def admits(self, path: Path) -> bool:
        start, end = self.sides(path)
        if start != end:
            return True
        return not self.beyond(path).all() if start else path.lambda_max >= self.middle

    def passage(self, transition: Path) -> Path:
        """Return the first piece of a reactive path that goes through from left to right."""
        progress = self.classifier.progress(transition.order(), transition.state())
        last = int(np.argmax(progress >= self.right))
        first = int(np.flatnonzero((progress[:last] < self.left) | (progress[:last] == -math.inf))[-1])
        return transition.cut(first, last + 1)
