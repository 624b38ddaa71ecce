"""Whole runs on landscapes where the order parameter misleads, against rates from a solver on a grid."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from planar import HARD, evaluate
from support import WELL, WELL_RATE, assert_agrees, brownian_rate, changed, cli, long, run

from openmm_rare import InputError
from openmm_rare._results.export import export

# Two routes that carry three quarters and a quarter of the rate, with no ridge between them inside the reactant.
FORK = replace(
    HARD["easy"], potential="(x^2 - 1)^2 + (0.05 + 0.9*exp(-4*x^2))*(y^2 - 1)^2 + 0.08*y", kT=0.14, order=None
)


def tables(plane, method, seed=1, **stop):
    return changed(plane.tables(seed), sampling__method=method, stop=stop)


def test_the_solver_agrees_with_quadrature_where_the_variables_separate():
    exact = brownian_rate(lambda x: (x**2 - 1) ** 2, 0.07, (-3, -0.9), (-0.9, 0.9))[0]
    assert HARD["easy"].exact_rate() == pytest.approx(exact, rel=0.005)


@pytest.mark.parametrize(
    ("name", "method", "seed"),
    [
        ("two-routes", "retis", 1),
        ("slow-gate", "retis", 1),
        long("two-routes", "retis", 2),
        long("slow-gate", "tis", 2),
        long("switchback", "ffs", 1),
    ],
)
def test_a_misleading_order_parameter_gives_the_right_rate(tmp_path, name, method, seed):
    result = run(tables(HARD[name], method, seed, relative_error=0.3), tmp_path).result
    assert (result.converged, result.warnings, result["order_built"]) == (True, [], True)
    assert_agrees(result.rate, HARD[name].exact_rate())
    assert result["search"]["order_fault"]
    if name != "switchback":
        assert result["routes"][0]["crossing"]["y"] == pytest.approx(-1, abs=0.15)
        assert sorted(round(well["place"]["y"]) for well in result["search"]["sub_basins"]) == [-1, 1]


def test_a_sub_basin_many_cells_from_the_start_has_its_boltzmann_weight(tmp_path):
    """A small bias in every cell, toward the side from which it was entered, would hide it."""
    plane = HARD["two-routes"]
    x, y = np.meshgrid(np.linspace(-2, -0.2, 200), np.linspace(-2, 2, 200))
    density = np.exp(-evaluate(plane.potential, x, y) / plane.kT)
    result = run(tables(plane, "retis", 8, md_steps=4e6), tmp_path).result
    lower, upper = sorted(result["search"]["sub_basins"], key=lambda well: well["place"]["y"])
    odds = lower["population"] / upper["population"] / (density[y < 0].sum() / density[y > 0].sum())
    assert abs(np.log(odds)) < 3 * 0.3  # the standard error that the search aims for
    assert result["order_built"]


@pytest.mark.long
def test_sub_basins_get_their_weights_where_the_search_sees_only_some_coordinates(tmp_path):
    """So no dart is possible, and the transfers are chains, as for a molecule."""
    plane = HARD["slow-gate"]
    system = {"potential": f"{plane.potential} + 2*z^2", "start": [-1.0, 1.0, 0.0]}
    own = changed(tables(plane, "retis", relative_error=0.2), system=system, sampling__search=["x", "y"])
    done = run(own, tmp_path)
    assert done.result.converged
    assert done.records("transfers")["steps"].min() > 1000
    assert_agrees(done.result.rate, plane.exact_rate())


@pytest.fixture(scope="module")
def fork(tmp_path_factory):
    return run(changed(tables(FORK, "ffs", relative_error=0.1), output={"paths": 60}), tmp_path_factory.mktemp("fork"))


def test_routes_have_their_shares_and_can_be_drawn_and_exported(fork):
    result, walled = fork.result, replace(FORK, potential=f"{FORK.potential} + 9*exp(-30*x^2)*(1 + tanh(30*y))")
    assert_agrees(result.rate, FORK.exact_rate())
    lower, upper = result["routes"]
    assert (round(lower["crossing"]["y"]), round(upper["crossing"]["y"]), lower["share_from"]) == (-1, 1, "paths")
    assert abs(lower["share"]["value"] - walled.exact_rate() / FORK.exact_rate()) < 3.5 * lower["share"]["stderr"]
    assert next(iter(result["search"]["predictors"])) == "x"

    sides = [path.xyz[np.flatnonzero(path.xyz[:, 0, 0] < 0)[-1], 0, 1] > 0 for path in fork.paths()]
    assert fork.path_routes().tolist() == sides
    files = export(fork, None, [], route=1)
    rows = list(csv.DictReader((files[0].parent / "paths.csv").read_text().splitlines()))
    assert [row["route"] for row in rows] == ["1"] * sum(sides)
    assert sum(float(row["weight"]) for row in rows) == pytest.approx(1)
    with pytest.raises(InputError, match="2 route"):
        export(fork, None, [], route=2)

    page = fork.report().read_text(encoding="utf-8")
    assert all(text in page for text in ("<h2>Routes", "What predicts", "built over x, y"))
    assert "route 1" in (fork.directory / "report" / "routes.csv").read_text()


def test_given_interfaces_on_a_misleading_order_parameter_never_converge(tmp_path):
    interfaces = np.round(np.linspace(-0.85, 0.1, 12), 3).tolist()
    own = changed(tables(HARD["two-routes"], "ffs", relative_error=0.9, md_steps=4e7), sampling__interfaces=interfaces)
    shown = []
    with pytest.warns(RuntimeWarning, match=r"misleads.* y = -(1|0\.9).*retis"):
        done = run(own, tmp_path, progress=shown.append)
    result = done.result
    assert (result.converged, result["order_built"], "rate_upper_bound" in result) == (False, False, False)
    assert all(one["objections"] for one in shown if one.rate or "rate_upper_bound" in one)
    assert "misleads" in json.loads((tmp_path / "result.json").read_text())["warnings"][0]
    assert all("misleads" in text for text in (cli("status", tmp_path).stdout, done.report().read_text(), repr(result)))


@pytest.mark.parametrize(
    ("name", "method", "reason"),
    [
        ("slow-gate", "pptis", "sub-basins, at .* cannot give them their equilibrium weights"),
        ("intermediate", "retis", r"trapped in a well outside the states, at x = -?0(\.0\d*)?,"),
    ],
)
def test_a_run_names_what_it_cannot_deal_with(tmp_path, name, method, reason):
    with pytest.warns(RuntimeWarning, match=reason):
        result = run(tables(HARD[name], method, md_steps=5e6), tmp_path).result
    assert not result.converged
    assert "rate_upper_bound" not in result


def test_an_adequate_order_parameter_is_kept(tmp_path):
    result = run(tables(HARD["easy"], "ffs", relative_error=0.2), tmp_path).result
    assert (result.converged, result.warnings, result["order_built"], len(result["routes"])) == (True, [], False, 1)
    assert_agrees(result.rate, HARD["easy"].exact_rate())


@pytest.mark.parametrize("method", ["tis", long("retis"), long("ffs"), long("branched-growth"), long("rosenbluth")])
def test_no_order_parameter_is_needed(tmp_path, method):
    result = run(changed(WELL, sampling={"method": method}, stop__relative_error=0.15), tmp_path).result
    assert result["order_built"]
    assert_agrees(result.rate, WELL_RATE)
