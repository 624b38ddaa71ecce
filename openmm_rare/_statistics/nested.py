"""From the energies that nested sampling removes to averages at any temperature.

Skilling, Bayesian Anal. 1, 833 (2006). Independent pools merge into one run whose live count is the sum of theirs.
"""

import math
from dataclasses import dataclass

import numpy as np

from openmm_rare._arrays import Array


@dataclass(frozen=True)
class Levels:
    """The live points that nested sampling has removed, from the highest energy down."""

    rows: Array  # with the columns energy, live, replica and cycle at least
    log_volumes: Array  # of the phase space below each energy, relative to that below the starting limit
    log_shells: Array  # of the phase space that each stands for

    @classmethod
    def merged(cls, rows: Array) -> "Levels":
        """Merge pools into one run. Each pool's rows must be in the order of their removal, down to its last."""
        rows = rows[np.lexsort((rows["replica"], rows["cycle"]))]
        live = rows["live"].astype(np.int64)
        last = live == 1
        change = np.where(last, 0, np.roll(live, -1)) - live  # in a pool's live count, when it loses this point
        order = np.argsort(-rows["energy"], kind="stable")
        together = live[np.roll(last, 1)].sum() + np.cumsum(change[order]) - change[order]
        log_volumes = -np.cumsum(1 / together)
        return cls(rows[order], log_volumes, log_volumes + np.log(np.expm1(1 / together)))

    def missing(self, beta: float) -> float:
        """Estimate the partition function above the starting limit, relative to that below.

        This assumes that ln(volume) goes on rising with the slope that it has just below the limit.
        """
        top, at = self.rows["energy"][0], int(np.argmax(self.log_volumes < -0.5))
        slope = -self.log_volumes[at] / max(top - self.rows["energy"][at], 1e-300)  # d ln(volume) / dE
        if beta <= slope:
            return math.inf
        return slope / (beta - slope) * math.exp(min(-beta * top - self.weights(beta)[0], 100))

    def log_ratio(self, beta: float, other: float) -> tuple[float, float]:
        """Return ln(Z(beta) / Z(other)), and the variance that it has if every new live point is an exact draw."""
        (log, shares), (other_log, other_shares) = self.weights(beta), self.weights(other)
        shrinkages = -np.diff(self.log_volumes, prepend=0)
        return log - other_log, float(np.sum((shrinkages * np.cumsum(shares - other_shares)) ** 2))

    def weights(self, beta: float) -> tuple[float, Array]:
        """Return the logarithm of the partition function, and each removed point's share of it."""
        logs = self.log_shells - beta * self.rows["energy"]
        shares = np.exp(logs - logs.max())
        return float(logs.max() + np.log(shares.sum())), shares / shares.sum()


def merging_bias(pools: list[Levels], beta: float, other: float) -> float:
    """Estimate by how much merging the pools puts ln(Z(beta) / Z(other)) too low.

    Merging averages logarithms, which is right if the pools differ only by the noise of nested sampling itself. A pool
    that has lost a mechanism differs by more, and the mean of a logarithm falls short by half of that extra variance.
    """
    logs, variances = np.array([pool.log_ratio(beta, other) for pool in pools]).T
    shares = np.array([pool.rows["live"][0] for pool in pools], dtype=float)
    shares /= shares.sum()
    return max(0.0, float(shares @ ((logs - shares @ logs) ** 2 - (1 - shares) * variances)) / 2)
