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
    return asdict(estimate) | {"ci95": list(estimate.ci95)}


@dataclass(frozen=True)
class Scatter:
    """What the blocks tell of the sum of their deviations."""

    variance: float
    freedom: float  # degrees of freedom of `variance`
    stretches: float  # how many correlation times each replica has run
    drift: float  # the difference between the two halves of the run, in standard errors


def scatter(deviations: Array) -> Scatter:
    """From deviations of shape (replicas, blocks) that sum to zero.

    There are two estimates of the variance, and the larger is taken. One sums the autocovariance, pooled over the
    replicas, as far as Geyer's initial positive sequence goes (Statist. Sci. 7, 473 (1992)). It is precise, but can
    miss a slow mode. The other is the scatter between whole replicas, which misses nothing but is noisy.
    """
    replicas, blocks = deviations.shape
    covariance = np.array([np.vdot(deviations[:, lag:], deviations[:, : blocks - lag]) for lag in range(blocks)])
    if deviations.size < 2:
        return Scatter(math.inf, 1.0, 0.0, 0.0)
    if covariance[0] < 1e-24:  # every block agrees, but for rounding
        return Scatter(0.0, deviations.size - 1.0, math.inf, 0.0)
    pairs = np.append(covariance, np.zeros(2 + blocks % 2)).reshape(-1, 2).sum(axis=1)
    window = max(1, int(np.argmax(pairs <= 0)))  # in pairs of lags
    independent = deviations.size / min(4 * window - 1, blocks)
    variance = max(2 * pairs[:window].sum() - covariance[0], covariance[0]) / (1 - 1 / max(independent, 2))
    freedom = max(independent - 1, 1)
    if replicas > 1 and (between := float(np.sum(deviations.sum(axis=1) ** 2)) * replicas / (replicas - 1)) > variance:
        variance, freedom = between, replicas - 1
    drift = 2 * deviations[:, : blocks // 2].sum() / math.sqrt(variance)
    return Scatter(float(variance), float(freedom), float(blocks * covariance[0] / variance), float(drift))


@dataclass(frozen=True)
class Factor:
    """A positive estimate, and how far each (replica, block) pulls its logarithm. Factors multiply."""

    value: float
    deviations: Array

    @classmethod
    def ratio(cls, counts: Array, totals: Array, scale: float = 1.0) -> "Factor":
        """`scale` times the sum of `counts` over the sum of `totals`. Neither sum may be zero."""
        return cls(scale * float(counts.sum() / totals.sum()), counts / counts.sum() - totals / totals.sum())

    def __mul__(self, other: "Factor") -> "Factor":
        return Factor(self.value * other.value, self.deviations + other.deviations)

    def __truediv__(self, other: "Factor") -> "Factor":
        return Factor(self.value / other.value, self.deviations - other.deviations)

    @property
    def scatter(self) -> Scatter:
        return scatter(self.deviations)

    def estimate(self, unit: str = "") -> Estimate:
        """The interval is Student's, on the logarithm, since the errors of a product multiply."""
        from scipy.special import stdtrit  # slow to import

        found = self.scatter
        # With a single block nothing is known of the error, so call it 100%.
        error = math.sqrt(found.variance) if math.isfinite(found.variance) else 1.0
        spread = math.exp(min(float(stdtrit(found.freedom, 0.975)) * error, 100))
        return Estimate(self.value, self.value * error, (self.value / spread, self.value * spread), unit)


@dataclass(frozen=True)
class Mean:
    """An estimate of any sign, and how far each (replica, block) pulls it. Arithmetic keeps track of that."""

    value: float
    deviations: Array

    @classmethod
    def ratio(cls, sums: Array, totals: Array) -> "Mean":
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
        return Mean(1 - self.value, -self.deviations)

    def factor(self) -> Factor:
        """The value must be positive."""
        return Factor(self.value, self.deviations / self.value)

    def estimate(self, unit: str = "") -> Estimate:
        from scipy.special import stdtrit  # slow to import

        size = float(np.abs(self.deviations).max()) or 1.0  # `scatter` takes very small deviations for rounding
        found = scatter(self.deviations / size)
        error = size * math.sqrt(found.variance) if math.isfinite(found.variance) else abs(self.value)
        spread = float(stdtrit(found.freedom, 0.975)) * error
        return Estimate(self.value, error, (self.value - spread, self.value + spread), unit)


def jackknife(value: float, left_out: Array) -> Mean:
    """From the same estimate without each of several independent parts in turn."""
    parts = len(left_out)
    return Mean(float(value), ((left_out.mean() - left_out) * (parts - 1) / parts)[:, None])
