"""Rates of one particle of unit mass in V = x^4 - 2 x^2, by means that share no code with the package."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigs


def potential(x: np.ndarray) -> np.ndarray:
    return x**4 - 2 * x**2


def brownian_rate(kT: float, edge: float = 0.9) -> float:
    """At unit friction, by quadrature: the current between the states, over the population that was last in A."""
    x = np.linspace(-3, edge, 39_001)
    density = np.exp(-potential(x) / kT)
    resistance = np.cumsum((x > -edge) / density)
    return kT / resistance[-1] / np.sum(density * (1 - resistance / resistance[-1])) / (x[1] - x[0]) ** 2


def frictionless_rate(kT: float) -> float:
    """Nothing turns back on the barrier, so transition state theory is exact."""
    x = np.linspace(-3, 0, 10_001)
    return np.sqrt(kT / (2 * np.pi)) / np.trapezoid(np.exp(-potential(x) / kT), x)


def langevin_rate(kT: float, friction: float, points: int = 80, orders: int = 30) -> float:
    """Half of the slowest relaxation rate of Kramers' equation, on a grid in x and Hermite functions in v."""
    x, step = np.linspace(-1.9, 1.9, points, retstep=True)
    apart = np.subtract.outer(np.arange(points), np.arange(points))
    slope = (apart != 0) * (-1.0) ** apart / np.where(apart, apart, 1) / step  # of sinc functions
    push = np.sqrt(kT) * slope + np.diag(4 * x**3 - 4 * x) / (2 * np.sqrt(kT))
    up = sparse.kron(sparse.diags(np.sqrt(np.arange(1, orders)), -1), push)
    decay = up - up.T + friction * sparse.kron(sparse.diags(np.arange(orders, dtype=float)), sparse.identity(points))
    return float(eigs(decay.tocsc(), 2, sigma=-1e-4, return_eigenvectors=False).real.max()) / 2
