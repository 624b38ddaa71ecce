"""The reweighted path ensemble of RETIS: Rogal and others, J. Chem. Phys. 133, 174109 (2010).

Paths fall into classes by the highest interface that they cross. Within a class, the samples of all ensembles have
one distribution, and the crossing probabilities give each class its share of all excursions.
"""

from dataclasses import dataclass, fields

import numpy as np

from openmm_rare._arrays import Array


@dataclass(frozen=True)
class Reweighted:
    """The sums that the reweighted path ensemble needs, with the replica as first axis.

    The classes are one for each ensemble, then the reactive paths, and then the [0-] paths.
    """

    tried: Array  # the weight of the paths, by ensemble
    passed: Array  # of those that reach the next interface, or from the last ensemble a product
    exits: Array  # from A
    time: Array  # in the overall state A, for those exits
    paths: Array  # their weight, by class
    frames: Array  # by class and bin

    def total(self, without: int | None = None) -> "Reweighted":
        """Return the sums over all replicas, or over all but one."""
        sums = (getattr(self, column.name) for column in fields(self))
        return Reweighted(*(one.sum(axis=0) - (0 if without is None else one[without]) for one in sums))

    def rate_and_shares(self) -> tuple[float, Array]:
        """Return the rate, and the share of the overall state's time in each bin. Call this on a `total`."""
        reached = np.cumprod(np.append(1.0, self.passed / self.tried))
        classes = np.concatenate((-np.diff(reached), reached[-1:], [1.0]))
        frames = np.divide(classes, self.paths, out=np.zeros_like(classes), where=self.paths > 0) @ self.frames
        return float(self.exits / self.time * reached[-1]), frames / frames.sum()


def populations(forward: Reweighted, backward: Reweighted | None) -> tuple[Array, Array]:
    """Return the probability of each bin, and its jackknife error over the replicas.

    With a run from B to A it is that of equilibrium, where the overall states B and A stand as k_AB to k_BA.
    """
    runs = [forward] if backward is None else [forward, backward]

    def combined(run: int | None = None, without: int | None = None) -> Array:
        parts = [one.total(without if number == run else None).rate_and_shares() for number, one in enumerate(runs)]
        if len(parts) == 1:
            return parts[0][1]
        (there, in_a), (back, in_b) = parts
        return (back * in_a + there * in_b) / (there + back)

    variance = 0.0
    for run, one in enumerate(runs):
        replicas = len(one.exits)
        variance = variance + (replicas - 1) * np.var([combined(run, left) for left in range(replicas)], axis=0)
    return combined(), np.sqrt(variance)
