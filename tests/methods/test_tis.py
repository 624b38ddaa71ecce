"""What TIS does by itself, and what it says when something is amiss."""

import numpy as np
import pytest
from support import LANGEVIN, WELL, changed, long, run

from openmm_rare import InputError, RunError
from openmm_rare._sampling.bootstrap.levels import next_level
from openmm_rare._sampling.interfaces.effort import best_effort
from openmm_rare._sampling.interfaces.sums import TisCounts
from openmm_rare._sampling.records import MoveCode, Phase


@pytest.fixture(scope="module")
def cold(tmp_path_factory):
    dynamics = LANGEVIN | {"temperature": 0.06, "friction": 0.1}
    tables = changed(WELL, dynamics=dynamics, sampling__tis__move="shoot", stop__relative_error=0.3)
    return run(tables, tmp_path_factory.mktemp("cold"))


def test_by_default_it_uses_wire_fencing_and_counts_a_path_at_every_interface_that_it_crosses(tmp_path):
    done = run(changed(WELL, dynamics=LANGEVIN, stop__relative_error=0.3), tmp_path)
    result, moves = done.result, done.records("moves")
    assert [one["wire_fencing"] for one in result["ensembles"]] == [False] + [True] * (len(result["interfaces"]) - 1)
    assert moves[moves["phase"] == Phase.BURN_IN]["cycle"].max() == 2
    kept = (moves["phase"] == Phase.PRODUCTION) & (moves["cycle"] >= result["first_kept_cycle"])
    shots = moves[kept & np.isin(moves["move"], (MoveCode.SHOOT, MoveCode.WIRE_FENCING))]
    peaks, levels = np.where(shots["end"] == 2, np.inf, shots["peak"]), [-np.inf, *result["interfaces"][1:], np.inf]
    stages = [
        np.mean(peaks[(shots["ensemble"] <= number) & (peaks >= levels[number])] >= levels[number + 1])
        for number in range(len(levels) - 1)
    ]
    assert result.rate.value == pytest.approx(result["flux"]["value"] * np.prod(stages))
    assert result["crossing_curve"]["value"][-1] == pytest.approx(np.prod(stages), rel=0.02)
    assert any("Wire fencing" in paper for paper in result["citations"])


def test_interfaces_and_kicks_are_tuned_and_then_fixed(cold):
    result = cold.result
    ensembles = result["ensembles"]
    assert result["interfaces"][0] == pytest.approx(-0.9, abs=0.01)
    stages = [ensemble["crossing_probability"]["value"] for ensemble in ensembles[:-1]]
    error = np.sqrt(0.25 * 0.75 / 64)  # of a level, as a quantile of 64 chains whose own shots are correlated
    assert stages == pytest.approx([0.25] * len(stages), abs=3 * error)
    assert np.mean(stages) == pytest.approx(0.25, abs=3 * error / np.sqrt(len(stages)))
    tuned = [ensemble["acceptance"] for ensemble in ensembles if ensemble["kick"] < 0.95]
    assert len(tuned) >= 3
    error = np.sqrt(0.4 * 0.6 / (9 * result["replicas"]))  # of the last round of tuning: 3 cycles of 3 shots
    assert tuned == pytest.approx([0.4] * len(tuned), abs=3.5 * error)
    assert np.mean(tuned) == pytest.approx(0.4, abs=3.5 * error / np.sqrt(len(tuned)))
    assert result.warnings == []


def test_the_estimate_is_that_of_the_records_after_burn_in(cold):
    result, moves = cold.result, cold.records("moves")
    kept = (moves["phase"] == Phase.PRODUCTION) & (moves["cycle"] >= result["first_kept_cycle"])
    shots = moves[kept & (moves["move"] == MoveCode.SHOOT)]
    success = (shots["end"] == 2) | (shots["peak"] >= np.array([*result["interfaces"][1:], np.inf])[shots["ensemble"]])
    stages = np.bincount(shots["ensemble"], success) / np.bincount(shots["ensemble"])
    assert result["first_kept_cycle"] > 0
    assert result.rate.value == pytest.approx(result["flux"]["value"] * stages.prod())
    tables = ("search_md", "search", "flux", "moves")
    assert result["md_steps"] == sum(cold.records(table)["steps"].sum() for table in tables)


def test_the_curve_and_the_histograms(cold):
    result = cold.result
    curve = result["crossing_curve"]
    assert curve["value"][0] == 1
    assert np.all(np.diff(curve["value"]) <= 0)
    assert np.all(np.diff(curve["order"]) > 0)
    assert curve["value"][-1] == pytest.approx(result["crossing_probability"]["value"], rel=0.02)
    for ensemble in result["ensembles"]:
        width, counts = ensemble["path_length_histogram"].values()
        assert sum(counts) == ensemble["shots"]
        assert np.average(width * (np.arange(len(counts)) + 0.5), weights=counts) == pytest.approx(
            ensemble["mean_path_frames"], abs=width
        )


