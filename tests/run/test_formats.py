"""Every source of a molecule, against a plain OpenMM script on the same files."""

import shutil

import formats
import molecules
import numpy as np
import openmm as mm
import pytest
from formats import PME, TRICLINIC
from openmm import app, unit
from openmm.app.internal.unitcell import computeLengthsAndAngles
from scipy import stats
from support import Rig, changed, cli, need, positions_of

from openmm_rare import InputError, Run, Study
from openmm_rare._engines.base import Propagate, Snapshot, Until
from openmm_rare._engines.openmm.context import Device
from openmm_rare._engines.openmm.preparation import Preparation, prepare
from openmm_rare._paths.context import MoveContext
from openmm_rare._paths.driver import drive
from openmm_rare._paths.ensembles.tis import LAMBDA_A, TisEnsemble
from openmm_rare._paths.moves.shoot import shoot
from openmm_rare._paths.path import Path
from openmm_rare._runner import launch

# A bond angle's own vibration takes the molecule out of A and back within a few frames.
TABLES = {
    "seed": 1,
    "dynamics": {
        "kind": "langevin",
        "timestep": "1 fs",
        "temperature": "300 K",
        "friction": "5/ps",
        "steps_per_frame": 4,
    },
    "variables": {"bend": "angle(0, 1, 2)"},
    "states": {"A": "bend < 1.91", "B": "bend > 3"},
    "sampling": {"order": "bend"},
}
AMBER14 = ["amber14/protein.ff14SB.xml", "amber14/tip3p.xml"]
SOLVENT = {"nonbondedCutoff": "8 Å", "constraints": "HBonds"}


def force_field(folder, water="tip3p", name="start.pdb", **more):
    topology, positions, field = formats.solvated(water)
    file = formats.write_structure(folder / name, topology, positions)
    keys = {"structure": file, "forcefield": [AMBER14[0], f"amber14/{water}.xml"], **SOLVENT, **more}
    read = (app.PDBxFile if name.endswith(".cif") else app.PDBFile)(str(file))
    mass = {"hydrogenMass": 3 * unit.amu} if more else {}
    return keys, field.createSystem(read.topology, constraints=app.HBonds, **PME, **mass), read.positions


def implicit(folder):
    pdb, files = app.PDBFile(f"{formats.ALANINE}.pdb"), [AMBER14[0], "implicit/gbn2.xml"]
    keys = {"structure": f"{formats.ALANINE}.pdb", "forcefield": files}
    return keys, app.ForceField(*files).createSystem(pdb.topology), pdb.positions


def amber(folder):
    formats.copy_amber(folder)
    keys = {"amber": folder / "alanine.prmtop", "structure": folder / "alanine.crd", "implicit_solvent": "obc2"}
    system = app.AmberPrmtopFile(str(keys["amber"])).createSystem(implicitSolvent=app.OBC2)
    return keys, system, app.AmberInpcrdFile(str(keys["structure"])).positions


def gromacs(folder):
    """Its molecules are split across the boundary, and the script has them whole."""
    positions = formats.write_gromacs(folder)
    keys = {"gromacs": folder / "topol.top", "structure": folder / "conf.gro", "includeDir": folder / "shared"}
    top = app.GromacsTopFile(
        str(keys["gromacs"]), TRICLINIC * unit.nanometer, includeDir=str(folder / "shared"), defines={"TWIST": "1"}
    )
    return keys | SOLVENT | {"defines": "TWIST"}, top.createSystem(constraints=app.HBonds, **PME), positions


def charmm(folder):
    positions, (*lengths, alpha, beta, gamma) = formats.write_charmm(folder), computeLengthsAndAngles(TRICLINIC)
    keys = {"charmm": folder / "butane.psf", "structure": folder / "butane.crd", "parameters": [folder / "butane.prm"]}
    keys["box"] = [*(f"{length} nm" for length in lengths), *np.degrees([alpha, beta, gamma]).tolist()]
    psf = app.CharmmPsfFile(str(keys["charmm"]), periodicBoxVectors=TRICLINIC * unit.nanometer)
    parameters = app.CharmmParameterSet(str(folder / "butane.prm"))
    return keys | SOLVENT, psf.createSystem(parameters, constraints=app.HBonds, **PME), positions


def serialized(folder):
    keys, system, positions = force_field(folder, name="start.cif")
    (folder / "system.xml").write_text(mm.XmlSerializer.serialize(system))
    return {"xml": folder / "system.xml", "structure": keys["structure"]}, system, positions


