import numpy as np
import pytest
from scipy import sparse

from openmm_rare._statistics.basins import find_basins
from openmm_rare._statistics.markov import MarkovModel, with_detailed_balance


def walk(energies):
    """The chances of a walk in equilibrium on a line. The last node leads on into a product."""
    up, down = (0.3 / (1 + np.exp(sign * np.diff(energies))) for sign in (1, -1))
    links, to_product = np.diag(up, 1) + np.diag(down, -1), 0.2 * (np.arange(len(energies)) == len(energies) - 1)
    return links + np.diag(1 - links.sum(axis=1) - to_product), to_product


def model_of(counts, to_product):
    return MarkovModel.of(sparse.csr_array(counts), to_product, 0 * to_product, np.arange(len(counts)) < 2, 0)


def test_a_rate_keeps_its_accuracy_over_thirty_decades():
    energies = 70 * np.sin(np.linspace(0, 2.2, 80)) ** 2
    chances, to_product = walk(energies)
    density = np.exp(-energies)
    resistances = 1 / (density * np.append(np.diag(chances, 1), 0.2))[1:]
    committor = np.concatenate(([0, 0], np.cumsum(resistances)[:-1] / resistances.sum()))
    model = model_of(1e4 * chances, 1e4 * to_product)
    assert model.committor == pytest.approx(committor, rel=1e-6, abs=0)
    assert model.rate == pytest.approx(1 / resistances.sum() / (density @ (1 - committor)), rel=1e-6, abs=0)
    assert model.rate < 1e-30


def test_sensitivities_forecast_the_scatter():
    chances, to_product = walk(np.array([0, 0.5, 2, 3, 1.5, 1, 2.5, 4]))
    exact, far, samples, random = model_of(chances, to_product), np.arange(8) > 3, 20_000, np.random.default_rng(1)
    found = []
    for _ in range(draws := 400):
        counts = random.multinomial(samples, np.column_stack((chances, to_product))).astype(float)
        model = model_of(counts[:, :-1], counts[:, -1])
        found.append(np.log([model.rate, model.density[far].sum() / model.density[~far].sum()]))
    forecast = np.linalg.norm([exact.rate_sensitivities(), exact.odds_sensitivities(far)], axis=1) / samples**0.5
    assert np.std(found, axis=0) == pytest.approx(forecast, rel=3.5 / np.sqrt(2 * draws))


def test_the_fit_has_detailed_balance_and_keeps_the_rows():
    counts = np.random.default_rng(1).integers(1, 60, (5, 5)).astype(float)
    fitted, v = with_detailed_balance(sparse.csr_array(counts), np.zeros(5))
    flows = np.exp(-v)[:, None] * fitted.toarray()
    assert flows == pytest.approx(flows.T)
    assert fitted.sum(axis=1) == pytest.approx(counts.sum(axis=1), rel=1e-3)


@pytest.mark.parametrize(
    ("least_depth", "minima", "depths"),
    [(0.5, [1, 5, 3], [np.inf, 5, 1]), (2, [1, 5], [np.inf, 5]), (6, [1], [np.inf])],
)
def test_a_shallow_minimum_joins_the_basin_that_it_overflows_into(least_depth, minima, depths):
    energies = np.array([2, 0, 4, 3, 6, 1, 2, np.inf])
    basins = find_basins(energies, [[m for m in (n - 1, n + 1) if 0 <= m < 8] for n in range(8)], least_depth)
    assert (basins.minima, basins.depths) == (minima, depths)
    assert (basins.labels[3] == basins.labels[1], basins.labels[7]) == (least_depth > 1, -1)
