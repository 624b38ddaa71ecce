"""Partial paths, and time as the transition parameter."""

import mdtraj
import numpy as np
import pytest
from support import LANGEVIN, WELL, assert_agrees, brownian_rate, changed, cli, double_well, long, run

from openmm_rare import InputError, Study
from openmm_rare._statistics.errors import Mean
from openmm_rare._statistics.hopping import long_distance

pytestmark = pytest.mark.usefixtures("small_bootstrap")


def tilted(x):
    return double_well(x) + 0.15 * x


PPTIS = changed(WELL, system__potential="x^4 - 2*x^2 + 0.15*x", sampling__method="pptis", stop__relative_error=0.08)
THERE = brownian_rate(tilted, 0.25, (-3, -0.9), (-0.9, 0.9))[0]
BACK = brownian_rate(tilted, 0.25, (0.9, 3), (0.9, -0.9))[0]


def test_the_recursion_solves_a_walk_that_remembers_its_last_step():
    random, size = np.random.default_rng(0), 5
    ups, downs = random.uniform(0.1, 0.9, (2, size))
    # The unknowns are the chances to end in the product, at each interface on the way up and on the way down.
    matrix, known = np.eye(2 * size), np.zeros(2 * size)
    for row, (site, chance) in enumerate([*enumerate(ups), *enumerate(1 - downs)]):
        if site + 1 < size:
            matrix[row, site + 1] -= chance
        else:
            known[row] = chance
        if site:
            matrix[row, size + site - 1] -= 1 - chance
    exact = np.linalg.solve(matrix, known)
    found = long_distance(*([Mean(value, np.zeros(1)) for value in values] for values in (ups, downs)))
    assert [mean.value for mean in found] == pytest.approx([exact[0], 1 - exact[-1]])


@pytest.mark.parametrize(
    ("platform", "changes"),
    [
        long("compiled", {}),
        long("compiled", {"sampling__interfaces": [-0.8, -0.4, 0.0, 0.4, 0.8], "sampling__pptis": {"move": "one-way"}}),
        ("Reference", {"stop__relative_error": 0.2}),
    ],
    ids=str,
)
def test_both_rates_and_their_ratio(tmp_path, platform, changes):
    result = run(changed(PPTIS, **changes), tmp_path, platform).result
    assert result.warnings == []
    assert_agrees(result.rate, THERE)
    assert_agrees(result.estimate("reverse_rate"), BACK)
    assert_agrees(result.estimate("equilibrium_constant"), THERE / BACK)
    assert_agrees(result.estimate("memory_factor"), 1.0)
    middle = result["ensembles"][2]
    assert middle["up"]["value"] + middle["back_down"]["value"] == pytest.approx(1)


@pytest.mark.long
def test_automatic_interfaces_outlast_the_memory_of_speed(tmp_path):
    tables = changed(PPTIS, dynamics=LANGEVIN | {"temperature": 0.3, "friction": 5, "steps_per_frame": 2})
    exact = run(changed(tables, sampling__method="direct", stop__relative_error=0.03), tmp_path / "direct").result.rate
    auto = run(changed(tables, stop__relative_error=0.1), tmp_path / "auto").result
    assert auto.warnings == []
    assert np.diff(auto["interfaces"]).min() > 2 * np.sqrt(0.3) / 5
    assert_agrees(auto.rate, exact.value, exact.stderr)
    close = changed(
        tables, dynamics__friction=1, sampling__interfaces=[-0.8, -0.6, -0.2, 0.4], stop__relative_error=0.3
    )
    assert run(close, tmp_path / "close").result.warnings[0].startswith("Memory may not be lost")


@pytest.mark.long
def test_the_swaps_find_a_slow_coordinate_that_pulls_paths_back(tmp_path):
    system = {"potential": "x^4 - 2*x^2 + 0.3*(y - 5*x)^2", "start": [-1.0, -5.0]}
    tables = changed(
        PPTIS,
        system=system,
        dynamics__temperature=0.5,
        dynamics__steps_per_frame=1,
        states={"A": "x < -0.7", "B": "x > 0.1"},
    )
    result = run(
        changed(tables, sampling__interfaces=[-0.6, -0.4, -0.2, 0.0], stop__relative_error=0.15), tmp_path
    ).result
    assert result["memory_factor"]["value"] < 1
    assert result.warnings[0].startswith("Memory is not lost")


def test_more_than_two_states_are_refused():
    with pytest.raises(InputError, match=r"2 states only.*retis"):
        Study.from_settings(**changed(PPTIS, states__C="x < -2", states__A="-2 < x < -0.9"))


TIME = changed(
    WELL,
    dynamics=LANGEVIN | {"temperature": 0.14, "steps_per_frame": 4},
    states={"A": "x < -0.9"},
    sampling={"method": "time-tis"},
    stop__relative_error=0.12,
)


@pytest.fixture(scope="module")
def escape_rate(tmp_path_factory):
    tables = changed(TIME, states__B="x > 0.9", sampling={"method": "direct"}, stop__relative_error=0.05)
    return run(tables, tmp_path_factory.mktemp("direct")).result.rate


@pytest.mark.parametrize(
    ("platform", "changes"),
    [
        ("compiled", {"states__A": "x < -0.6"}),
        long("Reference", {"sampling__time-tis": {"durations": [12, 20, 40, 120]}, "stop__relative_error": 0.3}),
    ],
    ids=["automatic", "given"],
)
def test_time_finds_the_product_and_the_rate(tmp_path, escape_rate, platform, changes):
    done = run(changed(TIME, **changes), tmp_path, platform)
    assert done.result.warnings == []
    assert_agrees(done.result.rate, escape_rate.value, escape_rate.stderr)
    assert cli("export", tmp_path).returncode == 0
    ends = mdtraj.load(str(tmp_path / "export/ends.pdb")).xyz[:, 0, 0]
    assert len(ends) >= 10
    assert np.median(ends) == pytest.approx(1, abs=0.15)


def test_a_plateau_that_many_excursions_reach_is_passed_and_named(tmp_path):
    result = run(changed(TIME, states__A="x < -0.35", stop={"md_steps": 6_000_000}), tmp_path).result
    assert result.rate is None
    assert result.warnings[0].startswith("The bootstrap has passed a plateau")


def test_durations_that_stop_short_of_the_plateau_are_reported(tmp_path):
    tables = changed(TIME, **{"sampling__time-tis": {"durations": [10]}}, stop__relative_error=0.2)
    assert run(tables, tmp_path).result.warnings[0].startswith("There is no plateau")


@pytest.mark.long
def test_an_escaped_flux_trajectory_comes_back_whatever_the_length_cap(tmp_path):
    tables = changed(
        TIME, dynamics__temperature=0.3, stop__relative_error=0.3, **{"sampling__time-tis": {"durations": [20, 60]}}
    )
    free, capped = (run(changed(tables, sampling__max_path_length=n), tmp_path / str(n)).result for n in (10**4, 100))
    assert free.warnings[-1].startswith("The reaction is too fast for a plateau")
    assert_agrees(capped.estimate("flux"), free["flux"]["value"], free["flux"]["stderr"])
