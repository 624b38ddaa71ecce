"""RETIS against exact answers, and what its paths tell."""

import csv
import functools
import io
import operator
from types import SimpleNamespace

import numpy as np
import pytest
from support import (
    LANGEVIN,
    WELL,
    WELL_RATE,
    assert_agrees,
    brownian_rate,
    changed,
    cli,
    double_well,
    frictionless_rate,
    long,
    need,
    run,
)

from openmm_rare import InputError, Result, Study
from openmm_rare._engines.base import Snapshot
from openmm_rare._methods.retis.effort import first_effort
from openmm_rare._methods.retis.replica import RetisReplica
from openmm_rare._paths.ensembles.tis import LAMBDA_A
from openmm_rare._paths.path import Path
from openmm_rare._runner import loop
from openmm_rare._sampling.diagnostics import convergence_warnings
from openmm_rare._sampling.interfaces.fencing import place_caps
from openmm_rare._statistics.errors import Factor

pytestmark = pytest.mark.usefixtures("small_bootstrap")

RETIS = changed(WELL, sampling__method="retis", sampling__retis={"replicas": 8}, output={"frames": 0, "paths": 0})
CANONICAL = {"kind": "nve", "timestep": 0.025, "temperature": 0.2}


def tilted(x):
    return double_well(x) + 0.15 * x


@pytest.mark.parametrize(("platform", "error"), [("Reference", 0.2), ("CUDA", 0.15), ("HIP", 0.15)])
def test_the_brownian_rate(tmp_path, platform, error):
    need(platform)
    result = run(changed(RETIS, stop__relative_error=error), tmp_path, platform).result
    assert result.converged
    assert any(ensemble["wire_fencing"] for ensemble in result["ensembles"])
    assert_agrees(result.rate, WELL_RATE)


@pytest.mark.parametrize(
    "changes",
    [
        {"sampling__retis__move": "shoot", "sampling__retis__swapping": "neighbours"},
        long({"sampling__retis__swapping": "none", "sampling__retis__cap": 0.8}),
        long({"sampling__interfaces": [-0.7, -0.5, -0.3]}),
        long({"sampling__order": "floor(4*x)"}),
    ],
    ids=str,
)
def test_every_way_to_ask_gives_the_same_rate(tmp_path, changes):
    result = run(changed(RETIS, **changes), tmp_path).result
    assert_agrees(result.rate, WELL_RATE)
    if "sampling__interfaces" in changes:
        assert result["interfaces"] == changes["sampling__interfaces"]
    assert result["crossing_curve"]["value"][0] == 1


@pytest.mark.long
def test_the_flux_from_path_lengths_is_the_counted_one_with_long_frames(tmp_path):
    tables = changed(RETIS, dynamics=LANGEVIN | {"steps_per_frame": 30}, stop__relative_error=0.1)
    retis, tis = (run(changed(tables, sampling__method=name), tmp_path / name).result for name in ("retis", "tis"))
    assert not any("jumps" in warning for warning in retis.warnings + tis.warnings)
    for key in ("flux", "rate"):
        assert_agrees(retis.estimate(key), tis[key]["value"], tis[key]["stderr"])
    assert_agrees(tis.estimate("wham_crossing_probability"), *list(retis["crossing_probability"].values())[:2])


@pytest.mark.long
def test_two_channels_get_their_true_weights(tmp_path):
    def potential(x):
        return -np.cos(2 * x) + 0.25 * np.sin(x) - 0.25 * np.sin(2 * x)

    tables = changed(
        RETIS,
        system={"potential": "-cos(2*x) + 0.25*sin(x) - 0.25*sin(2*x)", "start": [0.0]},
        dynamics__temperature=0.4,
        states={"A": "abs(x) < 0.4", "right": "x > 2.9", "left": "x < -2.9"},
        sampling__order="abs(x)",
    )
    rates = Result(run(tables, tmp_path).result["rate_by_product"])
    for name, exact in zip(rates, brownian_rate(potential, 0.4, (-0.4, 0.4), (0.4, 2.9), (-0.4, -2.9)), strict=True):
        assert_agrees(rates.estimate(name), exact)


