"""Variables of selections, against MDTraj, OpenMM and plain NumPy."""

import copy
import itertools
from dataclasses import replace
from functools import partial

import formats
import mdtraj
import molecules
import numba
import numpy as np
import openmm as mm
import pytest
from formats import TRICLINIC
from openmm import app
from support import LANGEVIN, WELL, Rig, changed, run

from openmm_rare import InputError, Study
from openmm_rare._config.runfile import RunFile
from openmm_rare._config.variables import compile_variables
from openmm_rare._cv import groups
from openmm_rare._cv.coordinate import build_coordinate
from openmm_rare._cv.molecules import lattice_part
from openmm_rare._cv.variables import Variables
from openmm_rare._engines.base import Propagate, Until
from openmm_rare._frames.layout import ORDER
from openmm_rare._paths.path import Path
from openmm_rare._systems.models import Model

NEAR = "resid 3 4 5 6"  # waters, which the fixture gathers around the peptide


@pytest.fixture(scope="module")
def water():
    topology, positions, field = formats.solvated()
    positions = positions.copy()
    for number, first in enumerate(range(22, 34, 3)):
        positions[first : first + 3] += positions[8] + 0.3 * np.eye(4, 3)[number] + 0.1 - positions[first]
    return Model(field.createSystem(topology, **formats.PME), topology, positions)


