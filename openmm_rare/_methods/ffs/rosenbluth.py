"""The Rosenbluth method's choice of one success, and its Metropolis reweighting (the paper's section II C)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from openmm_rare._paths.tree import Level, Points
from openmm_rare._tags import stored


class RosenbluthSums(NamedTuple):
    """One tree's sums at an interface: of the current path's success probability, and of the accepted paths."""

    total: float
    accepted: int


@stored("ffs.rosenbluth_chain")
@dataclass
class RosenbluthChain:
    """The Metropolis chain of one interface. It holds the "old" values: those of the last accepted path."""

    weight: float = 0.0
    probability: float = 0.0

    def run(self, level: Level, random: np.random.Generator) -> RosenbluthSums:
        """Offer the paths that reached this level, one by one. A level's weights are their Rosenbluth factors."""
        total, accepted, weight, probability = 0.0, 0, self.weight, self.probability
        offers = (level.weights, level.successes / level.trials, random.random(len(level.weights)))
        for new_weight, new_probability, u_accept in zip(*(column.tolist() for column in offers), strict=True):
            if u_accept * weight < new_weight:
                weight, probability, accepted = new_weight, new_probability, accepted + 1
            total += probability
        self.weight, self.probability = weight, probability
        return RosenbluthSums(total, accepted)


def first_successes(points: Points) -> Points:
    """Return one child of each parent. Its trials are independent and alike, so the first success is a random one."""
    return points.take(np.flatnonzero(np.diff(points.parents, prepend=-1)))
