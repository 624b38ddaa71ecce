"""Transition path sampling and committors, against quadrature and brute force."""

import csv

import mdtraj
import numpy as np
import pytest
from scipy import stats
from support import LANGEVIN, WELL, assert_agrees, changed, cli, double_well, run

from openmm_rare import InputError, Result, RunError, Study

pytestmark = pytest.mark.usefixtures("small_bootstrap")

TPS = changed(WELL, dynamics=LANGEVIN | {"temperature": 0.25, "steps_per_frame": 4}, stop__relative_error=0.03)
TPS = changed(TPS, sampling={"method": "tps", "tps": {"replicas": 16}}, output={"paths": 10, "frames": 0})


@pytest.fixture(scope="module")
def direct(tmp_path_factory):
    tables = changed(TPS, sampling={"method": "direct"}, stop__relative_error=0.02, output={"paths": 100})
    return run(tables, tmp_path_factory.mktemp("direct"))


def mean_time(direct):
    times = 0.1 * (direct.records("transitions")["frames"] - 1)
    return times.mean(), times.std() / np.sqrt(len(times))


def saved(path, x):
    topology = mdtraj.Topology()
    topology.add_atom("AR", mdtraj.element.argon, topology.add_residue("AR", topology.add_chain()))
    mdtraj.Trajectory(np.pad(np.reshape(x, (-1, 1, 1)), ((0, 0), (0, 0), (0, 2))), topology).save(str(path))
    return str(path)


@pytest.mark.parametrize("start", ["order", "blind", "run", "backward.xtc", "jump.pdb", "half.dcd"])
def test_the_transition_time_from_any_first_path(tmp_path, direct, start):
    files = {"backward.xtc": np.linspace(1.2, -1.2, 30), "jump.pdb": [-1, -1, 1], "half.dcd": np.linspace(-0.8, 0.1, 9)}
    tables = changed(TPS, sampling__order="x") if start == "order" else changed(TPS)
    if start not in ("order", "blind"):
        tables["sampling"]["tps"]["initial_path"] = (
            saved(tmp_path / start, files[start]) if start in files else str(direct.directory)
        )
    done = run(tables, tmp_path / "out", "Reference" if start == "run" else "compiled")
    result = done.result
    assert (result.converged, result.rate, result.warnings) == (True, None, [])
    assert_agrees(result.estimate("transition_time"), *mean_time(direct))
    assert result["shots_per_independent_path"] > 1 / result["acceptance"]
    assert sum(result["transition_time_histogram"]["counts"]) == result["shots"]
    assert all(path.xyz[0, 0, 0] < -0.9 < 0.9 < path.xyz[-1, 0, 0] for path in done.paths())


def test_paths_of_fixed_length(tmp_path):
    tables = changed(TPS, sampling__order="x", sampling__tps__length=80, stop__relative_error=0.1)
    done = run(tables, tmp_path / "long")
    assert {len(path) for path in done.paths()} == {80}
    assert all(path.xyz[0, 0, 0] < -0.9 < 0.9 < path.xyz[-1, 0, 0] for path in done.paths())
    assert any(warning.startswith("The fixed length favours short") for warning in done.result.warnings)
    with pytest.raises(RunError, match="no transition fits"):
        run(changed(tables, sampling__tps__length=4), tmp_path / "short")


def test_shares_that_shooting_cannot_change_bring_a_warning(tmp_path):
    tables = changed(TPS, sampling__order="x", states__C="x < -3", stop__relative_error=0.1)
    (warning,) = run(tables, tmp_path).result.warnings
    assert warning.startswith("Paths changed their product")


@pytest.mark.long
def test_channels_get_their_true_shares_and_the_density_is_symmetric(tmp_path):
    overrides = {"seed": 1, "sampling.tps.replicas": 16, "stop.relative_error": 0.04, "output.paths": 0}
    done = Study.from_file("two-channel-tps", overrides).run(tmp_path / "tps", platform="compiled", workers=1)
    overrides = {"seed": 1, "sampling.method": "direct", "stop.relative_error": 0.06, "output.paths": 10**4}
    brute = Study.from_file("two-channel-tps", overrides)
    paths = brute.run(tmp_path / "direct", platform="compiled", workers=1).paths()
    upper = np.mean([path.xyz[np.abs(path.xyz[:, 0, 0]).argmin(), 0, 1] > 0.6 for path in paths])
    fractions = Result(done.result["channel_fractions"])
    assert list(fractions) == ["upper", "lower"]
    assert_agrees(fractions.estimate("upper"), upper, np.sqrt(upper * (1 - upper) / len(paths)))
    assert done.result["channel_switches"] > 20
    density = done.path_density("x", bins=[-2, 0, 2])
    assert density["value"] == pytest.approx([0.5, 0.5], abs=3.5 * density["stderr"][0])
    assert cli("profile", done.directory, "--along", "x", "--along", "y", "--bins", 3).stdout.count("\n") == 10


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sampling__tps__initial_path": "nowhere.dcd"}, "no file or run directory"),
        ({"sampling__tps__initial_path": __file__}, "MDTraj cannot read"),
        ({"channels": {"fast": "ddt(x) > 1"}}, "positions alone"),
        ({"sampling__tps__length": 50, "sampling__tps__move": "one-way"}, "fixed length"),
    ],
)
def test_bad_input_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        Study.from_settings(**changed(TPS, **changes))


