"""The path ensemble of one interface."""

import math
import sys
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from openmm_rare._engines.base import Until
from openmm_rare._model.gauge import NO_STATE, REACTANT, Gauge
from openmm_rare._paths.path import Path

EDGE = -sys.float_info.max  # the interface at the reactant's boundary: every frame outside it has crossed


@dataclass(frozen=True)
class Ensemble:
    """Paths that start in the reactant, reach `interface`, and end at their first frame in a state or at `ceiling`."""

    gauge: Gauge
    interface: float
    max_frames: int
    ceiling: float = math.inf

    @cached_property
    def until(self) -> Until:
        return Until(self.gauge.any_state, above=self.ceiling)

    def crossed(self, peak: float, end: int) -> bool:
        return peak >= self.interface or self.gauge.is_product(end)

    def first_end(self, path: Path) -> int | None:
        """The first frame after the start at which a path of this ensemble would end."""
        ends = np.flatnonzero((path.state() != NO_STATE)[1:] | (path.order() >= self.ceiling)[1:])
        return int(ends[0]) + 1 if len(ends) else None

    def holds(self, path: Path) -> bool:
        whole = path.state()[0] == REACTANT and self.first_end(path) == path.length - 1
        return bool(whole) and path.length <= self.max_frames and self.crossed(path.peak, path.end)


def reach(path: Path, gauge: Gauge) -> float:
    """The highest interface that the path has crossed: all of them if it ends in a product."""
    return math.inf if gauge.is_product(path.end) else path.peak
