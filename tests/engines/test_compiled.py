import subprocess
import sys

import molecules
import numba
import numpy as np
import openmm as mm
import pytest
from expressions import EVERY_FUNCTION, EXPRESSIONS, by_openmm, system_of
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats
from support import WELL, Rig, changed, long

from openmm_rare import InputError, Study
from openmm_rare._engines import choice
from openmm_rare._engines.base import Propagate, Snapshot, Until
from openmm_rare._engines.compiled import build, noise
from openmm_rare._engines.compiled.engine import Code, CompiledProbe
from openmm_rare._engines.compiled.generate import generate
from openmm_rare._systems.physics import Physics


def compare_with_openmm(system, configurations):
    well = Study.from_settings(**WELL)._job.physics
    physics = Physics(system, 3, well.dynamics, well.classifier)
    probe = CompiledProbe(physics, Code(*generate(physics)))
    for positions in configurations:
        point, energy = probe.inspect(Snapshot(positions, 0 * positions))
        expected_energy, expected_forces = by_openmm(system, positions)
        assert point.forces == pytest.approx(expected_forces, rel=1e-8, abs=1e-8)
        assert energy == pytest.approx(expected_energy, rel=1e-9, abs=1e-8)


def compare_expressions(texts):
    compare_with_openmm(system_of(texts), np.random.default_rng(0).uniform(-2, 2, (20, len(texts), 3)))


def test_every_function_matches_openmm():
    compare_expressions(EVERY_FUNCTION)


@settings(max_examples=3, phases=[Phase.generate])  # each example is a compilation, so each holds many expressions
@given(st.lists(EXPRESSIONS, min_size=15, max_size=15, unique=True))
@pytest.mark.long
def test_random_expressions_match_openmm(texts):
    compare_expressions(texts)


@pytest.mark.parametrize("variant", [long("no cutoff"), "switched in a triclinic box"])
def test_pair_forces_match_openmm(variant):
    simulation = molecules.mixture(mm.VerletIntegrator(0.002), periodic=variant != "no cutoff")
    system = simulation.system
    if variant != "no cutoff":
        system.getForce(0).setUseSwitchingFunction(True)
        system.getForce(0).setSwitchingDistance(0.3)
        system.setDefaultPeriodicBoxVectors([0.9, 0, 0], [0.3, 1.0, 0], [-0.2, 0.4, 1.1])
    compare_with_openmm(system, np.random.default_rng(0).uniform(-1, 2, (20, 6, 3)))


def test_normal_deviates_are_normal_into_the_tails():
    @numba.njit
    def draw(streams, out):
        for row in range(len(out)):
            noise.normals(streams, out, row)

    rows = np.empty((500_000, noise.WIDTH))
    draw(np.random.default_rng(1).integers(2**63, size=noise.WIDTH, dtype=np.uint64), rows)
    values = rows.T.ravel()
    edges = np.array([-np.inf, -4.2, *np.linspace(-3.8, 3.8, 77), 4.2, np.inf])
    assert stats.chisquare(np.histogram(values, edges)[0], len(values) * np.diff(stats.norm.cdf(edges))).pvalue > 1e-3
    assert abs(np.mean(values[1:] * values[:-1])) < 4 / np.sqrt(len(values))


def test_a_segment_depends_on_its_own_request_alone():
    study = Study.from_settings(**WELL)
    crowded, alone = Rig(study, "compiled", 64), Rig(study, "compiled", 1, seed=2)
    requests = [Propagate(crowded.thermal(), Until(0b100), 20_000, number / 50) for number in range(50)]
    for together, single in zip(crowded.segments(*requests), alone.segments(*requests[::-1])[::-1], strict=True):
        assert np.array_equal(together.frames, single.frames)


def chosen(study, platform):
    return choice.choose(study._job.physics, study._job.start.positions, platform, 1, None)


def test_an_unsupported_force_is_named():
    study = Study.from_simulation(molecules.chain(mm.LangevinMiddleIntegrator(300, 1, 0.002)), **molecules.STATES)
    with pytest.raises(InputError, match=r"HarmonicBondForce \(force 0\)"):
        chosen(study, "compiled")
    fallback = chosen(study, "auto")
    assert fallback.platform != "compiled"
    assert "HarmonicBondForce" in fallback.reason


@pytest.mark.parametrize(("fastest", "reason"), [("compiled", None), ("CPU", "a short timing found it slower")])
def test_auto_takes_the_fastest(monkeypatch, fastest, reason):
    monkeypatch.setattr(choice, "_frames_per_second", lambda _, __, setup: 1 + (setup.platform == fastest))
    setup = chosen(Study.from_settings(**WELL), "auto")
    assert (setup.platform, setup.reason) == (fastest, reason)


def test_wrong_code_is_caught_at_start_up(monkeypatch):
    other = Study.from_settings(**changed(WELL, system__potential="x^4 - 2.001*x^2"))._job.physics
    monkeypatch.setattr(build, "generate", lambda _: generate(other))
    with pytest.raises(InputError, match="differ from OpenMM's"):
        chosen(Study.from_settings(**WELL), "compiled")


@pytest.mark.long
def test_the_cache_serves_several_processes_and_heals(tmp_path, monkeypatch):
    monkeypatch.setenv("OPENMM_RARE_CACHE", str(tmp_path / "cache"))
    (tmp_path / "source").write_text(generate(Study.from_settings(**WELL)._job.physics)[0])
    script = (
        "import sys; from openmm_rare._engines.compiled.cache import load_module;"
        "print(len(load_module(open(sys.argv[1]).read()).advance.stats.cache_misses))"
    )

    def compilations(processes):
        command = [sys.executable, "-c", script, tmp_path / "source"]
        started = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(processes)]
        return sorted(int(process.communicate()[0]) for process in started)

    assert compilations(3) == [0, 0, 1]
    for file in (tmp_path / "cache").rglob("*.nbc"):
        file.write_bytes(file.read_bytes()[:100])
    assert compilations(1) == [1]
