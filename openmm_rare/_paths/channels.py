"""Sorting transition paths into mechanisms."""

from dataclasses import dataclass

import numpy as np

from openmm_rare._cv.kernel import Kernel
from openmm_rare._paths.path import Path

OTHER = "other"  # the channel of a path that meets no channel's condition


@dataclass(frozen=True)
class Channels:
    """The reaction channels that the user has named, each defined by a condition on the positions."""

    names: tuple[str, ...] = ()
    kernel: Kernel | None = None  # of positions only. It gives each channel's condition

    def of(self, transition: Path) -> int:
        """Return the channel, counted from 1, whose condition holds nearest to the path's middle, or 0 if none does."""
        if self.kernel is None:
            return 0
        holds = np.hstack([self.kernel.many(positions, positions) for positions in transition.stretches()]) == 1
        if not len(frames := np.flatnonzero(holds.any(axis=0))):
            return 0
        return 1 + int(holds[:, frames[np.abs(2 * frames + 1 - transition.length).argmin()]].argmax())