def scattered(model):
    """Every water in another periodic image."""
    cells = np.random.default_rng(0).integers(-3, 4, ((len(model.positions) - 22) // 3, 3))
    return model.positions + np.vstack((np.zeros((22, 3)), np.repeat(cells @ TRICLINIC, 3, axis=0)))


def value(model, text, positions, velocities=None, **named):
    variables = compile_variables(named, model, RunFile()).variables
    kernel = variables.kernel([variables.number(text)])
    velocities = 0 * positions if velocities is None else velocities
    (one,), (many,) = kernel.one(positions, velocities), kernel.many(*np.array([[positions] * 2, [velocities] * 2]))
    assert many == pytest.approx([one, one])
    return one


@pytest.fixture(params=["written", "measured"])
def either_way(request, monkeypatch):
    if request.param == "measured":
        monkeypatch.setattr(groups, "WRITTEN_ATOMS", 0)
        monkeypatch.setattr(groups, "WRITTEN_PAIRS", 0)


def test_centres_gyration_and_coordination_see_through_the_triclinic_box(water, either_way):
    x, masses = water.positions, np.array([water.system.getParticleMass(atom)._value for atom in range(34)])
    peptide, waters = (np.average(x[part], axis=0, weights=masses[part]) for part in (slice(22), slice(22, 34)))
    gyration = np.sqrt(np.average(((x[:34] - np.average(x[:34], 0, masses)) ** 2).sum(axis=1), weights=masses))
    frame = mdtraj.Trajectory(x[None], mdtraj.Topology.from_openmm(water.topology))
    frame.unitcell_vectors = TRICLINIC[None]

    def contacts(first, second):
        return (1 / (1 + (mdtraj.compute_distances(frame, frame.top.select_pairs(first, second)) / 0.3) ** 6)).sum()

    expected = {
        f"distance('resid 0 to 2', '{NEAR}')": np.linalg.norm(peptide - waters),
        "position_y('resid 0 to 2')": peptide[1],
        "angle('index 4', 6, 'index 8')": mdtraj.compute_angles(frame, [[4, 6, 8]])[0, 0],
        "radius_of_gyration('resid 0 to 6')": gyration,
        f"coordination('index 5 6', 'name O and {NEAR}')": contacts("index 5 6", f"name O and {NEAR}"),
        "coordination('index 3 to 8', 'index 6 to 23')": contacts("index 3 to 8", "index 6 to 23"),
    }
    for text, wanted in expected.items():
        text = text.replace("')", "', 0.3)") if text.startswith("coord") else text
        assert value(water, text, scattered(water)) == pytest.approx(wanted, rel=1e-5), text
    counts = np.array([contacts(f"index {atom}", "index 0 to 7") for atom in range(8)])
    moment = value(water, "coordination_moment('index 0 to 7', 0.3, 3)", x)
    assert moment == pytest.approx(np.mean((counts - counts.mean()) ** 3), rel=1e-4)


@pytest.mark.parametrize("shape", ["dodecahedron", "octahedron", "cube"])
def test_the_nearest_image_is_found_at_any_distance(shape):
    box = np.array(app.Modeller(app.Topology(), [])._computeBoxVectors(7.0, shape))
    pairs = np.random.default_rng(0).uniform(-9, 9, (300, 2, 3))
    cells = np.array(list(itertools.product(range(-5, 6), repeat=3))) @ box
    expected = np.linalg.norm((vectors := pairs[:, 1] - pairs[:, 0])[:, None] - cells, axis=2).min(axis=1)
    variables = Variables({"r": "distance(0, 1)"}, 2, 3, box)
    assert variables.kernel([variables.named["r"]]).many(pairs, pairs)[0] == pytest.approx(expected)
    assert np.linalg.norm(vectors - lattice_part(vectors, box), axis=1) == pytest.approx(expected)
    assert build_coordinate(variables, variables.named["r"]).lepton()


def test_written_groups_are_gathered_in_a_rectangular_box(water):
    system = copy.deepcopy(water.system)
    system.setDefaultPeriodicBoxVectors(*(2 * np.eye(3)))
    model, moved, text = replace(water, system=system), water.positions.copy(), "radius_of_gyration('resid 0 to 6')"
    moved[22:28] += [2, -4, 0]
    variables = compile_variables({"q": text}, model, RunFile()).variables
    assert not variables.kernel([variables.named["q"]]).measured
    assert value(model, text, moved) == pytest.approx(value(water, text, water.positions))


def test_a_reference_is_matched_by_name_and_keeps_its_complex_in_a_small_cell(water, tmp_path):
    lines = formats.write_structure(tmp_path / "all.pdb", water.topology, water.positions).read_text().splitlines()
    atoms = [line for line in lines if line.startswith(("ATOM", "HETATM"))][:28]
    atoms[6:16] = atoms[15:5:-1]
    cell = "CRYST1    4.000    4.000    4.000  90.00  90.00  90.00 P 1           1"
    (file := tmp_path / "crystal.pdb").write_text("\n".join([cell, *atoms, "END"]))
    text = f"rmsd('resid 0 to 4 and not element H', '{file}')"
    assert value(water, text, water.positions) < 1e-3
    file.write_text(file.read_text().replace(" CB ", " CX "))
    with pytest.raises(InputError, match="no single atom CB in its residue for ALA2"):
        value(water, text, water.positions)


def test_time_derivatives_of_groups(water, either_way):
    text, x = f"distance(0, '{NEAR}') * radius_of_gyration('resid 1')", scattered(water)
    v = np.random.default_rng(1).standard_normal(x.shape)
    change = (value(water, text, x + 1e-6 * v) - value(water, text, x - 1e-6 * v)) / 2e-6
    assert value(water, f"ddt({text})", x, v) == pytest.approx(change, rel=1e-4)


@pytest.mark.parametrize("held", ["all", "not water", "element C"])
def test_rmsd_is_mdtrajs_whatever_the_reference_holds(water, tmp_path, held):
    moved = water.positions + 0.05 * np.random.default_rng(2).standard_normal(water.positions.shape)
    reference = mdtraj.Trajectory(water.positions[None], mdtraj.Topology.from_openmm(water.topology))
    reference.atom_slice(reference.top.select(held)).save_pdb(str(file := tmp_path / "my reference.pdb"))
    carbons = reference.top.select("element C")
    expected = mdtraj.rmsd(mdtraj.Trajectory(moved[None], reference.top), reference, atom_indices=carbons)[0]
    assert value(water, f"rmsd('element C', '{file}')", moved[:, [1, 2, 0]] + 5) == pytest.approx(expected, abs=2e-4)


def test_native_contacts_of_a_protein():
    frame = mdtraj.load(str(file := formats.DATA / "T4-lysozyme-L99A-implicit" / "receptor.pdb"))
    pdb = app.PDBFile(str(file))
    system = mm.System()
    for atom in frame.top.atoms:
        system.addParticle(atom.element.mass)
    model = Model(system, pdb.topology, frame.xyz[0].astype(float))
    group = "not element H and resid 0 to 40"
    heavy, residues = frame.top.select(group), [atom.residue.index for atom in frame.top.atoms]
    native = mdtraj.compute_distances(frame, [(i, j) for i in heavy for j in heavy if residues[j] - residues[i] > 3])
    for scale in (1, 1.75):
        expected = np.mean(1 / (1 + np.exp(50 * (scale - 1.8) * native[native < 0.45])))
        found = value(model, f"native_contacts('{group}', '{file}')", scale * model.positions)
        assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("distance('resname XYZ', 0)", "matches no atom"),
        ("radius_of_gyration('nme CA and')", "cannot read the selection"),
        ("radius_of_gyration(3)", "selection in quotes"),
        ("rmsd('element C')", "write it like rmsd"),
        ("rmsd('element C', 'none.pdb')", "cannot read none.pdb"),
        (f"rmsd('element O', '{formats.ALANINE}.pdb')", "does not hold the group's residues"),
        (f"native_contacts('element C', '{formats.ALANINE}.pdb')", "no two atoms"),
        ("distance('resid 1', 'resid 1')", "same atom twice"),
        ("ddt(potential_energy)", "rounding"),
    ],
)
def test_bad_variables_are_refused(water, text, words):
    with pytest.raises(InputError, match=words):
        compile_variables({"q": text}, water, RunFile())


