"""The paper's formulas, against forward flux sampling with coin tosses for trials."""

import math

import numpy as np
import pytest

from openmm_rare._methods.ffs.efficiency import SCHEMES, StageModel, acceptances, distances, forecast, linear_costs
from openmm_rare._methods.ffs.tuning import StageStatistics, best_trials

P, U, COSTS = np.array([0.2, 0.4, 0.6]), np.array([0.02, 0.05, 0.03]), np.array([3.0, 10.0, 20.0])
LANDSCAPE = StageModel(50.0, COSTS, P, U)


def chances(stage, size, random):
    """Of success, for as many states: a beta distribution with the stage's mean and variance."""
    count = P[stage] * (1 - P[stage]) / U[stage] - 1
    return random.beta(P[stage] * count, (1 - P[stage]) * count, size)


def tossed(scheme, k, points, random):
    """The estimate and the cost of one block. Rosenbluth has k = 1, so that its weights are all equal."""
    states, estimate, cost = points, 1.0, 50.0 * points
    for stage in range(3):
        fired = random.multinomial(k * points, np.full(states, 1 / states)) if scheme == "ffs" else np.full(states, k)
        states = random.binomial(fired, chances(stage, states, random)).sum()
        estimate, cost = estimate * states / fired.sum(), cost + fired.sum() * COSTS[stage]
    return estimate, cost / points


@pytest.mark.parametrize(("scheme", "k"), [("ffs", 1), ("ffs", 6), ("branched-growth", 4), ("rosenbluth", 1)])
def test_cost_and_variance(scheme, k):
    random, blocks, points = np.random.default_rng(1), 2000, 500
    estimates, costs = np.array([tossed(scheme, k, points, random) for _ in range(blocks)]).T
    expected = forecast(scheme, LANDSCAPE, [k] * 3, points)
    assert costs.mean() == pytest.approx(expected.cost, abs=3.5 * costs.std() / math.sqrt(blocks) + 1e-9)
    assert points * estimates.var() / P.prod() ** 2 == pytest.approx(expected.variance, rel=3.5 * math.sqrt(2 / blocks))


def test_the_rosenbluth_formulas_by_hand():
    sigma_squared = (1 - 0.8**5) * 0.8 / (5 * 0.2) - 0.8**5
    theta = acceptances(P, [5, 2, 2])
    assert theta[:2] == pytest.approx([1, math.erfc(math.sqrt(sigma_squared) / 2)])
    found = forecast("rosenbluth", StageModel(50.0, COSTS[:2], P[:2], U[:2]), [5, 2])
    assert found.cost == pytest.approx(50 + 5 * 3 + 2 * 10 * (1 - 0.8**5))
    second = (0.6 / 0.8 + 0.05 / 0.16 / 2) * (2 - theta[1]) / theta[1] / (1 - 0.8**5)
    assert found.variance == pytest.approx(0.8 + 0.5 * 0.8 + second)


def test_the_cost_of_a_trial_is_linear_in_distance():
    assert linear_costs(100, distances(-1, [-1, 0], 2), [0.1, 0.5]) == pytest.approx([10, 150])


@pytest.mark.parametrize("scheme", SCHEMES)
def test_chosen_trials_beat_any_even_number(scheme):
    statistics = StageStatistics(
        500.0, 1.0, (50.0, 200.0, 400.0, 800.0), (0.05, 0.2, 0.4, 0.7), (1e-3, 0.01, 0.01, 0.0)
    )

    def waste(trials, store_every):
        found = statistics.forecast(scheme, trials, store_every)
        return found.cost * (found.variance + statistics.bunching / store_every)

    assert waste(*best_trials(scheme, statistics)) < min(waste([k] * 4, 1) for k in range(1, 40))
    assert best_trials(scheme, statistics, [3.0] * 4, 7) == ((3.0,) * 4, 7)
