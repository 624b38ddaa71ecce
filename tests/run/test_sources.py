"""Molecules from files and from the user's code."""

import textwrap

import molecules
import numpy as np
import openmm as mm
import pytest
from openmm import app

from openmm_rare import InputError, Study, wca_dimer

RUN_FILE = """
seed = 1
[variables]
phi = "angular_distance(dihedral(0, 1, 2, 3), pi/3)"
[states]
A = "phi < 0.3"
B = "phi > 1.8"
[sampling]
order = "phi"
[stop]
md_steps = 3e5
"""
LANGEVIN = (
    '[dynamics]\nkind = "langevin"\ntimestep = "2 fs"\ntemperature = "400 K"\nfriction = "5/ps"\nsteps_per_frame = 5\n'
)


def chain():
    return molecules.chain(mm.LangevinMiddleIntegrator(400, 5, 0.002))


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "my café"
    folder.mkdir()
    simulation = chain()
    state = simulation.context.getState(positions=True)
    (folder / "system.xml").write_text(mm.XmlSerializer.serialize(simulation.system))
    (folder / "state.xml").write_text(mm.XmlSerializer.serialize(state))
    with (folder / "start.pdb").open("w") as file:
        app.PDBFile.writeFile(simulation.topology, state.getPositions(), file)
    builder = """
        import molecules, openmm
        def make():
            return molecules.chain(openmm.LangevinMiddleIntegrator(400, 5, 0.002))
        def fail():
            return 1 / 0
    """
    (folder / "build.py").write_text(textwrap.dedent(builder))
    return folder


def study_in(folder, tables):
    (folder / "run.toml").write_text(RUN_FILE + tables)
    return Study.from_file(folder / "run.toml")


def test_every_source_describes_the_same_molecule(folder):
    jobs = [
        study_in(folder, tables)._job
        for tables in (
            f'[system]\nxml = "system.xml"\nstructure = "state.xml"\n{LANGEVIN}',
            f'[system]\nxml = "system.xml"\nstructure = "start.pdb"\n{LANGEVIN}',
            '[system]\npython = "build.py:make"\n[dynamics]\nsteps_per_frame = 5\ntemperature = "400 K"',
        )
    ]
    for job in jobs:
        assert job.start.positions == pytest.approx(jobs[0].start.positions, abs=2e-4)
        assert job.physics.dynamics.kT == pytest.approx(3.32578505)
        assert job.identity["system.contents"] == jobs[0].identity["system.contents"]
        assert not any(isinstance(force, mm.CMMotionRemover) for force in job.physics.system.getForces())


def test_a_molecule_runs_and_a_changed_file_is_refused(folder):
    tables = f'[system]\nxml = "system.xml"\nstructure = "start.pdb"\n{LANGEVIN}'
    result = study_in(folder, tables + "[sampling.tis]\nburn_in = 2").run(folder / "out", workers=1).result
    assert result["md_steps"] >= 3e5
    assert "HarmonicBondForce" in result["why_not_compiled"]
    file = folder / "system.xml"
    file.write_text(file.read_text().replace('mass="12"', 'mass="13"'))
    with pytest.raises(InputError, match="system: this differs"):
        study_in(folder, tables + "[sampling.tis]\nburn_in = 2").run(folder / "out", workers=1)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ('[system]\nxml = "none.xml"\nstructure = "start.pdb"', "system.xml: cannot read"),
        ('[system]\nxml = "state.xml"\nstructure = "start.pdb"', "not a serialized System"),
        ('[system]\nxml = "system.xml"\nstructure = "build.py"', "system.structure: cannot read"),
        ('[system]\npython = "build.py"', "build.py:make"),
        ('[system]\npython = "build.py:other"', "no function 'other'"),
        ('[system]\npython = "build.py:fail"', "ZeroDivisionError"),
        (
            '[system]\npython = "build.py:make"\n[dynamics]\ntemperature = "300 K"',
            "dynamics.temperature: this contradicts",
        ),
        ('[system]\npython = "build.py:make"\n[dynamics]\nkind = "nve"', "dynamics.kind: this contradicts"),
    ],
)
def test_bad_sources(folder, tables, message):
    with pytest.raises(InputError, match=message):
        study_in(folder, tables)


def test_what_would_give_a_wrong_rate_is_refused():
    with pytest.raises(InputError, match="NoseHooverIntegrator"):
        Study.from_simulation(molecules.chain(mm.NoseHooverIntegrator(300, 1, 0.001)), **molecules.STATES)
    simulation = molecules.mixture(mm.LangevinMiddleIntegrator(300, 1, 0.001))
    simulation.system.addForce(mm.MonteCarloBarostat(1, 300))
    with pytest.raises(InputError, match="MonteCarloBarostat"):
        Study.from_simulation(simulation, **molecules.STATES)


def test_a_planar_simulation_must_say_so():
    model = wca_dimer()
    simulation = molecules.simulation(model.system, model.positions, mm.LangevinMiddleIntegrator(100, 1, 0.002))
    with pytest.raises(InputError, match=r"system\.dimensions"):
        Study.from_simulation(simulation, **molecules.STATES)
    assert Study.from_simulation(simulation, system={"dimensions": 2}, **molecules.STATES)._job.physics.dimensions == 2


def test_a_simulation_keeps_its_parameters_box_and_force_groups():
    integrator = mm.LangevinMiddleIntegrator(300, 1, 0.001)
    integrator.setIntegrationForceGroups({0})
    built = molecules.mixture(mm.VerletIntegrator(1))
    built.system.getForce(1).setForceGroup(4)
    positions = built.context.getState(positions=True).getPositions()
    simulation = molecules.simulation(built.system, positions, integrator)
    simulation.context.setParameter("scale", 7.0)
    simulation.context.setPeriodicBoxVectors(*(0.95 * np.eye(3)))
    expected = simulation.context.getState(energy=True, groups={0}).getPotentialEnergy()._value
    assert Study.from_simulation(simulation, **molecules.STATES)._job.start.potential_energy == pytest.approx(expected)
    assert simulation.system.getNumForces() == 3
