"""Table I of the Maier-Stein system by brute force, with no code of the product. It settles where the paper is off."""

import numba
import numpy as np

INTERFACES = np.array([-0.7, -0.5, -0.3, -0.1, 0.1, 0.3, 0.5, 0.7])
_BLOCKS, _STEPS, _TRIALS = 20, 30_000_000, 20
_THINNING = np.array([100, 12, 3, 1, 1, 1, 1])  # the share of first crossings that fire trials is one over this


@numba.njit
def _step(x: float, y: float, random: np.random.Generator) -> tuple[float, float]:
    noise = (0.1 * 0.02) ** 0.5
    fx, fy = x - x**3 - 6.67 * x * y**2, -2 * y * (1 + x**2)
    return x + 0.02 * fx + noise * random.standard_normal(), y + 0.02 * fy + noise * random.standard_normal()


@numba.njit
def _block(random: np.random.Generator) -> np.ndarray:
    """For each interface: the points tried, their successes s, and s (s - 1). The points come from one plain run."""
    sums, x, y, level = np.zeros((7, 3)), -1.0, 0.0, 0
    for _ in range(_STEPS):
        x, y = _step(x, y, random)
        if x < INTERFACES[0]:
            level = 0
        while level < 7 and x >= INTERFACES[level]:
            if random.random() * _THINNING[level] < 1:
                successes = 0
                for _ in range(_TRIALS):
                    u, v = x, y
                    while INTERFACES[0] <= u < INTERFACES[level + 1]:
                        u, v = _step(u, v, random)
                    successes += u >= INTERFACES[0]
                sums[level] += np.array([1, successes, successes * (successes - 1)])
            level += 1
        if x >= INTERFACES[-1]:
            x, y = -1.0, 0.0
    return sums


def table() -> tuple[np.ndarray, np.ndarray]:
    """The values and their standard errors, with a row of p_i and a row of U_i."""
    random = np.random.default_rng(1)
    points, singles, doubles = np.array([_block(random) for _ in range(_BLOCKS)]).transpose(2, 0, 1)
    p = singles / points / _TRIALS
    blocks = np.array([p, doubles / points / (_TRIALS * (_TRIALS - 1)) - p**2])
    return blocks.mean(axis=1), blocks.std(axis=1, ddof=1) / np.sqrt(_BLOCKS)