COMMITTOR = changed(WELL, sampling={"method": "committor", "order": "x"}, stop__relative_error=0.02)


def exact_committor(x):
    """A frame is late to see a state by 0.58 of a typical step, on average (Siegmund, 1979)."""
    grid = np.linspace(-1, 1, 4001) * (0.9 + 0.5826 * np.sqrt(2 * 0.25 * 0.02))
    resistance = np.cumsum(np.exp(double_well(grid) / 0.25))
    return np.interp(x, grid, resistance / resistance[-1])


@pytest.mark.parametrize("platform", ["compiled", "Reference"])
def test_committors_follow_quadrature(tmp_path, platform):
    x = np.append(np.linspace(-0.6, 0.6, 13), [0, 0, 0])
    tables = changed(COMMITTOR, sampling__committor={"structures": saved(tmp_path / "line.nc", x)})
    done = run(tables, tmp_path / "out", platform)
    found = done.result["committors"]
    values, shots = (np.array([one[key] for one in found]) for key in ("value", "shots"))
    assert [one["order"] for one in found] == pytest.approx(x, abs=1e-6)
    assert max(one["stderr"] for one in found) <= 0.02
    exact = exact_committor(x)
    assert stats.chi2.sf(np.sum(shots * (values - exact) ** 2 / (exact * (1 - exact))), len(x)) > 1e-3
    assert found[3]["ci95"] == pytest.approx(stats.binomtest(round(values[3] * shots[3]), shots[3]).proportion_ci()[:])
    on_top = [number for number in (6, 13, 14, 15) if found[number]["ci95"][0] <= 0.5 <= found[number]["ci95"][1]]
    assert len(on_top) >= 2
    assert done.result["transition_states"] == on_top
    assert done.result["committor_histogram"]["spread"] == pytest.approx(
        exact.std(ddof=1), abs=3.5 * 0.02 / np.sqrt(len(x) - 1)
    )

    assert cli("export", done.directory).returncode == 0
    assert [float(row["value"]) for row in csv.DictReader((done.directory / "export/committors.csv").open())] == list(
        values
    )
    saved(tmp_path / "line.nc", -x)
    with pytest.raises(InputError, match="differs from the run"):
        run(tables, tmp_path / "out", platform)


@pytest.mark.long
def test_the_histogram_tells_a_good_coordinate_from_a_poor_one(tmp_path):
    tables = changed(
        COMMITTOR, system={"potential": "x^4 - 2*x^2 + y^2", "start": [-1.0, 0.0]}, dynamics__steps_per_frame=1
    )
    tables = changed(
        tables,
        sampling__committor={"structures": "transitions", "surface": 0.0, "count": 30},
        stop__relative_error=0.05,
    )
    good = run(tables, tmp_path / "good").result
    assert good["committor_histogram"]["spread"] < 0.06
    assert len(good["transition_states"]) > 20
    poor = run(changed(tables, sampling__order="x + y"), tmp_path / "poor").result
    assert poor["committor_histogram"]["spread"] > 0.15


def test_the_starting_structure_may_lie_anywhere(tmp_path):
    for x in (-1.0, 0.1, 1.0):
        (found,) = run(changed(COMMITTOR, system__start=[x], stop__relative_error=0.05), tmp_path / str(x)).result[
            "committors"
        ]
        assert abs(found["value"] - exact_committor(x)) <= 3.5 * found["stderr"] * (x == 0.1) + 1e-4


def test_a_committor_needs_no_order_and_does_not_resume_from_another_structure(tmp_path):
    tables = changed(COMMITTOR, sampling={"method": "committor"}, system__start=[0.1], stop__relative_error=0.1)
    assert run(tables, tmp_path).report().exists()
    with pytest.raises(InputError, match=r"system\.start: this differs"):
        run(changed(tables, system__start=[0.2]), tmp_path)
