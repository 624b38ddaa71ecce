"""The path ensembles of TIS and RETIS: [i+] and [0-] of van Erp, Phys. Rev. Lett. 98, 268301 (2007)."""

import math
import sys
from dataclasses import dataclass

from openmm_rare._cv.classifier import NO_STATE, REACTANT, FrameClassifier
from openmm_rare._engines.base import Until
from openmm_rare._paths.ensembles.base import DEFAULT_MAX_FRAMES, FlexibleEnsemble
from openmm_rare._paths.path import Path

LAMBDA_A = -sys.float_info.max  # the interface at the reactant's boundary: every frame outside it has crossed


@dataclass(frozen=True)
class TisEnsemble(FlexibleEnsemble):
    """The ensemble [i+] of TIS and RETIS: paths that start in the reactant and cross `interface`.

    A path ends at its next frame that is in any state, or at or beyond `stop_interface`. It has at most `max_frames`
    frames. One that ends in a product has crossed every interface. With `LAMBDA_A` as the interface, this is [0+].
    """

    classifier: FrameClassifier
    interface: float
    max_frames: int = DEFAULT_MAX_FRAMES
    stop_interface: float = math.inf

    def _until(self) -> Until:
        return Until(self.classifier.any_state, above=self.stop_interface)

    def admits(self, path: Path) -> bool:
        return path.lambda_max >= self.interface or self.classifier.is_product(path.end)

    def starts_in(self, state: int) -> bool:
        return state == REACTANT

    def shootable(self, state: int) -> bool:
        """Return whether the state is not the reactant.

        So even the last frame may count, since a path that jumps straight from the reactant to its end has no other.
        """
        return state != REACTANT

    def max_progress(self, path: Path) -> float:
        """Return the path's `lambda_max`, or infinity if it ends in a product."""
        return math.inf if self.classifier.is_product(path.end) else path.lambda_max


@dataclass(frozen=True)
class MinusEnsemble(FlexibleEnsemble):
    """The ensemble [0-] of RETIS: visits to the reactant, with the frame before and the frame after."""

    classifier: FrameClassifier
    max_frames: int = DEFAULT_MAX_FRAMES

    def _until(self) -> Until:
        return Until(self.classifier.other_states | 1 << NO_STATE)

    def admits(self, path: Path) -> bool:
        return path.length > 2

    def shootable(self, state: int) -> bool:
        return state == REACTANT
