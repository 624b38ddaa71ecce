"""`sampling.initial_path`: what a run takes from trajectories and earlier runs, and that its rate stays right."""

import shutil

import mdtraj
import numpy as np
import pytest
from support import LANGEVIN, WELL, assert_agrees, brownian_rate, changed, double_well, long, run

from openmm_rare import InputError, RunError, Study
from openmm_rare._runner import loop
from openmm_rare._sampling.bootstrap.seeded import seed_frames
from openmm_rare._sampling.bootstrap.seeding import Seeding

COLD = changed(WELL, dynamics__temperature=0.1, stop={"md_steps": 1.2e6}, output={"paths": 8, "frames": 0})
COLD = changed(COLD, sampling__method="retis", sampling__retis__replicas=12, sampling__tis__replicas=12)
WARM = changed(WELL, dynamics=LANGEVIN | {"steps_per_frame": 4}, stop={"md_steps": 4e5})
TWO_ROUTES_RATE = 1.501e-9


def saved(file, *columns):
    """Write a trajectory of one particle, and return its name."""
    topology = mdtraj.Topology()
    topology.add_atom("AR", mdtraj.element.argon, topology.add_residue("AR", topology.add_chain()))
    positions = np.column_stack(np.broadcast_arrays(*columns))[:, None]
    mdtraj.Trajectory(np.pad(positions, ((0, 0), (0, 0), (0, 3 - len(columns)))), topology).save(str(file))
    return str(file)


def steps(done, *tables):
    """The steps before burn-in in those of the tables that the run has."""
    total = 0
    for table in tables:
        try:
            records = done.records(table)
        except InputError:
            continue
        total += int(records["steps"][records["phase"] == 0].sum())
    return total


def search_steps(done):
    return steps(done, "search", "search_md")


def climb_steps(done):
    return steps(done, "moves", "trials")


def levels_run(done):
    moves = done.records("moves")
    return len(np.unique(moves["cycle"][moves["phase"] == 0]))


def interrupt_on_the_seeds(tables, out, monkeypatch):
    """Run until a round on the seeds is committed, and break off there."""

    def broken(*_):
        raise InterruptedError

    with monkeypatch.context() as patch:
        patch.setattr(loop, "_COMMIT_SECONDS", 0)
        patch.setattr(loop, "_LONGEST_WAIT", 0)
        patch.setattr(Seeding, "after", broken)
        with pytest.raises(InterruptedError):
            run(tables, out)


def cold_rate(reactant=-0.9, product=0.9):
    return brownian_rate(double_well, 0.1, (-3, reactant), (reactant, product))[0]


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    return run(COLD, tmp_path_factory.mktemp("earlier"))


@pytest.fixture(scope="module")
def warm(tmp_path_factory):
    return run(changed(WARM, sampling__method="ffs"), tmp_path_factory.mktemp("warm"))


@pytest.mark.parametrize(
    ("changes", "edges"),
    [
        ({"sampling__method": "tis"}, ()),
        long({"sampling__interfaces": [-0.8, -0.7, -0.6, -0.5, -0.4, -0.3, -0.15]}, ()),
        long({"sampling__order": "x + x^3", "states__B": "x > 1"}, (-0.9, 1)),
    ],
)
def test_an_earlier_run_spares_most_of_the_set_up(tmp_path, earlier, changes, edges):
    done = run(changed(COLD, seed=2, stop__md_steps=8e5, sampling__initial_path=earlier.directory, **changes), tmp_path)
    assert_agrees(done.result.rate, cold_rate(*edges))
    assert search_steps(done) < search_steps(earlier) / 4
    assert climb_steps(done) < 0.6 * climb_steps(earlier)


def test_forward_flux_takes_the_interfaces_of_an_earlier_run(tmp_path, earlier):
    tables = changed(COLD, sampling__method="ffs", sampling__initial_path=earlier.directory, stop__md_steps=8e6)
    done = run(tables, tmp_path)
    assert done.result["interfaces"][1:4] == earlier.result["interfaces"][1:4]
    assert search_steps(done) == 0
    assert_agrees(done.result.rate, cold_rate())


