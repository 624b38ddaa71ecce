"""What the search looks at, and how it is stopped, resumed and switched off."""

from dataclasses import replace

import numpy as np
import pytest
from planar import HARD
from support import WELL, Rig, changed, run

from openmm_rare import InputError, RunError, Study
from openmm_rare._cv.cells import Axis, CellTable, Correction
from openmm_rare._engines.base import Propagate, Until
from openmm_rare._engines.choice import choose
from openmm_rare._paths.path import Path
from openmm_rare._sampling.search.scales import PlainRun, Scales
from openmm_rare._sampling.search.tables import _within_a_turn
from openmm_rare._sampling.search.variables import Candidate, Origin

PLANE = changed(HARD["easy"].tables(1), dynamics__temperature=0.2, sampling={"method": "ffs"})


def names(study):
    return [one.name for one in study._job.candidates]


def test_the_search_looks_inside_the_states_and_at_the_torsions():
    omega, psi, next_omega = "dihedral(1, 4, 6, 8)", "dihedral(6, 8, 14, 16)", "dihedral(8, 14, 16, 18)"
    assert names(Study.from_file("alanine-300k")) == ["phi", omega, psi, next_omega]
    own = {"variables.psi": psi, "variables.reach": "distance(1, 18)"}
    assert names(Study.from_file("alanine-300k", own)) == ["phi", "psi", "reach", omega, next_omega]
    assert names(Study.from_file("dimer-low-tis"))[0] == "r"
    assert names(Study.from_settings(**PLANE)) == ["x", "y"]


def test_a_dihedral_is_corrected_for_the_stiff_torsion_that_it_vibrates_with():
    """phi holds -0.6 times omega's vibration, and none of the next torsion's. All pass through pi."""
    random, frames = np.random.default_rng(1), 4000
    slow, (wag, other) = np.cumsum(random.normal(0, 0.05, frames)), random.normal(0, 0.1, (2, frames))
    angles = np.column_stack((slow - 0.6 * wag, np.pi + wag, np.pi + other))
    candidates = [Candidate(name, True, Origin.TORSION) for name in ("phi", "omega", "other")]
    scales = Scales.of([PlainRun(0, values=[np.angle(np.exp(1j * angles))])], candidates)
    (found,) = scales.corrections(candidates, 0, [0])
    assert (found.torsion, abs(found.centre)) == ("omega", pytest.approx(np.pi, abs=0.01))
    assert found.factor == pytest.approx(0.6, abs=0.005 + 3 * 0.05 / (0.1 * np.sqrt(2 * frames)))
    assert scales.corrections(candidates, 0, [0, 1]) == ()


def test_a_built_order_parameter_reads_a_corrected_axis_as_the_search_does():
    job = Study.from_file("alanine-300k")._job
    corrections = (Correction("dihedral(1, 4, 6, 8)", 0.9, -1.5),)  # which takes phi round beyond -pi
    axis = replace(Axis.around_circle("phi", 0.3), corrections=corrections)
    table = CellTable((Axis(_within_a_turn(axis), -6.0, 4.0),), np.array([-4.0, 0.0, 4.0]))
    variables, positions = job.search_variables(job.candidates, []), job.start.positions
    phi, omega = variables.read(positions)[:2]
    wanted = phi + 0.9 * np.sin(omega + 1.5) + 2 * np.pi
    assert variables.along([axis], variables.read(positions)) == pytest.approx([wanted])
    assert job.physics_with(table).classifier.read(positions, positions)[0] == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("sampling", "message"),
    [
        ({"search": ["x", "x"]}, "sampling.search: list each variable once"),
        ({"search": ["ddt(x)"]}, "sampling.search: .*functions of the positions"),
        ({"search": ["q"]}, "sampling.search: .*'q'"),
        ({"search": False}, "sampling.order"),
        ({"interfaces": [-0.5]}, "sampling.order"),
        ({"method": "retis", "retis": {"cap": 0.5}}, "sampling.order"),
        ({"method": "pptis"}, "sampling.order"),
    ],
)
def test_bad_input_is_refused(sampling, message):
    with pytest.raises(InputError, match=message):
        Study.from_settings(**changed(WELL, dynamics__kind="langevin", sampling=sampling))