SOURCES = {
    "pdb": force_field,
    "mmcif-heavy-hydrogens": lambda folder: force_field(folder, name="start.cif", hydrogenMass="3 amu"),
    "tip4p-ew": lambda folder: force_field(folder, "tip4pew"),
    "implicit": implicit,
    "amber": amber,
    "gromacs": gromacs,
    "charmm": charmm,
    "xml": serialized,
}


@pytest.mark.parametrize("source", SOURCES)
def test_a_source_has_the_energy_of_a_plain_script_and_shoots(tmp_path, source):
    keys, system, positions = SOURCES[source](tmp_path)
    context = mm.Context(system, mm.VerletIntegrator(0.001), mm.Platform.getPlatformByName("Reference"))
    context.setPositions(positions)
    context.applyConstraints(1e-10)
    context.computeVirtualSites()
    study = Study.from_settings(system=keys, **TABLES)
    job, masses = study._job, [system.getParticleMass(atom)._value for atom in range(system.getNumParticles())]
    assert job.start.potential_energy == pytest.approx(context.getState(energy=True).getPotentialEnergy()._value, 1e-6)
    assert job.physics.masses.ravel().tolist() == masses

    rig = Rig(study, "CPU", 1)
    move_context, ensemble = (
        MoveContext(rig.physics.classifier, rig.momenta),
        TisEnsemble(rig.physics.classifier, LAMBDA_A, 40),
    )
    whole, trials = move_context.frame(rig.thermal()), []
    for until in (Until(0b10), Until(0b01), Until(0b10)):  # into A, out of it, and back
        whole += Path.of(rig.segments(Propagate(whole.snapshot(-1), until, 100, 0.5))[0])
    first = whole.cut(int(np.flatnonzero(whole.state())[-2]), whole.length)

    def shots():
        while len(trials) < 12 and not any(trial.path for trial in trials):
            trials.append((yield from shoot(first, ensemble, move_context, rig.random, 0.3)))

    drive(rig.engine, [shots()])
    assert ensemble.holds(trials[-1].path)


@pytest.fixture(scope="module", params=["tip3p", "tip4pew"])
def in_water(request, tmp_path_factory):
    keys = force_field(tmp_path_factory.mktemp("water"), request.param)[0]
    dynamics = {"kind": "nve", "timestep": "1 fs", "temperature": "300 K", "constraint_tolerance": 1e-10}
    # Before 8.6, the CPU platform misses pairs near the cutoff in so small a triclinic box.
    platform = "CPU" if tuple(map(int, mm.__version__.split(".")[:2])) >= (8, 6) else "Reference"
    return Rig(Study.from_settings(**changed(TABLES, system=keys, dynamics=dynamics)), platform, 1)


def test_reversal_retraces_rigid_water(in_water):
    (out,) = in_water.segments(Propagate(in_water.thermal(), Until(0), 25, 0.5))
    end, start = Path.of(out).snapshot(-1), in_water.positions
    negated = end._replace(velocities=-end.velocities)
    back, wrong = in_water.segments(Propagate(end, Until(0), 25, 0.5, True), Propagate(negated, Until(0), 25, 0.5))
    assert np.abs(positions_of(Path.of(back))[-1] - start).max() < 1e-5
    assert np.abs(positions_of(Path.of(wrong))[-1] - start).max() > 1e-3


def test_kicks_keep_the_maxwell_distribution_of_rigid_water(in_water):
    """Each water has three free translations and three rotations. Its virtual site has no speed of its own."""
    physics, point = in_water.physics, in_water.thermal()
    for _ in range(10):
        point = in_water.momenta.kick(point, 0.4, in_water.random)
    sites = 3 + any(map(physics.system.isVirtualSite, range(physics.atoms)))
    masses, x, v = (part[22:].reshape(-1, sites, part.shape[1]) for part in (physics.masses, *point[:2]))
    whole = (masses * v**2).sum(axis=(1, 2)) / physics.dynamics.kT
    moving = ((masses * v).sum(axis=1) ** 2).sum(axis=1) / masses[0].sum() / physics.dynamics.kT
    for energies in (moving, whole - moving):
        assert stats.kstest(energies, stats.chi2(3).cdf).pvalue > 1e-3
    assert np.abs(((x[:, 1] - x[:, 2]) * (v[:, 1] - v[:, 2])).sum(axis=1)).max() < 1e-6
    assert not v[:, 3:].any()


