"""The path ensemble of one interface."""

import math
import sys
from dataclasses import dataclass

import numpy as np

from openmm_rare._engines.base import Until
from openmm_rare._model.gauge import NO_STATE, REACTANT, Gauge
from openmm_rare._paths.path import Path

EDGE = -sys.float_info.max  # the interface at the reactant's boundary: every frame outside it has crossed


@dataclass(frozen=True, slots=True)
class Ensemble:
    """Paths that start in the reactant, reach `interface`, and end at their first frame in a state or at `ceiling`."""

    gauge: Gauge
    interface: float
    max_frames: int
    ceiling: float = math.inf

    @property
    def until(self) -> Until:
        return Until(self.gauge.any_state, above=self.ceiling)

    def crossed_by(self, path: Path) -> bool:
        return self.gauge.is_product(path.state[-1]) or peak(path) >= self.interface

    def first_end(self, path: Path) -> int | None:
        """The first frame after the start at which a path of this ensemble would end."""
        ends = np.flatnonzero((path.state[1:] != NO_STATE) | (path.order[1:] >= self.ceiling))
        return int(ends[0]) + 1 if len(ends) else None

    def holds(self, path: Path) -> bool:
        whole = path.state[0] == REACTANT and self.first_end(path) == len(path) - 1
        return bool(whole) and len(path) <= self.max_frames and self.crossed_by(path)


def frames_outside(path: Path) -> int:
    """How many frames lie outside the reactant. They are frames 1 to this number."""
    return len(path) - 1 - int(path.state[-1] == REACTANT)


def peak(path: Path) -> float:
    """The highest order parameter outside the reactant."""
    return float(path.order[1 : 1 + frames_outside(path)].max(initial=-math.inf))


def reach(path: Path, gauge: Gauge) -> float:
    """The highest interface that the path has crossed: all of them if it ends in a product."""
    return math.inf if gauge.is_product(path.state[-1]) else peak(path)