@pytest.mark.parametrize("method", ["retis", long("pptis"), long("time-tis")])
def test_a_run_cut_into_tiny_time_slices_is_the_same_run(tmp_path, monkeypatch, method):
    tables = changed(WELL, dynamics=CANONICAL | {"temperature": 0.25}, sampling__method=method)
    tables = changed(tables, stop={"relative_error": 0.5}, **{f"sampling__{method}": {"replicas": 4}})
    tables["sampling"][method] |= {"durations": [40, 80]} if method == "time-tis" else {}
    whole = run(tables, tmp_path / "whole").result
    monkeypatch.setattr(loop, "_TIME_SLICE_SECONDS", 0.05)
    monkeypatch.setattr(loop, "_COMMIT_SHARE", 0.1)
    monkeypatch.setattr(loop, "_COMMIT_SECONDS", 0)

    def interrupt(result):
        if result["md_steps"] > 0.9 * whole["md_steps"]:
            raise TimeoutError

    with pytest.raises(TimeoutError):
        run(tables, tmp_path / "cut", progress=interrupt)
    cut = run(tables, tmp_path / "cut").result
    assert {key for key in whole if whole[key] != cut[key]} <= {"cpu_seconds", "wall_seconds"}


@pytest.mark.parametrize("method", ["tis", "retis"])
@pytest.mark.long
def test_activation_energy_and_nearby_temperatures(tmp_path, method):
    """With no friction, transition state theory gives the rate at every temperature."""
    tables = changed(RETIS, dynamics=CANONICAL, sampling__method=method, output__temperatures=[0.18, 0.22, 0.02])
    result = run(tables, tmp_path).result
    assert_agrees(result.rate, frictionless_rate(0.2))
    slope = np.log(frictionless_rate(0.201) / frictionless_rate(0.199)) / (1 / 0.199 - 1 / 0.201)
    assert_agrees(result.estimate("activation_energy"), slope)
    assert result.estimate("activation_energy").relative_error < 0.03
    curve = result["activation_curve"]
    assert curve["value"][0] < 0.2
    assert curve["value"][-2:] == pytest.approx([result["activation_energy"]["value"]] * 2)
    *near, far = map(Result, result["by_temperature"])
    for entry in near:
        assert_agrees(entry.rate, frictionless_rate(entry["temperature"]))
    assert far.rate is None


@pytest.fixture(scope="module")
def both_ways(tmp_path_factory):
    there = changed(RETIS, system__potential="x^4 - 2*x^2 + 0.15*x", dynamics=LANGEVIN | {"steps_per_frame": 2})
    there = changed(there, output={"paths": 40}, stop__relative_error=0.07)
    back = changed(
        there,
        system__start=[1.0],
        sampling__reactant="B",
        sampling__order="-x",
        sampling__interfaces=[-0.8, -0.5, -0.2],
    )
    return tuple(run(tables, tmp_path_factory.mktemp("run")) for tables in (there, back))


@pytest.mark.long
def test_the_free_energy_from_both_directions_is_the_potential(both_ways):
    there, back = both_ways
    edges = np.linspace(-1.3, 1.3, 14)
    profile = there.free_energy("x", bins=edges, reverse=back)
    x = np.linspace(-2.6, 2.6, 26 * 200 + 1)
    density = np.exp(-tilted((x[1:] + x[:-1]) / 2) / 0.2)
    exact = np.histogram((x[1:] + x[:-1]) / 2, edges, weights=density)[0] / density.sum()
    assert np.all(np.abs(np.log(profile["probability"] / exact)) < 4.5 * profile["stderr"])  # Student's, with 7 degrees
    assert profile["stderr"].max() < 0.2
    assert profile["value"] == pytest.approx(-np.log(profile["probability"] / profile["probability"].max()))

    one_way = there.free_energy(lambda frames: frames.xyz[:, 0, 0], "ddt(x)", bins=[edges, 6])
    assert one_way["value"].shape == (13, 6)
    assert one_way["probability"][-4:].sum() < 0.01 * exact[-4:].sum(), "hardly any time near B has A as its last state"


@pytest.mark.long
def test_reactive_paths_cross_early_interfaces_faster(both_ways):
    for done in both_ways:
        speeds = done.compare_paths("abs(ddt(x))")
        assert [entry["interface"] for entry in speeds] == done.result["interfaces"]
        assert speeds[1]["difference"].ci95[0] > 0
        assert speeds[1]["reactive_histogram"].sum() == pytest.approx(1)
        for entry in done.compare_paths(done.settings["sampling"]["order"])[1:]:
            assert 0 < entry["unreactive"].value - entry["interface"] < 0.05


