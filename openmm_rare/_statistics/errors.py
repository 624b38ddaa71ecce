"""Estimates, and error bars that allow for correlation in time and between the factors of a product."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from openmm_rare._arrays import Array


@dataclass(frozen=True)
class Estimate:
    """A value with its standard error and 95% confidence interval."""

    value: float
    stderr: float
    ci95: tuple[float, float]
    unit: str = ""

    @property
    def relative_error(self) -> float:
        return self.stderr / abs(self.value) if self.value else math.inf

    def __str__(self) -> str:
        low, high = self.ci95
        value = " ".join(filter(None, (f"{self.value:.3g} +- {self.stderr:.2g}", self.unit)))
        return f"{value} (95%: {low:.3g} to {high:.3g})"


def as_entry(estimate: Estimate) -> dict[str, Any]:
    """Return the estimate as an entry of result.json."""
    return asdict(estimate) | {"ci95": list(estimate.ci95)}


@dataclass(frozen=True)
class Scatter:
    """The variance of a sum of block deviations, and how far that variance can be trusted."""

    variance: float
    freedom: float  # degrees of freedom of `variance`
    stretches: float  # how many correlation times each replica has run
    drift: float  # the difference between the two halves of the run, in standard errors


def scatter(deviations: Array) -> Scatter:
    """Estimate the variance of the sum of deviations, which have shape (replicas, blocks) and sum to zero.

    There are two estimates of the variance, and the larger is taken. One sums the autocovariance, pooled over the
    replicas, as far as Geyer's initial positive sequence goes (Statist. Sci. 7, 473 (1992)). It is precise, but can
    miss a slow mode. The other is the scatter between whole replicas, which misses nothing but is noisy.
    """
    replicas, blocks = deviations.shape
    covariance = np.array([np.vdot(deviations[:, lag:], deviations[:, : blocks - lag]) for lag in range(blocks)])
    if deviations.size < 2:
        return Scatter(variance=math.inf, freedom=1.0, stretches=0.0, drift=0.0)
    if covariance[0] < 1e-24:  # every block agrees, but for rounding
        return Scatter(variance=0.0, freedom=deviations.size - 1.0, stretches=math.inf, drift=0.0)
    pairs = np.append(covariance, np.zeros(2 + blocks % 2)).reshape(-1, 2).sum(axis=1)
    window = max(1, int(np.argmax(pairs <= 0)))  # in pairs of lags
    lengths = np.logical_or.accumulate(deviations != 0, axis=1).sum(axis=1)  # a replica may have been added late
    if lengths.min() >= blocks / 2:
        lengths[:] = blocks
    length = float(np.sum(lengths**2) / lengths.sum())  # of the replica that a typical block belongs to
    independent = int(lengths.sum()) / min(4 * window - 1, length)
    variance = max(2 * pairs[:window].sum() - covariance[0], covariance[0]) / (1 - 1 / max(independent, 2))
    freedom = max(independent - 1, 1)
    if replicas > 1:
        effective = max(float(lengths.sum() ** 2 / np.sum(lengths**2)), 2.0)
        between = float(np.sum(deviations.sum(axis=1) ** 2)) * effective / (effective - 1)
        if between > variance:
            variance, freedom = between, effective - 1
    drift = 2 * deviations[:, : blocks // 2].sum() / math.sqrt(variance)
    stretches = length * covariance[0] / variance
    return Scatter(variance=float(variance), freedom=float(freedom), stretches=float(stretches), drift=float(drift))


@dataclass(frozen=True)
class Factor:
    """A positive estimate, with the contribution of each (replica, block) to the error of its logarithm.

    These deviations are of first order (the delta method). They add when factors multiply, which carries along the
    correlation between the factors.
    """

    value: float
    deviations: Array

    @classmethod
    def ratio(cls, counts: Array, totals: Array, scale: float = 1.0) -> "Factor":
        """Return `scale` times the sum of `counts` over the sum of `totals`. Neither sum may be zero."""
        return cls(scale * float(counts.sum() / totals.sum()), counts / counts.sum() - totals / totals.sum())

    def __mul__(self, other: "Factor") -> "Factor":
        return Factor(self.value * other.value, self.deviations + other.deviations)

    def __truediv__(self, other: "Factor") -> "Factor":
        return Factor(self.value / other.value, self.deviations - other.deviations)

    @property
    def scatter(self) -> Scatter:
        return scatter(self.deviations)

    def estimate(self, unit: str = "") -> Estimate:
        """Return the value with its errors. The interval is Student's on the logarithm, since errors multiply."""
        from scipy.special import stdtrit  # slow to import

        found = self.scatter
        # With a single block nothing is known of the error, so call it 100%.
        error = math.sqrt(found.variance) if math.isfinite(found.variance) else 1.0
        spread = math.exp(min(float(stdtrit(found.freedom, 0.975)) * error, 100))
        return Estimate(self.value, self.value * error, (self.value / spread, self.value * spread), unit)


@dataclass(frozen=True)
class Mean:
    """An estimate of any sign, with the contribution of each (replica, block) to its error.

    Arithmetic propagates these deviations to first order (the delta method).
    """

    value: float
    deviations: Array

    @classmethod
    def ratio(cls, sums: Array, totals: Array) -> "Mean":
        """Return the sum of `sums` over the sum of `totals`."""
        value = float(sums.sum() / totals.sum())
        return cls(value, (sums - value * totals) / totals.sum())

    def __sub__(self, other: "Mean") -> "Mean":
        return Mean(self.value - other.value, self.deviations - other.deviations)

    def __add__(self, other: "Mean") -> "Mean":
        return Mean(self.value + other.value, self.deviations + other.deviations)

    def __mul__(self, other: "Mean") -> "Mean":
        return Mean(self.value * other.value, self.deviations * other.value + other.deviations * self.value)

    def __truediv__(self, other: "Mean") -> "Mean":
        value = self.value / other.value
        return Mean(value, (self.deviations - value * other.deviations) / other.value)

    def complement(self) -> "Mean":
        """Return 1 minus this estimate."""
        return Mean(1 - self.value, -self.deviations)

    def factor(self) -> Factor:
        """Return the same estimate as a `Factor`. The value must be positive."""
        return Factor(self.value, self.deviations / self.value)

    def estimate(self, unit: str = "") -> Estimate:
        """Return the value with its standard error and Student's interval."""
        from scipy.special import stdtrit  # slow to import

        size = float(np.abs(self.deviations).max()) or 1.0  # `scatter` takes very small deviations for rounding
        found = scatter(self.deviations / size)
        error = size * math.sqrt(found.variance) if math.isfinite(found.variance) else abs(self.value)
        spread = float(stdtrit(found.freedom, 0.975)) * error
        return Estimate(self.value, error, (self.value - spread, self.value + spread), unit)


def jackknife(value: float, left_out: Array) -> Mean:
    """Return `value` with its jackknife error. `left_out` is the estimate without each independent part in turn."""
    parts = len(left_out)
    return Mean(float(value), ((left_out.mean() - left_out) * (parts - 1) / parts)[:, None])
