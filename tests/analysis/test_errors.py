import numpy as np
import pytest
from scipy import signal

from openmm_rare._sampling.diagnostics import convergence_warnings
from openmm_rare._statistics.blocks import BlockSums
from openmm_rare._statistics.crossing import CrossingCurve, final_drop
from openmm_rare._statistics.errors import Factor


def correlated(random, memory, replicas=12, blocks=50):
    """Counts around 1000 whose successive blocks have the correlation `memory`."""
    noise = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.standard_normal((replicas, blocks + 500)))
    return 1000 + 100 * noise[:, 500:]


def ratio(counts):
    return Factor.ratio(counts, np.full(counts.shape, 2000.0))


@pytest.mark.parametrize(("memory", "replicas"), [(0.0, 12), (0.8, 12), (0.98, 12), (0.8, 4)])
def test_intervals_cover_and_errors_match_the_scatter(memory, replicas):
    random, trials = np.random.default_rng(1), 600
    estimates = [ratio(correlated(random, memory, replicas)).estimate() for _ in range(trials)]
    covered = np.mean([estimate.ci95[0] < 0.5 < estimate.ci95[1] for estimate in estimates])
    assert covered > 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / trials)
    reported = np.sqrt(np.mean([estimate.stderr**2 for estimate in estimates]))
    assert 0.9 < reported / np.std([estimate.value for estimate in estimates]) < 1.25


def test_correlation_between_factors_is_counted():
    counts = correlated(np.random.default_rng(2), 0.5)
    factor = ratio(counts)
    assert (factor * factor).estimate().relative_error == pytest.approx(2 * factor.estimate().relative_error)
    assert (factor * Factor.ratio(np.ones(counts.shape), counts)).estimate().relative_error == 0


def test_doubts_name_their_reason():
    random = np.random.default_rng(3)
    good = correlated(random, 0.2)
    cases = {
        "several correlation times": correlated(random, 0.0) + 500 * random.random((12, 1)),
        "two halves": good + np.linspace(-100, 100, 50),
        "independent events": random.poisson(0.01, (12, 50)),
    }
    assert convergence_warnings(ratio(good), {"it": ratio(good)}) == []
    for reason, counts in cases.items():
        (warning,) = convergence_warnings(ratio(counts), {"it": ratio(counts)})
        assert reason in warning


def test_block_sums_are_bounded_and_do_not_depend_on_the_order_of_records():
    random = np.random.default_rng(4)
    records = np.zeros(5000, dtype=[("cycle", "i4"), ("replica", "i4")])
    records["cycle"], records["replica"] = np.arange(5000) // 5, random.integers(0, 3, 5000)
    forward, shuffled = BlockSums(1), BlockSums(1)
    for chunk in np.array_split(records, 50):
        forward.add(chunk, 0)
    shuffled.add(random.permutation(records), 0)
    assert np.array_equal(forward.sums, shuffled.sums)
    assert forward.sums.shape == (3, 64, 1)
    assert forward.kept().sum() == np.count_nonzero(records["cycle"] >= forward.first_kept_cycle) < 4500


def test_the_crossing_curve_matches_its_stages():
    random, interfaces = np.random.default_rng(5), np.array([0.0, 1.0, 2.5])
    curve = CrossingCurve(interfaces.tolist(), 4.0, replicas=20)
    ensemble = random.integers(0, 3, 60_000)
    curve.add(random.integers(0, 20, 60_000), ensemble, interfaces[ensemble] + random.exponential(1, 60_000))
    values, errors = curve.probabilities()
    assert np.all(np.abs(values - np.exp(-curve.order)) <= 4 * errors)
    assert errors[-1] / values[-1] < 0.04
    assert final_drop(curve.order, np.exp(-curve.order)) == pytest.approx(1 - np.exp(-0.4))
