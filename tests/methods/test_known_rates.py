"""Whole runs against exact answers. Each is seeded, and agrees if it is within 3.5 of its own standard errors."""

import numpy as np
import pytest
from support import (
    LANGEVIN,
    WELL,
    WELL_RATE,
    assert_agrees,
    brownian_rate,
    changed,
    deviation,
    double_well,
    long,
    need,
    run,
)

from openmm_rare import Result, Study
from openmm_rare._paths.moves import shoot


def test_the_quadrature_gives_the_known_value():
    assert brownian_rate(double_well, 0.1, (-3, -0.9), (-0.9, 0.9))[0] == pytest.approx(3.918e-5, rel=1e-3)


@pytest.mark.parametrize(
    ("platform", "error"),
    [long("compiled", 0.04), long("Reference", 0.12), ("CPU", 0.2), long("OpenCL", 0.3), ("CUDA", 0.15), ("HIP", 0.15)],
)
def test_tis_gives_the_brownian_rate(tmp_path, small_bootstrap, platform, error):
    need(platform)
    tables = changed(WELL, stop__relative_error=error)
    result = run(tables, tmp_path, platform, copies=64).result
    assert result.converged
    assert result.rate.relative_error <= error
    assert_agrees(result.rate, WELL_RATE)


@pytest.mark.long
def test_default_retis_gives_the_brownian_rate_closely_enough_to_catch_a_quarter(tmp_path):
    result = run(changed(WELL, sampling__method="retis", stop__relative_error=0.04), tmp_path).result
    assert result.converged
    assert_agrees(result.rate, WELL_RATE)
    assert min(abs(deviation(result.rate, factor * WELL_RATE)) for factor in (0.75, 1.25)) > 3.5


def test_shooting_without_the_length_factor_is_caught(tmp_path, monkeypatch):
    monkeypatch.setattr(shoot, "drawn_limit", lambda choices, u_accept: 10**5)
    assert abs(deviation(run(WELL, tmp_path).result.rate, WELL_RATE)) > 3.5


@pytest.mark.parametrize(
    "changes",
    [
        long({"sampling__tis": {"path_end": "interface"}}),
        long({"sampling__tis": {"path_end": "interface", "exchange": False}}),
        long({"sampling__tis": {"exchange": False}}),
        {"sampling__interfaces": [-0.7, -0.5, -0.3]},
        long({"sampling__interfaces": [-0.95, -0.5]}),
        long({"sampling__interfaces": [-0.5]}),
        long({"sampling__order": "floor(4*x)"}),
        long({"sampling__interfaces": [-0.8, -0.6, "x^3 > -0.05", "x > -0.1 or -0.5 < x < -0.49"]}),
        {"sampling__method": "direct"},
    ],
    ids=str,
)
def test_every_way_to_ask_gives_the_same_rate(tmp_path, changes):
    result = run(changed(WELL, **changes), tmp_path).result
    assert result.converged
    assert_agrees(result.rate, WELL_RATE)


@pytest.mark.parametrize("path_end", ["state", "interface"])
@pytest.mark.long
def test_frames_so_far_apart_that_paths_jump_over_interfaces(tmp_path, path_end):
    """Many paths have no frame between their ends. Brute force with the same frames is the reference."""
    tables = changed(WELL, dynamics=LANGEVIN | {"steps_per_frame": 30}, stop__relative_error=0.06)
    direct = run(changed(tables, sampling__method="direct"), tmp_path / "direct").result.rate
    tis = run(changed(tables, sampling__tis={"path_end": path_end}), tmp_path / "tis").result.rate
    assert_agrees(tis, direct.value, direct.stderr)


@pytest.mark.parametrize("method", [long("tis"), long("retis"), "direct"])
def test_canonical_starting_points_give_transition_state_theory_in_one_dimension(tmp_path, method):
    """With no friction nothing turns back on the barrier, so the theory is exact."""
    kT, x = 0.3, np.linspace(-3, 0, 10001)
    exact = np.sqrt(kT / (2 * np.pi)) / np.trapezoid(np.exp(-double_well(x) / kT), x)
    dynamics = {"kind": "nve", "timestep": 0.025, "temperature": kT}
    tables = changed(WELL, dynamics=dynamics, sampling__method=method)
    assert_agrees(run(tables, tmp_path).result.rate, exact)


@pytest.mark.long
@pytest.mark.parametrize("method", ["tis", "retis"])
def test_one_particle_above_the_barrier_crosses_once_a_period(tmp_path, method):
    x = np.sqrt(1 + np.sqrt(1.5)) * np.sin(np.linspace(0, np.pi / 2, 200_001)[1:-1])
    half_period = 2 * np.trapezoid(1 / np.sqrt(2 * (0.5 - double_well(x))), x)
    tables = changed(WELL, dynamics={"kind": "nve", "timestep": 0.01, "energy": 0.5}, stop__relative_error=0.02)
    result = run(changed(tables, sampling__method=method), tmp_path).result
    assert result["crossing_probability"]["value"] == 1
    assert_agrees(result.rate, 1 / half_period)