def own_integrators():
    from openmmtools import integrators

    step = 2 * unit.femtosecond
    return {
        "velocity-verlet": lambda: integrators.VelocityVerletIntegrator(step),
        "mts": lambda: mm.MTSIntegrator(step, [(0, 2)]),
        "vvvr": lambda: integrators.VVVRIntegrator(400 * unit.kelvin, 5 / unit.picosecond, timestep=step),
        "baoab": lambda: integrators.LangevinIntegrator(400 * unit.kelvin, 5 / unit.picosecond, step),
        "mts-langevin": lambda: mm.MTSLangevinIntegrator(400 * unit.kelvin, 5 / unit.picosecond, step, [(0, 2)]),
        "lopsided": lambda: integrators.LangevinIntegrator(splitting="O V R"),
        "ghmc": integrators.GHMCIntegrator,
        "chain": lambda: integrators.NoseHooverChainVelocityVerletIntegrator(),
    }


@pytest.mark.parametrize("name", ["velocity-verlet", "mts"])
def test_a_simulation_runs_with_its_own_integrator_and_reverses(name):
    simulation = molecules.chain(own_integrators()[name]())
    simulation.system.removeForce(3)
    simulation.context.reinitialize(preserveState=True)
    rig = Rig(Study.from_simulation(simulation, dynamics={"temperature": "500 K"}, **molecules.STATES), "Reference")
    start = rig.thermal()
    lagging = Snapshot(start.positions, start.velocities - rig.physics.half_kick * start.forces, -1)
    out, same = rig.segments(*(Propagate(one, Until(0), 100, 0.5) for one in (start, lagging)))
    simulation.context.setPositions(start.positions)
    simulation.context.setVelocities(start.velocities)
    simulation.integrator.step(100)
    expected = simulation.context.getState(positions=True).getPositions(asNumpy=True)._value
    assert positions_of(Path.of(out))[-1] == pytest.approx(expected, abs=1e-9)
    assert positions_of(Path.of(same))[-1] == pytest.approx(expected, abs=1e-6)
    (back,) = rig.segments(Propagate(Path.of(out).snapshot(-1), Until(0), 100, 0.5, backward=True))
    assert positions_of(Path.of(back))[-1] == pytest.approx(start.positions, abs=1e-6)


@pytest.mark.parametrize("name", ["vvvr", "baoab", "mts-langevin"])
def test_a_thermostat_of_ones_own_gives_its_temperature_and_friction_and_fresh_noise(name):
    rig = Rig(Study.from_simulation(molecules.chain(own_integrators()[name]()), **molecules.STATES), "Reference")
    assert (rig.physics.dynamics.kT, rig.physics.dynamics.friction) == pytest.approx((3.325785, 5))
    first, second = rig.segments(*[Propagate(rig.thermal(), Until(0), 5, 0.5)] * 2)
    assert first.lead == 0
    assert not np.allclose(first.frames, second.frames)


