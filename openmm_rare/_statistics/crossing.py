"""The continuous crossing probability, matched from the ensembles of successive interfaces."""

import itertools
from collections.abc import Sequence
from functools import reduce
from operator import mul

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._statistics.errors import Factor

_POINTS_PER_STAGE = 10
_POINTS_IN_LAST_STAGE = 30


class CrossingCurve:
    """The crossing probability P(lambda | first interface), on a grid from the first interface to `end`."""

    def __init__(self, interfaces: Sequence[float], end: float, replicas: int) -> None:
        stages = [np.linspace(a, b, _POINTS_PER_STAGE, endpoint=False) for a, b in itertools.pairwise(interfaces)]
        stages.append(np.linspace(interfaces[-1], end, _POINTS_IN_LAST_STAGE if end > interfaces[-1] else 1))
        self.order = np.concatenate(stages)
        self._starts = _POINTS_PER_STAGE * np.arange(len(interfaces))
        # How many of an ensemble's paths get exactly so many grid points beyond its interface
        self._counts = np.zeros((replicas, len(interfaces), _POINTS_IN_LAST_STAGE), dtype=np.int64)
        self._reactive = np.zeros(replicas, dtype=np.int64)

    def add(self, replica: Array, ensemble: Array, progress: Array, weights: Array | int = 1) -> None:
        """Count paths in their ensembles. `progress` is each one's lambda_max, or inf if it reaches a product."""
        beyond = np.searchsorted(self.order, progress, side="right") - 1 - self._starts[ensemble]
        np.add.at(self._counts, (replica, ensemble, np.clip(beyond, 0, _POINTS_IN_LAST_STAGE - 1)), weights)
        last = ensemble == len(self._starts) - 1
        np.add.at(self._reactive, replica[last], (weights * (progress == np.inf))[last])

    def add_to_all_reached(self, replica: Array, ensemble: Array, progress: Array, weights: Array) -> None:
        """Count each path in its own ensemble, and in every higher one whose interface it crosses.

        This is WHAM, and holds only for paths that run on to a state.
        """
        interfaces, own_ensemble = self.order[self._starts], True
        while len(replica):
            if not own_ensemble:
                kept = ensemble < len(interfaces)
                kept[kept] = progress[kept] >= interfaces[ensemble[kept]]
                replica, ensemble, progress, weights = replica[kept], ensemble[kept], progress[kept], weights[kept]
            valid = ensemble >= 0
            self.add(replica[valid], ensemble[valid], progress[valid], weights[valid])
            ensemble, own_ensemble = ensemble + 1, False

    def to_the_end(self) -> Factor | None:
        """Return the probability of reaching a product, with each replica as one block. None if a stage has none."""
        tried = self._counts.sum(axis=2)
        passed = np.column_stack((self._counts[:, :-1, _POINTS_PER_STAGE:].sum(axis=2), self._reactive))
        if not passed.sum(axis=0).all():
            return None
        return reduce(mul, (Factor.ratio(passed[:, [n]], tried[:, [n]]) for n in range(tried.shape[1])))

    def probabilities(self) -> tuple[Array, Array]:
        """Return the curve and its standard errors, from the scatter between replicas.

        They end at the last grid point that a path has reached.
        """
        reached = self._counts[..., ::-1].cumsum(axis=2)[..., ::-1]
        replicas = len(reached)
        values, errors = [], []
        base, base_deviations = 1.0, np.zeros(replicas)
        for stage, (start, stop) in enumerate(itertools.pairwise([*self._starts, len(self.order)])):
            counts = reached[:, stage, : np.count_nonzero(reached[:, stage].sum(axis=0))]
            if not counts.size:
                break
            totals = counts.sum(axis=0)
            shares = counts / totals
            deviations = base_deviations[:, None] + shares - shares[:, :1]
            curve = base * totals / totals[0]
            values.append(curve[: stop - start])
            relative_errors = np.sqrt((deviations**2).sum(axis=0) * replicas / max(replicas - 1, 1))
            errors.append((curve * relative_errors)[: stop - start])
            if len(totals) <= stop - start:
                break
            base, base_deviations = curve[stop - start], deviations[:, stop - start]
        return np.concatenate(values or [[]]), np.concatenate(errors or [[]])


def final_drop(order: Array, probability: Array) -> float:
    """Return the share of the crossing probability that is lost over the last tenth of the way. A plateau has none."""
    earlier = np.interp(order[-1] - 0.1 * (order[-1] - order[0]), order, np.log(probability))
    return float(1 - probability[-1] / np.exp(earlier))