@pytest.mark.parametrize("method", [long("tis"), "direct"])
def test_two_channels_get_their_true_weights(tmp_path, method):
    """The near barrier is the higher one, so the side that makes most excursions makes fewest transitions."""

    def potential(x):
        return -np.cos(2 * x) + 0.25 * np.sin(x) - 0.25 * np.sin(2 * x)

    tables = changed(
        WELL,
        system={"potential": "-cos(2*x) + 0.25*sin(x) - 0.25*sin(2*x)", "start": [0.0]},
        dynamics__temperature=0.4,
        states={"A": "abs(x) < 0.4", "right": "x > 2.9", "left": "x < -2.9"},
        sampling={"method": method, "order": "abs(x)"},
    )
    right, left = brownian_rate(potential, 0.4, (-0.4, 0.4), (0.4, 2.9), (-0.4, -2.9))
    result = run(tables, tmp_path / "both").result
    assert_agrees(result.rate, right + left)
    assert_agrees(Result(result["rate_by_product"]).estimate("right"), right)
    assert_agrees(Result(result["rate_by_product"]).estimate("left"), left)
    one_product = changed(tables, sampling__products=["right"], stop__relative_error=0.15)
    assert_agrees(run(one_product, tmp_path / "one").result.rate, right)


@pytest.mark.long
def test_tis_agrees_with_brute_force_on_states_that_depend_on_velocity(tmp_path):
    """The low-barrier dimer, made hotter, with interfaces on the distance and then on the dimer's energy."""
    settings = {"seed": 1, "dynamics.energy": 18, "dynamics.timestep": 0.004, "stop.relative_error": 0.1}
    settings["sampling.interfaces"] = [1.2, 1.26, 1.32, "r > 1.37 and dimer_energy < 4"]
    tis, direct = (
        Study.from_file("dimer-low-tis", settings | {"sampling.method": method})
        .run(tmp_path / method, platform="compiled", workers=1)
        .result.rate
        for method in ("tis", "direct")
    )
    assert_agrees(tis, direct.value, direct.stderr)


@pytest.mark.long
def test_the_flux_and_the_rate_of_the_low_barrier_dimer_are_the_papers(tmp_path):
    """Its first interface lies outside A, so only crossings that come straight from A may count."""
    result = Study.from_file("dimer-low-tis", {"seed": 1}).run(tmp_path, platform="compiled", workers=1).result
    assert result.converged
    assert result.estimate("flux").relative_error < 0.05
    assert_agrees(result.estimate("flux"), 0.2334, 0.0003)
    assert_agrees(result.rate, 6.9e-5, 6e-7)


def test_a_drift_gives_the_rate_of_its_potential(tmp_path):
    tables = changed(WELL, system={"drift": ["4*x - 4*x^3"], "start": [-1.0]}, sampling={"method": "direct"})
    assert_agrees(run(tables, tmp_path).result.rate, WELL_RATE)


@pytest.mark.long
def test_both_engines_give_the_same_langevin_rate(tmp_path):
    tables = changed(WELL, dynamics=LANGEVIN)
    exact = run(changed(tables, sampling__method="direct", stop__relative_error=0.02), tmp_path / "direct").result.rate
    for platform, error in (("compiled", 0.08), ("Reference", 0.15)):
        rate = run(changed(tables, stop__relative_error=error), tmp_path / platform, platform).result.rate
        assert_agrees(rate, exact.value, exact.stderr)


@pytest.mark.long
def test_a_reactant_with_one_exit_that_always_reacts(tmp_path):
    """Half of the excursions react and half cannot, and only a hop turns one kind into the other."""
    tables = changed(WELL, dynamics={"kind": "nve", "timestep": 0.02, "energy": 0.2}, states__A="abs(x + 1) < 0.1")
    result = run(changed(tables, stop__relative_error=0.04), tmp_path).result
    assert_agrees(result.estimate("crossing_probability"), 0.5)


@pytest.mark.long
def test_a_blow_up_beyond_the_product_takes_no_transition_away(tmp_path):
    """A packed copy runs on past its end, and this potential then sends it to infinity."""
    tables = changed(
        WELL,
        system={"potential": "x^2/2 - x^3/3", "start": [0.0]},
        dynamics={"kind": "brownian", "timestep": 0.1, "temperature": 0.03, "friction": 1},
        states={"A": "x < 0.1", "B": "x > 2"},
        sampling={"method": "direct"},
    )
    compiled, packed = (run(tables, tmp_path / name, name).result for name in ("compiled", "Reference"))
    assert packed["not_finite_trials"] == 0
    assert_agrees(packed.rate, compiled.rate.value, compiled.rate.stderr)