@pytest.mark.parametrize(
    ("name", "site", "words"),
    [
        ("velocity-verlet", True, "virtual sites.*Use LangevinMiddleIntegrator"),
        ("baoab", True, "virtual sites"),
        ("lopsided", False, "symmetric"),
        ("ghmc", False, "not known to be reversible"),
        ("chain", False, "chain variables"),
    ],
)
def test_an_integrator_that_would_give_a_wrong_rate_is_refused(name, site, words):
    with pytest.raises(InputError, match=words):
        Study.from_simulation(molecules.chain(own_integrators()[name](), site=site), **molecules.STATES)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"forcefield": ["amber15.xml"]}, "system.forcefield: cannot read amber15.xml"),
        ({"forcefield": [AMBER14[0], "amber14/tip4pew.xml"]}, "addExtraParticles"),
        ({"nonbondedMethod": "PMF"}, "Did you mean 'PME'"),
        ({"nonbondedCutof": "1 nm"}, "Did you mean 'nonbondedCutoff'"),
        ({"nonbondedCutoff": 0.8}, "needs a unit"),
        ({"nonbondedCutoff": "1.2 nm"}, "half"),
        ({"structure": f"{formats.ALANINE}.pdb", "nonbondedMethod": "PME"}, "no periodic box"),
        ({"structure": f"{formats.ALANINE}.pdb", "box": ["3 nm"] * 3}, "a box and no water"),
        ({"structure": f"{formats.ALANINE}.crd"}, "names and bonds"),
        ({"box": ["3 nm"] * 3 + [1.57] * 3}, "in degrees"),
        ({"pressure": "1 bar"}, "during system.equilibrate"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_its_remedy(tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        Study.from_settings(system=force_field(tmp_path)[0] | changes, **TABLES)


def test_flexible_hydrogens_and_an_empty_box_bring_warnings(tmp_path):
    keys, tables = force_field(tmp_path)[0], changed(TABLES, dynamics__timestep="2 fs")
    dense = {"box": ["1.7 nm"] * 3, "minimize": True}  # the smaller box makes atoms overlap
    assert Study.from_settings(system=keys | dense, **tables)._job.warnings == []
    found = Study.from_settings(system=keys | {"constraints": "none", "box": ["4 nm"] * 3}, **tables)._job.warnings
    assert [warning[:16] for warning in found] == ["Bonds to hydroge", "The box has only"]


@pytest.mark.parametrize("source", ["gromacs", "charmm"])
@pytest.mark.long
def test_another_process_builds_the_very_same_system(tmp_path, source):
    """Otherwise no run of it could be resumed."""
    import tomlkit

    study = Study.from_settings(system=SOURCES[source](tmp_path)[0], stop={"md_steps": 1}, **TABLES)
    (tmp_path / "run.toml").write_text(tomlkit.dumps(study.run(tmp_path / "out", platform="CPU", workers=1).settings))
    done = cli("run", tmp_path / "run.toml", "--out", tmp_path / "out", "--platform", "CPU", "--workers", 1)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.long
def test_preparation_finds_a_box_resumes_and_is_done_once(tmp_path, monkeypatch):
    keys = force_field(tmp_path)[0] | {"minimize": True, "equilibrate": "0.3 ps", "pressure": "5000 bar"}
    tables = changed(TABLES, system=keys | {"nonbondedCutoff": "0.7 nm"}, states__A="bend < 2.5", stop={"md_steps": 1})
    study, stages = Study.from_settings(**tables), []

    def watch(result):
        if not result["md_steps"] and "not begun" in result.warnings[0]:
            stages.append(result.warnings[0])
            if "equilibrating: 0.1 " in stages[-1] and len(set(stages)) == len(stages):
                raise TimeoutError

    monkeypatch.setattr(launch, "_PREPARING_SECONDS", 1e-3)
    with pytest.raises(TimeoutError):
        study.run(tmp_path / "out", platform="CPU", workers=1, progress=watch)
    study.run(tmp_path / "out", platform="CPU", workers=1, progress=watch)
    assert sum("minimizing" in stage for stage in stages) == 1
    box = np.array(launch.existing_run(tmp_path / "out").box)
    assert box / box[0, 0] == pytest.approx(TRICLINIC / 1.9, abs=1e-3)
    assert box[0, 0] < 1.899

    stages.clear()
    moved = shutil.move(tmp_path / "out", tmp_path / "moved")
    Study.from_settings(**changed(tables, stop={"md_steps": 600})).run(moved, platform="CPU", workers=1, progress=watch)
    assert (stages, launch.existing_run(moved).box) == ([], box.tolist())
    assert Run(moved).result["not_finite_trials"] == 0


def test_equilibration_comes_back_from_the_product(tmp_path):
    """At 2000 K the chain turns over every picosecond or so."""
    simulation = molecules.chain(mm.LangevinMiddleIntegrator(2000, 5, 0.001))
    tables = {"variables": {"phi": "angular_distance(dihedral(0, 1, 2, 3), pi/3)"}, "stop": {"md_steps": 1}}
    tables |= {"states": {"A": "phi < 0.3", "B": "phi > 1"}, "sampling": {"method": "direct"}}
    for seed in range(5):
        study = Study.from_simulation(simulation, system={"equilibrate": "20 ps"}, seed=seed, **tables)
        out = study.run(tmp_path / str(seed), platform="Reference", workers=1).directory
        start = launch.Store(out, launch.existing_run(out)).start(launch.Preparation)
        assert study._job.prepared(start.positions, None).start.state == "A"
        assert not np.allclose(start.positions, study._job.start.positions, atol=0.01)


@pytest.mark.parametrize("platform", ["OpenCL", "CUDA", "HIP"])
def test_minimizing_for_a_gpu(platform):
    need(platform)
    simulation = molecules.chain(mm.LangevinMiddleIntegrator(300, 5, 0.001))
    tables = {"states": {"A": "distance(0, 1) < 1", "B": "distance(0, 1) > 2"}, "sampling": {"method": "direct"}}
    study = Study.from_simulation(simulation, system={"minimize": True}, **tables)
    job, device = study._job, Device(platform)
    raw = Preparation(job.start.positions + np.random.default_rng(0).normal(0, 0.01, job.start.positions.shape), None)
    found = prepare(job.physics, job.source.recipe, raw, device, 1, 60, lambda: False)
    energies = [job.prepared(one.positions, None).start.potential_energy for one in (raw, found)]
    assert found.done
    assert energies[1] < energies[0]