def torsion_force():
    force = mm.CustomTorsionForce("theta")
    force.addTorsion(0, 1, 2, 3)
    return force


@pytest.mark.parametrize("copies", [1, 3])
def test_a_force_a_function_and_the_energy_are_read_at_every_frame_and_push_nothing(copies):
    def rig(order, **variables):
        tables = molecules.STATES | {"sampling": {"order": order}, "dynamics": {"temperature": "300 K"}}
        simulation = molecules.chain(mm.VerletIntegrator(0.002))
        return Rig(Study.from_simulation(simulation, **changed(tables, **variables)), "Reference", copies)

    plain = rig("dihedral(0, 1, 2, 3) + position_x(3)")
    request = Propagate(plain.thermal(), Until(0), 30, 0.5)
    (expected,) = plain.segments(request)
    own = rig("twist + f", variables__twist=torsion_force(), variables__f=lambda positions, box: positions[3, 0])
    assert own.segments(request)[0].frames == pytest.approx(expected.frames, abs=1e-9)
    energies = [plain.engine.probe.inspect(Path.of(expected).snapshot(frame))[1] for frame in range(30)]
    assert rig("potential_energy").segments(request)[0].frames[:, ORDER] == pytest.approx(energies)


def test_a_function_in_a_file_reaches_the_workers_and_its_errors_cost_one_trial(tmp_path):
    source = "def height(x, box):\n    if 0.5 < x[0, 0] < 0.501:\n        raise ValueError\n    return x[0, 0]\n"
    (file := tmp_path / "cv.py").write_text(source)
    tables = changed(WELL, dynamics=LANGEVIN | {"temperature": 0.6}, variables__h={"python": f"{file}:height"})
    tables = changed(
        tables, sampling={"method": "direct", "order": "h", "direct": {"replicas": 8}}, stop={"md_steps": 6e4}
    )
    result = run(tables, tmp_path / "out", "Reference", workers=2).result
    assert result.rate is not None
    assert result["not_finite_trials"] > 0
    file.write_text(f"# a comment\n{source}")
    assert run(tables, tmp_path / "out", "Reference").result.rate == result.rate
    file.write_text(source.replace("return x", "return 2 * x"))
    with pytest.raises(InputError, match=r"variables\.h: this differs"):
        run(tables, tmp_path / "out", "Reference")
    file.write_text("def height(x):\n    return 0")
    with pytest.raises(InputError, match="must take the positions and the box"):
        Study.from_settings(**tables)


def along(atoms, positions, box):
    return positions[atoms].sum()


def closure(atoms):
    return lambda positions, box: positions[atoms].sum()


class Along:
    def __init__(self, atoms):
        self.atoms = atoms

    def __call__(self, positions, box):
        return positions[self.atoms].sum()


@pytest.mark.parametrize(
    "make", [closure, Along, lambda atoms: Along(atoms).__call__, lambda atoms: partial(along, atoms)]
)
def test_a_function_is_known_by_the_atoms_that_it_was_given(make):
    first, same, other = (
        Study.from_settings(**changed(WELL, variables={"q": make(atoms)}))._job.identity for atoms in ([0], [0], [0, 0])
    )
    assert first == same != other


def first_x(positions, box):
    return positions[0, 0]


def test_compiling_a_function_does_not_change_what_it_is_known_by():
    plain, compiled = (
        Study.from_settings(**changed(WELL, variables={"q": one}))._job.identity
        for one in (first_x, numba.njit(first_x))
    )
    assert plain == compiled
