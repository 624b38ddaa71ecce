"""The forward flux methods against exact and published answers, and what they hand back."""

import math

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

from openmm_rare import InputError, Result, RunError, Study
from openmm_rare._methods.ffs import rosenbluth
from openmm_rare._methods.ffs.efficiency import SCHEMES

FFS = changed(WELL, sampling__method="ffs", stop__relative_error=0.03, output__paths=0)
# Frames so far apart that one often jumps several interfaces, and with a memory of velocity
JUMPY = changed(
    FFS,
    dynamics=LANGEVIN | {"steps_per_frame": 20, "temperature": 0.25},
    sampling__interfaces=[-0.9, -0.7, -0.6, -0.5, -0.4, -0.2, 0.0, 0.1],
    sampling__ffs={"replicas": 8},
)
JUMPY["sampling"] |= {scheme: {"replicas": 8} for scheme in SCHEMES}


def maier_stein(scheme, out, platform="compiled", **settings):
    study = Study.from_file(f"maier-stein-{scheme}", {"seed": 1, "output.paths": 10} | settings)
    return study.run(out, platform=platform, workers=1)


@pytest.fixture(scope="module")
def jumpy_rate(tmp_path_factory):
    tables = changed(JUMPY, sampling__method="direct", stop__relative_error=0.01)
    return run(tables, tmp_path_factory.mktemp("direct")).result.rate


@pytest.mark.parametrize("scheme", ["ffs", long("branched-growth"), long("rosenbluth")])
def test_the_maier_stein_numbers_are_the_papers(tmp_path, scheme):
    done = maier_stein(scheme, tmp_path)
    result = done.result
    assert result.converged
    assert_agrees(result.estimate("crossing_probability"), 4.501e-3, 0.007e-3)
    assert_agrees(result.rate, 3.87e-3, 0.03e-3)
    first, second = (Result(stage) for stage in result["stages"][:2])
    assert_agrees(first.estimate("crossing_probability"), 0.1144, 0.0001)
    assert_agrees(first.estimate("landscape_variance"), 0.0035, 0.00003)
    assert_agrees(second.estimate("crossing_probability"), 0.2651, 0.0002)
    tables = ("search_md", "search", "flux", "trials")
    assert sum(done.records(table)["steps"].sum() for table in tables) == result["md_steps"]
    if scheme == "branched-growth":
        assert all(0.2 < stage["points"] / first["points"] < 5 for stage in result["stages"])


@pytest.mark.parametrize(("platform", "error"), [long("Reference", 0.1), ("CUDA", 0.1), ("HIP", 0.1)])
def test_openmm_gives_the_maier_stein_rate(tmp_path, platform, error):
    need(platform)
    settings = {
        "seed": 1,
        "stop.relative_error": error,
        "sampling.ffs.replicas": 4,
        "sampling.interfaces": [-0.7, -0.4, 0],
    }
    result = Study.from_file("maier-stein-ffs", settings).run(tmp_path, platform=platform, workers=1, copies=64).result
    assert_agrees(result.rate, 3.87e-3, 0.03e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"sampling__method": "branched-growth"},
        {"sampling__method": "rosenbluth"},
        {"sampling__interfaces": [-0.6]},
        long({"sampling__order": "floor(4*x)"}),
        long({"sampling__interfaces": [-0.8, -0.6, "x^3 > -0.05", "x > -0.1 or -0.5 < x < -0.49"]}),
    ],
    ids=str,
)
def test_every_way_to_ask_gives_the_brownian_rate(tmp_path, changes):
    tables = changed(FFS, **changes)
    tables["sampling"][tables["sampling"]["method"]] = {"replicas": 8}
    result = run(tables, tmp_path).result
    assert result.converged
    assert_agrees(result.rate, WELL_RATE)
    if not changes:
        assert all(0.12 < stage["crossing_probability"]["value"] < 0.4 for stage in result["stages"][:-1])


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.long
def test_jumps_over_several_interfaces(tmp_path, jumpy_rate, scheme):
    done = run(changed(JUMPY, sampling__method=scheme), tmp_path)
    assert_agrees(done.result.rate, jumpy_rate.value, jumpy_rate.stderr)
    states = done.stored_states()
    second = states[states["interface"] == 1]
    assert np.mean(second["order"] >= -0.5) > 0.05, "these frames do not jump"
    assert np.all((second["successes"] == second["trials"])[second["order"] >= -0.6])