def test_levels_on_a_discrete_order_parameter():
    reaches = np.repeat([1.0, 2.0, 3.0, np.inf], [40, 35, 24, 1])
    assert next_level(reaches, 1.0, np.inf) == 3
    assert next_level(reaches, 1.0, 2.0) == 2
    assert next_level(np.repeat([1.0, np.inf], [99, 1]), 1.0, np.inf) == np.inf
    assert next_level(np.ones(100), 1.0, np.inf) is None


def test_effort_follows_variance_over_cost():
    random, shots = np.random.default_rng(0), np.full((16, 60, 3), 100)
    successes = random.binomial(shots, [0.5, 0.5, 0.1])
    frames = np.full((16, 60), 10**5)
    steps = shots * [1000, 16_000, 1000]
    counts = TisCounts(
        frames, random.poisson(frames / 100), shots, successes, shots, steps, steps, successes[..., 2:], shots
    )
    cheap, dear, noisy = best_effort(counts, 1, True).shots
    assert dear < cheap < noisy


def warning_about(result, words):
    (found,) = [warning for warning in result.warnings if words in warning]
    return found


def test_a_short_run_says_that_it_is_short(tmp_path):
    result = run(changed(WELL, stop={"md_steps": 3e6}, sampling__tis={"burn_in": 1, "replicas": 400}), tmp_path).result
    assert result.rate is not None
    assert (result.converged, result["stop_reason"]) == (False, "md_steps")
    assert "allows more steps" in warning_about(result, "Too few independent samples")


@pytest.mark.long
def test_trials_that_hit_the_cap_are_reported(tmp_path):
    result = run(changed(WELL, sampling__max_path_length=60, stop__relative_error=0.2), tmp_path).result
    assert result["capped_trials"] > 0
    assert "max_path_length" in warning_about(result, "length cap")


@pytest.mark.long
def test_a_product_on_the_slope_has_no_plateau(tmp_path):
    result = run(changed(WELL, states__B="x > -0.2", stop__relative_error=0.15), tmp_path).result
    assert "deeper into its basin" in warning_about(result, "no plateau")


@pytest.mark.parametrize(
    "sampling",
    [long({"order": "x", "interfaces": [-0.9]}), {"order": "x", "interfaces": [-0.9, 0.0]}, long({"method": "direct"})],
)
def test_no_success_gives_an_upper_bound_and_never_zero(tmp_path, sampling):
    """The true rate is about 2e-22. The second case stops while its first paths are still growing."""
    tables = changed(WELL, dynamics__temperature=0.02, sampling=sampling | {"search": False}, stop={"md_steps": 1e6})
    result = run(tables, tmp_path).result
    assert result.rate is None
    assert 1e-20 < result["rate_upper_bound"] < 1
    assert not result.converged
    warning_about(result, "upper bound")


@pytest.mark.long
def test_an_unreachable_product_ends_the_run(tmp_path, monkeypatch):
    reported = []
    monkeypatch.setattr("openmm_rare._runner.launch.write_report", lambda directories, _: reported.append(directories))
    tables = changed(WELL, dynamics={"kind": "nve", "timestep": 0.05, "energy": -0.5})
    with pytest.raises(RunError, match="energy allows the transition"):
        run(tables, tmp_path)
    assert reported == [[tmp_path]]


@pytest.mark.parametrize("platform", ["compiled", "CPU"])
@pytest.mark.long
def test_trials_that_end_in_nan_are_counted_and_the_run_goes_on(tmp_path, platform):
    """The force is undefined in a narrow gap that paths now and then land in."""
    potential = "x^4 - 2*x^2 + 1e-9*sqrt((x + 0.3)^2 - 1e-8)"
    result = run(changed(WELL, system__potential=potential, stop__relative_error=0.3), tmp_path, platform).result
    assert result.converged
    assert result["not_finite_trials"] > 0
    assert "timestep" in warning_about(result, "NaN")


def test_dynamics_that_always_explodes_is_an_error(tmp_path):
    tables = changed(WELL, dynamics__timestep=50, dynamics__steps_per_frame=20)
    with pytest.raises(RunError, match=r"Lower dynamics\.timestep"):
        run(tables, tmp_path)


def test_a_start_outside_the_reactant_relaxes_into_it_or_is_refused(tmp_path):
    tables = changed(WELL, system__start=[-0.7], stop={"md_steps": 1e5})
    assert run(tables, tmp_path / "near").result["md_steps"] >= 1e5
    with pytest.raises(InputError, match="does not relax"):
        run(changed(tables, system__start=[0.85]), tmp_path / "far")


@pytest.mark.long
def test_a_product_that_the_order_parameter_does_not_lead_to_is_named(tmp_path):
    states = {"A": "-1.5 < x < -0.9", "B": "x > 0.9", "C": "x < -2"}
    result = run(changed(WELL, states=states, stop__relative_error=0.2), tmp_path).result
    assert result["rate_by_product"]["C"] is None
    assert "C as the only product" in warning_about(result, "No path reached C")
