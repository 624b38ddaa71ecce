"""Path ensembles: what the moves need to know of any, and those of TIS and RETIS."""

import math
import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from openmm_rare._engines.base import Until
from openmm_rare._model.gauge import NO_STATE, REACTANT, Gauge
from openmm_rare._paths.path import Path

EDGE = -sys.float_info.max  # the interface at the reactant's boundary: every frame outside it has crossed


class PathEnsemble(ABC):
    """Paths whose first and last frames meet one stop rule, and no others do."""

    gauge: Gauge
    max_frames: int

    @cached_property
    def until(self) -> Until:
        return self._until()

    @abstractmethod
    def _until(self) -> Until: ...

    @abstractmethod
    def admits(self, path: Path) -> bool:
        """Whether a path with a proper start and end belongs."""

    def starts_in(self, state: int) -> bool:
        return True

    def shootable(self, state: int) -> bool:
        """Whether a frame in this state may be a shooting point. The first frame never is."""
        return True

    def choices(self, length: int, end: int) -> int:
        """How many shooting points a path has. They are its frames from the second on."""
        return length - 1 - (not self.shootable(end))

    def first_end(self, path: Path) -> int | None:
        """The first frame after the start at which a path of this ensemble would end."""
        order, state, until = path.order()[1:], path.state()[1:].astype(np.int64), self.until
        ends = np.flatnonzero((until.states >> state & 1 == 1) | (order < until.below) | (order >= until.above))
        return int(ends[0]) + 1 if len(ends) else None

    def holds(self, path: Path) -> bool:
        order, state = path.first
        whole = self.until.holds(order, state) and self.starts_in(state) and self.first_end(path) == path.length - 1
        return whole and path.length <= self.max_frames and self.admits(path)


@dataclass(frozen=True)
class Ensemble(PathEnsemble):
    """Paths that start in the reactant, reach `interface`, and end at their first frame in a state or at `ceiling`."""

    gauge: Gauge
    interface: float
    max_frames: int
    ceiling: float = math.inf

    def _until(self) -> Until:
        return Until(self.gauge.any_state, above=self.ceiling)

    def admits(self, path: Path) -> bool:
        return path.peak >= self.interface or self.gauge.is_product(path.end)

    def starts_in(self, state: int) -> bool:
        return state == REACTANT

    def shootable(self, state: int) -> bool:
        """Even the last frame, since a path that jumps straight from the reactant to its end has no other."""
        return state != REACTANT

    def reach(self, path: Path) -> float:
        """The highest interface that the path has crossed: all of them if it ends in a product."""
        return math.inf if self.gauge.is_product(path.end) else path.peak


@dataclass(frozen=True)
class Stays(PathEnsemble):
    """The ensemble [0-] of RETIS: visits to the reactant, with the frame before and the frame after."""

    gauge: Gauge
    max_frames: int

    def _until(self) -> Until:
        return Until(self.gauge.other_states | 1 << NO_STATE)

    def admits(self, path: Path) -> bool:
        return path.length > 2

    def shootable(self, state: int) -> bool:
        return state == REACTANT