def test_rosenbluth_without_its_weights_is_caught(tmp_path, jumpy_rate, monkeypatch):
    def accept_all(chain, level, random):
        return rosenbluth.RosenbluthSums(float(np.sum(level.successes / level.trials)), len(level.trials))

    monkeypatch.setattr(rosenbluth.RosenbluthChain, "run", accept_all)
    rate = run(changed(JUMPY, sampling__method="rosenbluth"), tmp_path).result.rate
    assert deviation(rate, jumpy_rate.value, jumpy_rate.stderr) < -3.5


@pytest.mark.parametrize("copies", [1, long(16)])
def test_openmm_goes_on_from_a_state_with_its_velocity(tmp_path, jumpy_rate, copies):
    tables = changed(
        JUMPY, stop__relative_error=0.1, sampling__interfaces=[-0.9, -0.5, -0.2], sampling__ffs__replicas=4
    )
    rate = run(tables, tmp_path, "Reference", copies=copies).result.rate
    assert_agrees(rate, jumpy_rate.value, jumpy_rate.stderr)


@pytest.mark.long
def test_thinning_stores_fewer_points_and_leaves_the_flux(tmp_path):
    own = {"trials": 4, "points": 200, "replicas": 8}
    tables = changed(FFS, sampling__interfaces=[-0.8, -0.5, -0.2], stop__relative_error=0.5, output__paths=0)
    every, tenth = (run(changed(tables, sampling__ffs=own | {"store_every": n}), tmp_path / str(n)) for n in (1, 10))
    assert_agrees(tenth.result.estimate("flux"), every.result["flux"]["value"], every.result["flux"]["stderr"])
    assert_agrees(tenth.result.rate, WELL_RATE)
    flux, stages = tenth.records("flux"), tenth.records("stages")
    stored = stages["points"][stages["interface"] == 0].sum()
    assert 0 <= flux["crossings"][flux["phase"] == 2].sum() - 10 * stored < 10 * own["replicas"]
    assert set(stages["trials"]) == {800}


@pytest.mark.long
def test_two_channels_and_a_state_that_is_no_product(tmp_path):
    def potential(x):
        return -np.cos(2 * x) + 0.25 * np.sin(x) - 0.25 * np.sin(2 * x)

    tables = changed(
        FFS,
        system={"potential": "-cos(2*x) + 0.25*sin(x) - 0.25*sin(2*x)", "start": [0.0]},
        dynamics__temperature=0.4,
        states={"A": "abs(x) < 0.4", "right": "x > 2.9", "left": "x < -2.9"},
        sampling={"method": "ffs", "order": "abs(x)", "ffs": {"replicas": 8}},
    )
    right, left = brownian_rate(potential, 0.4, (-0.4, 0.4), (0.4, 2.9), (-0.4, -2.9))
    rates = Result(run(tables, tmp_path / "both").result["rate_by_product"])
    assert_agrees(rates.estimate("right"), right)
    assert_agrees(rates.estimate("left"), left)
    assert_agrees(run(changed(tables, sampling__products=["right"]), tmp_path / "one").result.rate, right)