def test_a_run_without_the_search_says_so(tmp_path):
    done = run(changed(WELL, sampling={"method": "direct", "search": False}), tmp_path)
    assert done.result.converged
    assert ["No routes were searched for" in text for text in done.result.warnings] == [True]
    with pytest.raises(InputError, match="no records 'search'"):
        done.records("search")


def test_a_run_that_is_stopped_in_the_search_resumes_to_the_same_result(tmp_path):
    def findings(done):
        return {key: value for key, value in done.result.items() if not key.endswith("_seconds")}

    whole = changed(PLANE, sampling__ffs={"replicas": 4, "points": 12}, stop={"relative_error": 0.3})
    stopped = run(changed(whole, stop={"md_steps": 6e4}), tmp_path / "cut").result
    assert (stopped.rate, stopped["stop_reason"], "rate_upper_bound" in stopped) == (None, "md_steps", False)
    assert "searching for routes" in stopped.warnings[0]
    assert (stopped["interfaces"], stopped["replicas"], stopped["routes"]) == ([], 4, [])
    assert findings(run(whole, tmp_path / "cut")) == findings(run(whole, tmp_path / "whole"))


def test_a_rate_is_in_doubt_until_the_search_is_finished(tmp_path):
    tables = changed(PLANE, dynamics__temperature=0.6, sampling={"method": "direct", "direct": {"replicas": 4}})
    with pytest.warns(RuntimeWarning, match="not finished"):
        assert not run(changed(tables, stop={"md_steps": 6e4}), tmp_path).result.converged
    result = run(changed(tables, stop={"relative_error": 0.2}), tmp_path).result
    assert (result.converged, result.warnings) == (True, [])


def test_there_is_no_upper_bound_until_the_search_is_finished(tmp_path):
    tables = changed(WELL, dynamics__temperature=0.05, sampling={"method": "direct", "direct": {"replicas": 4}})
    with pytest.warns(RuntimeWarning, match="not finished"):
        assert "rate_upper_bound" not in run(changed(tables, stop={"md_steps": 1e5}), tmp_path).result
    assert 1e-8 < run(changed(tables, stop={"md_steps": 2e6}), tmp_path).result["rate_upper_bound"] < 1


def test_a_product_out_of_reach_ends_a_run_that_has_no_order_parameter(tmp_path):
    tables = changed(WELL, dynamics={"kind": "nve", "timestep": 0.025, "energy": -0.5}, sampling={"method": "tis"})
    with pytest.raises(RunError, match="reached no product"):
        run(tables, tmp_path)


@pytest.mark.parametrize("platform", ["compiled", "Reference"])
def test_an_engine_reads_a_built_order_parameter_as_its_table_does(platform):
    """A multilinear table holds x*y + x exactly, and is constant beyond its outermost centres."""
    study = Study.from_settings(**changed(PLANE, dynamics__temperature=1.0))
    x, y = np.linspace(-1.25, 0.25, 4)[:, None], np.linspace(-0.3, 0.3, 3)
    physics = study._job.physics_with(CellTable((Axis("x", -1.5, 0.5), Axis("y", -0.45, 0.3)), x * y + x))
    rig = Rig(study, "Reference")
    rig.engine = choose(physics, rig.positions, platform, 1, None).engine(physics, 1)
    path = Path.of(*rig.segments(Propagate(rig.thermal(), Until(0), 3000, 0.5)))
    positions = np.concatenate(list(path.stretches()))[:, 0, :2]
    x, y = np.clip(positions, [-1.25, -0.3], [0.25, 0.3]).T
    assert 0.1 < np.mean(y == positions[:, 1]) < 0.9
    assert path.order() == pytest.approx(x * y + x, abs=1e-9)
    assert physics.classifier.read(positions[-1:], positions[-1:])[0] == pytest.approx(path.order()[-1])