@pytest.mark.long
def test_the_commands_and_their_refusals(both_ways):
    there, back = both_ways
    printed = cli("profile", there.directory, "--along", "x", "--reverse", back.directory, "--bins", 9).stdout
    assert len(list(csv.DictReader(io.StringIO(printed)))) == 9
    printed = cli("compare", there.directory, "--variable", "ddt(x)^2/2").stdout
    assert len(printed.splitlines()) == 1 + len(there.result["interfaces"])
    with pytest.raises(InputError, match="start from the other one"):
        there.free_energy("x", reverse=there)
    with pytest.raises(InputError, match="unknown name 'y'"):
        there.compare_paths("y")
    with pytest.raises(InputError, match="one finite number"):
        there.free_energy("log(x)")
    assert len(set(there.path_weights())) > 1


def test_a_cap_below_an_interface_is_refused(tmp_path):
    with pytest.raises(InputError, match="above the last interface"):
        run(changed(RETIS, sampling__retis__cap=-0.8), tmp_path)
    with pytest.raises(InputError, match="without noise"):
        Study.from_settings(**changed(RETIS, dynamics=CANONICAL, sampling__retis__move="jets"))


def test_a_flux_from_one_stay_is_not_trusted():
    """It has no scatter, so its error looks like zero."""
    flux = Factor.ratio(*(np.eye(1, 80).reshape(4, 20) * size for size in (1, 500)))
    stage = Factor(0.1, np.tile([1e-3, -1e-3], 40).reshape(4, 20))
    factors = {"the flux": flux, "a stage": stage}
    assert convergence_warnings(flux * stage, factors, {"the flux": 20}) == []
    assert "behind the flux" in convergence_warnings(flux * stage, factors, {"the flux": 1})[0]


@pytest.mark.parametrize(("stay", "rounds", "period"), [(10, 2, 1), (400, 1, 1), (4000, 1, 10), (10**6, 1, 32)])
def test_long_stays_are_sampled_seldom_and_by_the_replicas_in_turn(stay, rounds, period):
    effort = first_effort(Study.from_settings(**WELL)._job.problem(1), 3, stay, 1000)
    assert (effort.shots, effort.zero_period) == ((rounds, 1, 1), period)
    plan = SimpleNamespace(effort=effort, replicas=4)
    turns = [[not RetisReplica(n, [], cycle=cycle).minus_rests(plan) for cycle in range(period)] for n in range(4)]
    assert np.sum(turns, axis=1).tolist() == [1] * 4
    assert np.diff(np.flatnonzero(np.tile(np.any(turns, axis=0), 2))).max() <= period // 4 + period % 4


@pytest.mark.parametrize(
    ("transition", "given", "caps"),
    [
        (np.linspace(-1, 1, 201), None, (None, -0.25, -0.25)),  # where the other path turns back
        (np.linspace(-1, 1, 201), 0.5, (None, 0.5, 0.5)),
        ([-1, -0.85, -0.7, -0.65, -0.5, 1], 0.5, (None, 0.5, None)),  # one frame from the last interface to the product
        (np.linspace(-1, 1, 11), -0.55, (None, None, None)),  # steps that are longer than the way to the cap
    ],
)
def test_an_ensemble_whose_paths_jump_gets_plain_shooting(transition, given, caps):
    classifier = Study.from_settings(**WELL)._job.physics.classifier

    def path(values):
        points = [Snapshot(np.array([[x]]), np.zeros((1, 1))) for x in values]
        return functools.reduce(operator.add, (Path.at(one, *classifier.read(*one[:2])) for one in points))

    back = path([*np.linspace(-1, -0.25, 76), *np.linspace(-0.26, -1, 75)])
    paths = [path([x for x in transition if x < 0.9] + [1]), back]
    levels = [LAMBDA_A, -0.8, -0.6]
    bootstrap = SimpleNamespace(interfaces=levels, shown_interfaces=[-0.9, *levels[1:]], first_paths=[paths] * 3)
    assert place_caps(classifier, bootstrap, paths, given) == caps