@pytest.mark.parametrize("scheme", ["ffs", long("branched-growth"), long("rosenbluth")])
def test_weighted_paths_are_as_long_as_those_of_brute_force(tmp_path, scheme):
    tables = changed(JUMPY, dynamics__steps_per_frame=4, output__paths=400)
    direct = run(
        changed(tables, sampling__method="direct", stop={"md_steps": 1e7}, output__paths=0), tmp_path / "direct"
    )
    true = direct.records("transitions")["frames"]
    tables["sampling"][scheme] = {"replicas": 8, "points": 300, "store_every": 1}
    done = run(changed(tables, sampling__method=scheme, stop={"relative_error": 0.5}), tmp_path / "ffs")
    paths, weights = done.paths(), done.path_weights()
    assert 200 < len(paths) == len(weights) <= 400
    for path in paths:
        x = path.xyz[:, 0, 0]
        assert x[0] < -0.9 <= x[1:-1].min() and x[1:-1].max() <= 0.9 < x[-1]
        assert np.abs(np.diff(x)).min() > 0 and np.abs(np.diff(x)).max() < 0.4, "a gap or a repeat where trials meet"
    lengths = np.array([len(path) for path in paths])
    mean = weights @ lengths
    pulls = np.add.reduceat(weights * (lengths - mean), np.arange(0, len(paths), 20))  # relatives lie side by side
    assert abs(mean - true.mean()) < 3.5 * math.hypot(np.linalg.norm(pulls), true.std() / math.sqrt(len(true)))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_committors_from_the_tree_follow_quadrature(tmp_path, scheme):
    tables = changed(
        FFS, sampling__method=scheme, sampling__interfaces=[-0.8, -0.5, -0.2, 0.1], stop__relative_error=0.5
    )
    tables["sampling"][scheme] = {"replicas": 8, "points": 300}
    done = run(changed(tables, output__trees=64), tmp_path)
    states = done.stored_states()
    x = np.linspace(-0.9, 0.9, 2001)
    exact = np.cumsum(np.exp(double_well(x) / 0.25))
    for interface in (2, 3):
        tried = states[(states["interface"] == interface) & (states["trials"] > 0)]
        errors = tried["committor"] - np.interp(tried["order"], x, exact / exact[-1])
        by_tree = np.bincount(8 * tried["cycle"] + tried["replica"], errors)
        assert abs(errors.sum()) < 3.5 * np.linalg.norm(by_tree - by_tree.mean())

    # The counts of ancestors, again from the table of states
    children = states[states["parent"] >= 0]
    assert np.all(states["interface"][children["parent"]] == children["interface"] - 1)
    lineage = np.flatnonzero(states["interface"] == 4)
    assert np.all(states["committor"][lineage] == 1)
    stages = done.records("stages")
    for interface in (3, 2, 1, 0):
        lineage = np.unique(states["parent"][lineage])
        assert len(lineage) == stages["survivors"][(stages["interface"] == interface) & (stages["cycle"] < 8)].sum()
    arrivals = done.records("arrivals")
    assert len(lineage) == arrivals["ancestors"][(arrivals["end"] == 0) & (arrivals["cycle"] < 8)].sum()


def test_weak_friction_brings_the_warning_and_never_converges(tmp_path):
    tables = changed(
        FFS,
        dynamics=LANGEVIN | {"temperature": 0.07, "friction": 0.3},
        sampling__interfaces=[-0.9, -0.8, -0.7, -0.6, -0.5, -0.4, -0.3],
        sampling__ffs={"replicas": 8, "trials": 10, "points": 200, "store_every": 1},
        stop={"relative_error": 0.9, "md_steps": 1.5e8},
        output__paths=0,
    )
    result = run(tables, tmp_path).result
    assert not result.converged
    assert result.warnings[0].startswith("Few ancestors")
    assert '"tis"' in result.warnings[0]


@pytest.mark.long
def test_no_success_gives_a_bound_and_not_a_rate(tmp_path):
    walled = changed(FFS, system__potential="x^4 - 2*x^2 + 30*exp(-30*x^2)", sampling__interfaces=[-0.8, -0.6, 0])
    walled = changed(walled, sampling__search=False)  # a search that reaches no product would withhold the bound
    result = run(changed(walled, stop={"md_steps": 3e6}), tmp_path / "pilot").result
    assert result.rate is None
    assert result["rate_upper_bound"] > 0
    with pytest.raises(RunError, match="No success beyond"):
        run(walled, tmp_path / "pilot")

    starved = changed(FFS, sampling__ffs={"trials": 0.001, "points": 5, "replicas": 2}, stop={"md_steps": 1.5e6})
    result = run(changed(starved, dynamics__temperature=0.08), tmp_path / "starved").result
    assert result.rate is None
    assert result["rate_upper_bound"] > brownian_rate(double_well, 0.08, (-3, -0.9), (-0.9, 0.9))[0]


@pytest.mark.parametrize(
    ("changes", "key", "words"),
    [
        ({"dynamics": {"kind": "nve", "timestep": 0.01, "temperature": 0.2}}, "sampling.method", "noise.*direct, tis"),
        ({"sampling__ffs__trials": [1, 2]}, "sampling.ffs.trials", "one entry for each"),
        ({"sampling__ffs__trials": 0}, "sampling.ffs.trials", "greater than 0"),
        ({"sampling__rosenbluth__trials": 2.5}, "sampling.rosenbluth.trials", "integer"),
    ],
    ids=str,
)
def test_what_cannot_be_right_is_refused(changes, key, words):
    with pytest.raises(InputError, match=words) as caught:
        Study.from_settings(**changed(FFS, **changes))
    assert caught.value.key == key


def test_branching_that_would_explode_is_refused_with_numbers_that_do_not(tmp_path):
    with pytest.raises(InputError, match=r"Give about \[\d+, \d, \d, 2, 1, 1, 1\]"):
        maier_stein("branched-growth", tmp_path, **{"sampling.branched-growth.trials": 100})
