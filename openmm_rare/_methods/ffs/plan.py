"""What the replicas of a forward flux method are asked to do in an epoch."""

import math
from dataclasses import dataclass

from openmm_rare._methods.ffs.efficiency import Scheme
from openmm_rare._sampling.contract import CyclePlan
from openmm_rare._tags import stored

_KEEPING_CYCLES = 8  # what is kept comes from so many cycles, about the shortest run


@stored("ffs.plan")
@dataclass(frozen=True, kw_only=True)
class FfsPlan(CyclePlan):
    """The plan of an epoch of production."""

    scheme: Scheme
    replicas: int
    interfaces: tuple[float, ...]
    trials: tuple[float, ...]  # k_i, as `efficiency` defines them
    points: int  # that a tree has at the first interface, on average
    store_every: int  # crossings of the first interface, for each one that is stored
    flux_frames: int  # of MD, for a tree
    most_trials: float  # in a stage of branched growth, beyond which it stops branching
    traced_trees: int  # how many keep the frames between their states, for paths
    traced_scale: float  # their size, relative to the others. Keeping frames is slow
    kept_trees: int
    added: tuple[int, ...] = ()  # the first cycle of each replica that was added late

    @property
    def open_ended(self) -> bool:
        return True

    def replicas_in(self, cycle: int) -> int:
        """Return how many replicas grow a tree in a cycle. They are the first ones."""
        return self.replicas - sum(first > cycle for first in self.added)

    def among(self, first: int, cycle: int, replica: int) -> bool:
        """Return whether the tree of this cycle and replica is one of the `first` that are traced, or kept."""
        share = min(math.ceil(first / _KEEPING_CYCLES), self.replicas - len(self.added))
        return replica < share and cycle * share + replica < first