@pytest.mark.long
def test_a_run_that_has_no_transition_yet_is_continued(tmp_path, earlier):
    stopped = run(
        changed(COLD, stop={"md_steps": search_steps(earlier) + 1.2 * climb_steps(earlier) // 2}), tmp_path / "a"
    )
    assert "the first paths have grown as far as" in stopped.result.warnings[0]
    assert not stopped.paths()
    done = run(changed(COLD, sampling__initial_path=stopped.directory, seed=2), tmp_path / "b")
    assert search_steps(done) == 0
    assert climb_steps(done) < 0.85 * climb_steps(earlier)
    assert_agrees(done.result.rate, cold_rate())


@pytest.mark.long
def test_paths_that_are_stored_in_part_are_grown_again(tmp_path, monkeypatch):
    monkeypatch.setattr("openmm_rare._sampling.problem.SMALL", 0)
    monkeypatch.setattr("openmm_rare._methods.retis.method.LARGE", 0)
    tables = changed(COLD, dynamics=LANGEVIN | {"temperature": 0.1, "steps_per_frame": 4}, sampling__search=False)
    tables = changed(tables, sampling__retis__replicas=4, stop={"md_steps": 1.5e5})
    first = run(tables, tmp_path / "a", "Reference", copies=1)
    assert any(np.isnan(first.current_path(n).positions()).any() for n in range(len(first.result["interfaces"])))
    tables = changed(tables, sampling__initial_path=first.directory, seed=2, stop__md_steps=climb_steps(first))
    second = run(tables, tmp_path / "b", "Reference", copies=1)
    assert len(second.result["interfaces"]) > levels_run(second) < levels_run(first)


def test_a_run_at_another_temperature_gives_only_positions(tmp_path, earlier):
    tables = changed(WELL, sampling__initial_path=earlier.directory, stop={"md_steps": 2.5e5})
    assert "transitions, since dynamics.temperature differs" in Study.from_settings(**tables).check()
    seeded, plain = run(tables, tmp_path / "seeded"), run(changed(tables, sampling=WELL["sampling"]), tmp_path / "no")
    assert search_steps(seeded) == search_steps(plain) > 0
    assert climb_steps(seeded) == climb_steps(plain) > 0


@pytest.mark.long
@pytest.mark.parametrize("method", ["direct", "auto", "pptis", "tps-rate"])
@pytest.mark.usefixtures("small_bootstrap")
def test_other_methods_take_over_the_search(tmp_path, warm, method):
    sources = [saved(tmp_path / "steered.dcd", np.linspace(-1, 1, 20)), warm.directory]
    done = run(changed(WARM, sampling__method=method, sampling__initial_path=sources, seed=2), tmp_path / "out")
    assert search_steps(done) == 0 < search_steps(warm)
    assert done.result["routes"]


@pytest.mark.usefixtures("small_bootstrap")
def test_a_trajectory_leads_out_of_a_dead_end(tmp_path, monkeypatch):
    """To the left of the reactant the order parameter rises fast toward 0.55, and the levels close in on that."""
    monkeypatch.setattr("openmm_rare._sampling.bootstrap.levels.MOST_STALLED_ROUNDS", 4)
    states = {"A": "abs(x + 1) < 0.2", "B": "x > 0.9"}
    sampling = {"order": "max(x + 1, 0.55*tanh(-20*(x + 1)))", "search": False, "tis": {"replicas": 16}}
    tables = changed(WELL, dynamics__temperature=0.1, dynamics__steps_per_frame=2, states=states, sampling=sampling)
    with pytest.raises(RunError, match=r"No success beyond order 0\.5[45]"):
        run(changed(tables, stop={"relative_error": 0.9}), tmp_path / "out")
    tables["stop"] = {"md_steps": 1e6}
    steered = saved(tmp_path / "steered.xtc", np.linspace(-1, 1, 40))
    interrupt_on_the_seeds(changed(tables, sampling__initial_path=steered), tmp_path / "out", monkeypatch)
    done = run(tables, tmp_path / "out")
    assert_agrees(done.result.rate, cold_rate(-0.8))
    assert any("come from sampling.initial_path" in warning for warning in done.result.warnings)


@pytest.mark.long
@pytest.mark.usefixtures("small_bootstrap")
def test_seeds_on_the_wrong_route_leave_the_rate_right(tmp_path):
    def study(**overrides):
        overrides = {f"sampling.{key}": value for key, value in overrides.items()}
        return Study.from_file("two-routes", {"seed": 1, "output.paths": 8} | overrides | {"stop": stop})

    stop = {"md_steps": 1.8e6}
    misled = study(search=False).run(tmp_path / "misled", platform="compiled", workers=1)
    assert misled.current_path(len(misled.result["interfaces"]) - 1).positions()[:, 0, 1].mean() > 0.5
    stop = {"relative_error": 0.4}
    sources = [saved(tmp_path / "steered.dcd", np.linspace(-1, 1, 50), 1.0), misled.directory]
    done = study(initial_path=sources).run(tmp_path / "out", platform="compiled", workers=1)
    assert done.result.converged
    assert levels_run(done) == len(done.result["interfaces"])
    assert_agrees(done.result.rate, TWO_ROUTES_RATE)


def test_hot_seeds_leave_no_hot_paths(tmp_path):
    """The seed has 40 kT in a stiff mode, which the thermostat would need hundreds of paths to take out."""
    system = {"potential": "x^4 - 2*x^2 + 50*y^2", "start": [-1.0, 0.0]}
    dynamics = LANGEVIN | {"friction": 0.001, "timestep": 0.01, "steps_per_frame": 3}
    hot = saved(tmp_path / "hot.dcd", np.linspace(-1, 1, 30), 0.4)
    sampling = {"method": "tps", "initial_path": hot, "tps": {"replicas": 32, "burn_in": 1}}
    tables = changed(WELL, system=system, dynamics=dynamics, sampling=sampling, stop={"md_steps": 250_000})
    done = run(tables, tmp_path / "out")
    assert done.records("transitions")["cycle"].max() < 8
    energies = [100 * np.mean(done.current_path(0, n).positions()[:, 0, 1] ** 2) / 0.2 for n in range(32)]
    assert np.mean(energies) < 40 / 2**5 + 1 + 3.5 * np.std(energies) / np.sqrt(32)


@pytest.mark.usefixtures("small_bootstrap")
def test_a_trajectory_that_ends_before_the_barrier_gives_way_to_the_bootstrap(tmp_path):
    early = saved(tmp_path / "early.dcd", np.linspace(-0.89, -0.8, 5))
    sampling = {"method": "tps", "order": "x", "initial_path": early, "tps": {"replicas": 8}}
    done = run(changed(COLD, sampling=sampling, stop={"relative_error": 0.2, "md_steps": 3e6}), tmp_path / "out")
    assert done.result.converged


def test_each_crossing_of_a_long_trajectory_is_a_guide():
    physics = Study.from_settings(**WELL)._job.physics
    guides = seed_frames(-np.cos(np.linspace(0, 3 * np.pi, 61)).reshape(-1, 1, 1), physics)
    assert len(guides) == 3
    assert all((np.diff(guide[:, 0, 0]) > 0).all() and np.abs(guide).max() < 0.9 for guide in guides)


def test_a_run_resumes_without_its_seeds(tmp_path, earlier, monkeypatch):
    copy = shutil.copytree(earlier.directory, tmp_path / "copy")
    sources = [copy, saved(tmp_path / "steered.dcd", np.linspace(-1, 1, 20))]
    tables = changed(COLD, sampling__initial_path=sources, stop__md_steps=6e5, states__A="x < -0.95")
    interrupt_on_the_seeds(tables, tmp_path / "out", monkeypatch)
    shutil.rmtree(copy)
    (tmp_path / "steered.dcd").unlink()
    done = run(tables, tmp_path / "out")
    assert levels_run(done) < levels_run(earlier)
    assert_agrees(done.result.rate, cold_rate(-0.95))
    with pytest.raises(InputError, match="no file or run directory"):
        run(changed(tables, sampling__initial_path="slip.dcd"), tmp_path / "out")
    with pytest.raises(InputError, match=r"can start from this one, with sampling\.initial_path"):
        run(changed(tables, sampling__method="tis"), tmp_path / "out")


@pytest.mark.parametrize(
    ("source", "words"),
    [("nowhere.dcd", "no file or run"), ("", "is empty"), (__file__, "MDTraj cannot"), (".", "not a run directory")],
)
def test_a_bad_seed_is_refused_before_anything_is_written(tmp_path, source, words):
    study = Study.from_settings(**changed(WELL, sampling__initial_path=source))
    for call in (study.check, lambda: study.run(tmp_path / "out")):
        with pytest.raises(InputError, match=words) as caught:
            call()
        assert caught.value.key == "sampling.initial_path"
    assert not (tmp_path / "out").exists()
