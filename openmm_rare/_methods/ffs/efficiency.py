"""Cost and variance of the forward flux methods: Allen, Frenkel and ten Wolde, J. Chem. Phys. 124, 194111 (2006).

Both are for one point at the first interface: the cost in MD steps, and the relative variance of the crossing
probability. Equation numbers are the paper's. `trials` are its k_i. In direct FFS they count for each point at the
first interface, and in the other two for each point at their own interface.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

Scheme = Literal["ffs", "branched-growth", "rosenbluth"]
SCHEMES: tuple[Scheme, ...] = ("ffs", "branched-growth", "rosenbluth")


@dataclass(frozen=True)
class StageModel:
    """What the theory needs to know of a problem and its interfaces."""

    point_cost: float  # R
    trial_costs: Sequence[float]  # C_i
    probabilities: Sequence[float]  # p_i, none of them 0
    variances: Sequence[float]  # U_i


@dataclass(frozen=True)
class Forecast:
    """The theory's cost in MD steps, and its relative variance, for one point at the first interface."""

    cost: float
    variance: float
    fired: list[float]  # trials from each interface

    @property
    def efficiency(self) -> float:
        """1 / (cost times variance), Eq. 4."""
        return 1 / (self.cost * self.variance) if self.variance else math.inf


def forecast(scheme: Scheme, model: StageModel, trials: Sequence[float], points: float = 1000) -> Forecast:
    """Return the cost (Eqs. 9, 11 and 12) and the variance (Eqs. 50 to 52). Only direct FFS uses `points`, N_0."""
    cost, variance, fired = model.point_cost, 0.0, []
    present = 1.0  # the chance of getting this far; in branched growth, the number of branches
    stored = 1.0  # N_i / N_0
    stages = zip(trials, model.probabilities, model.variances, model.trial_costs, strict=True)
    thetas = acceptances(model.probabilities, trials) if scheme == "rosenbluth" else itertools.repeat(1.0)
    for (k, p, u, trial_cost), theta in zip(stages, thetas, strict=False):
        together = k * points if scheme == "ffs" else k  # trials that must all fail to end the calculation
        spread = (1 - p) / (p * k) + u / p**2 * max(0.0, 1 - 1 / together) / stored
        variance += spread * (2 - theta) / theta / present
        fired.append(k * present)
        cost += fired[-1] * trial_cost
        present = max(present * (k * p if scheme == "branched-growth" else _any_success(p, together)), 1e-280)
        stored = k * p if scheme == "ffs" else 1.0
    return Forecast(cost, variance, fired)


def acceptances(probabilities: Sequence[float], trials: Sequence[float]) -> list[float]:
    """Return the Rosenbluth method's acceptance at each interface.

    If its weights are log-normal with the variance of Eq. 45, that is erfc(sigma / 2). This stands in for Eq. 44, which
    as printed is not 1 for equal weights.
    """
    found, variance = [], 0.0
    for p, k in zip(probabilities, trials, strict=True):
        found.append(max(math.erfc(math.sqrt(max(variance, 0.0)) / 2), 1e-12))
        some = _any_success(p, k)
        variance += some * (1 - p) / (k * p) - (1 - some)
    return found


def _any_success(p: float, trials: float) -> float:
    return 1.0 if p >= 1 else -math.expm1(trials * math.log1p(-p))


def distances(reactant: float, interfaces: Sequence[float], product: float) -> list[tuple[float, float]]:
    """Return how far a success and a failure travel from each interface, given the order at the states' edges."""
    stages = itertools.pairwise([*interfaces, product])
    return [(max(high - low, 0.0), max(low - reactant, 0.0)) for low, high in stages]


def linear_costs(slope: float, spans: Sequence[tuple[float, float]], probabilities: Sequence[float]) -> list[float]:
    """Return the cost C_i of a trial from each interface: Eq. 6, with S as `slope` and `spans` from `distances`."""
    return [slope * (p * up + (1 - p) * down) for (up, down), p in zip(spans, probabilities, strict=True)]


def fitted_slope(samples: Sequence[tuple[float, float]]) -> float:
    """Fit S by least squares through the origin, to pairs of a distance and the mean steps over it (Fig. 7)."""
    return sum(x * y for x, y in samples) / (sum(x * x for x, _ in samples) or math.inf)
