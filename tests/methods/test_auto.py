"""The choice of a method by a pilot."""

import numpy as np
import pytest
from support import WELL, assert_agrees, brownian_rate, changed, double_well, run

from openmm_rare import InputError, Study
from openmm_rare._cli.display import summary
from openmm_rare._sampling.choice import Costs, Observed
from openmm_rare._sampling.records import Phase

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

AUTO = changed(WELL, sampling__method="auto", stop__relative_error=0.15, output__report=False)
HOT = changed(AUTO, dynamics__temperature=0.4)
COLD = changed(AUTO, dynamics__temperature=0.12, stop__relative_error=0.25)
HOT_RATE, COLD_RATE = (brownian_rate(double_well, kT, (-3, -0.9), (-0.9, 0.9))[0] for kT in (0.4, 0.12))
DRIFT = {"drift": ["4*x - 4*x^3"], "start": [-1.0]}


def test_frequent_transitions_get_brute_force_which_goes_on_from_the_pilot(tmp_path):
    done = run(changed(HOT, sampling__direct__replicas=12, sampling__retis__replicas=5), tmp_path)
    result, choice = done.result, done.result["choice"]
    assert (result["method"], choice["method"], result["replicas"], result.converged) == ("direct", "direct", 12, True)
    assert_agrees(result.rate, HOT_RATE)
    assert choice["pilot_steps"] == done.records("pilot_md")["steps"].sum()
    assert set(done.records("flux")["phase"]) == {Phase.PRODUCTION}, "the pilot is the burn-in"
    assert choice["pilot_transitions"] >= 3
    assert result["transitions"] == len(done.records("transitions")), "none of the pilot's count, and none are dropped"
    assert f"direct, since {choice['reason']}" in summary(done)
    assert "transitions are frequent" in done.report().read_text()
    assert done.export()
    assert done.settings["sampling"]["method"] == "auto"


@pytest.mark.long
def test_rare_transitions_get_retis_with_its_own_table_and_a_built_order_parameter(tmp_path):
    tables = changed(COLD, sampling={"method": "auto", "retis": {"replicas": 9}})
    done = run(tables, tmp_path)
    result = done.result
    assert (result["method"], result["replicas"], result["order_built"]) == ("retis", 9, True)
    assert_agrees(result.rate, COLD_RATE)
    assert result["choice"]["pilot_steps"] < 0.1 * result["md_steps"]
    assert "transitions are rare" in result["choice"]["reason"]
    assert done.current_path(0).length > 2


@pytest.mark.long
def test_a_drift_gets_forward_flux(tmp_path):
    result = run(changed(COLD, system=DRIFT, sampling__search=False), tmp_path).result
    assert result["method"] == "ffs"
    assert "detailed balance" in result["choice"]["reason"]
    assert_agrees(result.rate, COLD_RATE)


def test_brute_force_needs_no_order_parameter_and_builds_none(tmp_path):
    tables = changed(HOT, sampling={"method": "auto"})
    assert not run(tables, tmp_path).result["order_built"]
    result = run(changed(tables, stop__relative_error=0.04), tmp_path).result
    assert (result["method"], result["order_built"], result.converged) == ("direct", False, True)
    assert_agrees(result.rate, HOT_RATE)


def test_a_run_that_stops_in_the_pilot_resumes_to_the_same_choice(tmp_path):
    tables = changed(COLD, sampling__search=False, sampling__retis__replicas=4, stop__md_steps=1_000_000)
    early = run(changed(tables, stop__md_steps=30_000), tmp_path / "cut")
    assert (early.result["method"], early.result["choice"], early.result["stop_reason"]) == ("auto", None, "md_steps")
    assert "still choosing between direct and retis" in early.result.warnings[0]
    assert "auto on compiled" in summary(early)
    cut, whole = (run(tables, tmp_path / name).result for name in ("cut", "whole"))
    assert cut["method"] == "retis"
    assert cut["choice"] == whole["choice"]
    for key in ("sampling__direct__replicas", "sampling__retis__replicas"):
        with pytest.raises(InputError, match="differs from the run"):
            run(changed(tables, **{key: 7}), tmp_path / "cut")


@pytest.mark.long
def test_a_reactant_that_is_never_left_ends_the_pilot(tmp_path):
    tables = changed(COLD, dynamics__temperature=0.02, states__A="x < -0.1", sampling__search=False)
    result = run(changed(tables, stop__md_steps=1_000_000), tmp_path).result
    assert result["method"] == "retis"
    assert "seldom left" in result.warnings[0]


def test_the_input_is_checked_for_both_methods_before_the_pilot():
    assert "auto (direct or retis), from A to B" in Study.from_settings(**AUTO).check()
    assert "auto (direct or ffs)" in Study.from_settings(**changed(AUTO, system=DRIFT)).check()
    assert "tis, from A to B" in Study.from_settings(**WELL).check()
    with pytest.raises(InputError, match=r"sampling\.order"):
        Study.from_settings(**changed(AUTO, sampling={"method": "auto", "search": False}))
    with pytest.raises(InputError, match=r"sampling\.ffs\.trials"):
        Study.from_settings(**changed(AUTO, system=DRIFT, sampling__ffs__trials=[3, 3]))
    with pytest.raises(InputError, match="auto"):
        Study.from_settings(**changed(AUTO, sampling__method="automatic"))


@pytest.mark.parametrize(
    ("waiting", "length", "frequent"), [(2.5e4, 8800, True), (1.4e5, 250, False), (6e8, 400, False)]
)
def test_poisson_counts_lead_to_the_cheaper_method_for_a_small_share_of_its_cost(waiting, length, frequent):
    """The figures are those of an ion pair in water, and of alanine dipeptide at 700 K and at 300 K."""
    random, ratios = np.random.default_rng(1), []
    true_costs = Costs(Observed(10**6, 5000, 0, 0, length), length, 0.1).steps(np.array(waiting))
    assert (true_costs[0] < true_costs[1]) == frequent
    for _ in range(100):
        steps, count, verdict = 0, 0, None
        while verdict is None:
            more = max(4096, steps // 4)
            steps, count = steps + more, count + random.poisson(more / waiting)
            observed = Observed(steps, steps // 200, count, count * length, length // 5)
            verdict = Costs(observed, length / 2, 0.1).favours_brute_force()
        ratios.append((steps + true_costs[0 if verdict else 1]) / true_costs.min())
    assert np.mean(ratios) < 1.15
