"""Amber's prmtop files, against the formulas of its energy."""

import math
from itertools import combinations

import formats
import numpy as np
import openmm as mm
import pytest
from openmm import app

from openmm_rare import InputError
from openmm_rare._systems.formats.amber import load_amber
from openmm_rare._systems.remarks import Remarks
from openmm_rare._systems.structures import Structure

KJ = 4.184
CARBONS = {"C1": 12.01, "C2": 12.01}
WATER = {"OW": 16.0, "HW1": 1.008, "HW2": 1.008}
RIGID = {"BONDS_INC_HYDROGEN": [0, 3, 1, 0, 6, 1, 3, 6, 2], "BOND_EQUIL_VALUE": [0.9572, 1.5136]}
BENDING = {"BONDS_INC_HYDROGEN": [0, 3, 1, 0, 6, 1], "ANGLES_INC_HYDROGEN": [3, 0, 6, 1]}
VACUUM = {"nonbondedMethod": app.NoCutoff}


def prmtop(masses, excluded=True, box=0, cap=0, **flags):
    """One residue of one Lennard-Jones type. `masses` are by name."""
    count = len(masses)
    partners = [[b + 1 for a, b in combinations(range(count), 2) if a == n and excluded] or [0] for n in range(count)]
    sections = {
        "POINTERS": [count, 1, *[0] * 9, 1, *[0] * 15, box, count, cap, 0],
        "ATOM_NAME": list(masses),
        "CHARGE": [0.0] * count,
        "MASS": list(masses.values()),
        "ATOM_TYPE_INDEX": [1] * count,
        "AMBER_ATOM_TYPE": ["CT" if mass else "EP" for mass in masses.values()],
        "NUMBER_EXCLUDED_ATOMS": list(map(len, partners)),
        "EXCLUDED_ATOMS_LIST": [atom for atoms in partners for atom in atoms],
        "NONBONDED_PARM_INDEX": [1],
        "RESIDUE_LABEL": ["MOL"],
        "RESIDUE_POINTER": [1],
        "BOND_FORCE_CONSTANT": [500.0] * 3,
        "BOND_EQUIL_VALUE": [1.0] * 3,
        "ANGLE_FORCE_CONSTANT": [50.0],
        "ANGLE_EQUIL_VALUE": [math.pi / 2],
        "LENNARD_JONES_ACOEF": [1e6],
        "LENNARD_JONES_BCOEF": [600.0],
        "RADII": [1.7] * count,
        "SCREEN": [0.72] * count,
        **{f"{kind}_{which}_HYDROGEN": [] for kind in ("BONDS", "ANGLES", "DIHEDRALS") for which in ("INC", "WITHOUT")},
        **{f"DIHEDRAL_{name}": [] for name in ("FORCE_CONSTANT", "PERIODICITY", "PHASE")},
        "HBOND_ACOEF": [],
        "HBOND_BCOEF": [],
    }
    text = "%VERSION  VERSION_STAMP = V0001.000\n"
    for flag, values in (sections | flags).items():
        layouts = {str: ("20a4", 20, "<4"), int: ("10I8", 10, "8"), float: ("5E16.8", 5, "16.8E")}
        layout, each, spec = layouts[type(values[0]) if values else int]
        rows = ["".join(format(one, spec) for one in values[at : at + each]) for at in range(0, len(values), each)]
        text += f"%FLAG {flag}\n%FORMAT({layout})\n" + "\n".join(rows) + "\n"
    return text


@pytest.fixture
def load(tmp_path):
    def load(text, box=None, drop=(), **options):
        (tmp_path / "a.prmtop").write_text(text)
        load.remarks = Remarks(drop)
        return load_amber(tmp_path / "a.prmtop", Structure(None, box), options, load.remarks)

    return load


def state(built, positions):
    context = mm.Context(built.system, mm.VerletIntegrator(0.001), mm.Platform.getPlatformByName("Reference"))
    context.setPositions(np.array(positions, dtype=float))
    context.computeVirtualSites()
    return context.getState(getEnergy=True, getPositions=True)


def energy(built, positions):
    return state(built, positions).getPotentialEnergy()._value


def lengths(built):
    return [built.system.getConstraintParameters(n)[2]._value for n in range(built.system.getNumConstraints())]


def test_an_ordinary_prmtop_gives_openmms_system():
    file, remarks, options = formats.ALANINE.with_suffix(".prmtop"), Remarks(), {"constraints": app.HBonds}
    built = load_amber(file, Structure(None, None), options, remarks)
    plain = app.AmberPrmtopFile(str(file)).createSystem(**options)
    assert mm.XmlSerializer.serialize(built.system) == mm.XmlSerializer.serialize(plain)
    assert (remarks.notes, remarks.warnings) == ([], [])
    assert (built.labels.names[0], built.labels.residue_numbers[::10]) == ("HH31", [1, 2, 3])
    assert built.labels[4:] == (None,) * 4


def test_labels_have_the_numbers_of_the_pdb_file(load):
    flags = {"RESIDUE_NUMBER": [31], "RESIDUE_ICODE": [""], "RESIDUE_CHAINID": ["B"], "RESIDUE_LABEL": ["HIE"]}
    labels = load(prmtop(CARBONS, **flags)).labels
    assert labels == ("a.prmtop", ["C1", "C2"], ["HIE"] * 2, [31] * 2, [""] * 2, ["B"] * 2, None, None)


@pytest.mark.parametrize("model", [app.HCT, app.OBC2])
def test_the_surface_term_is_warned_of_and_can_be_left_out(load, model):
    positions, ace = [[0, 0, 0], [20, 0, 0]], 2 * 28.3919551 * 0.31**2 * (0.17 / 0.161) ** 6
    for options, expected in (({}, ace), ({"sasaMethod": "ACE"}, ace), ({"sasaMethod": None}, 0)):
        built = load(prmtop(CARBONS), implicitSolvent=model, **options)
        assert energy(built, positions) == pytest.approx(expected, rel=1e-4)
        assert ["sasaMethod" in warning for warning in load.remarks.warnings] == [True] * (not options)


def test_unsuited_radii_and_idle_keys_are_warned_of(load):
    load(prmtop(CARBONS, RADII=[2.2, 2.2]), implicitSolvent=app.OBC1, sasaMethod=None)
    assert load.remarks.warnings[0].endswith("PBRadii mbondi2.")
    load(prmtop(CARBONS), solventDielectric=40)
    assert "no implicit solvent for system.solventDielectric" in load.remarks.warnings[0]


@pytest.mark.parametrize(("kind", "angle", "volume"), [(1, 90.0, 27), (2, 109.471219, 27 * 4 / 27**0.5)])
def test_the_prmtop_gives_the_box_that_the_coordinates_lack(load, kind, angle, volume):
    text = prmtop(WATER, box=kind, BOX_DIMENSIONS=[angle, 30.0, 30.0, 30.0], **RIGID)
    for box, expected in ((None, volume), (np.eye(3) * 4, 64)):
        system = load(text, box).system
        assert system.usesPeriodicBoundaryConditions()
        assert np.linalg.det([edge._value for edge in system.getDefaultPeriodicBoxVectors()]) == pytest.approx(expected)
        assert ("took the box" in " ".join(load.remarks.notes)) == (box is None)


@pytest.mark.parametrize("flags", [{}, {"ATOMIC_NUMBER": [-1, 0, 0]}, {"ATOMIC_NUMBER": [5, 2, 35]}])
def test_elements_are_mended_so_that_bonds_are_constrained(load, flags):
    text = prmtop({"CA": 9.994, "1HA": 3.024, "BR": 79.9}, BONDS_INC_HYDROGEN=[0, 3, 1], **flags)
    built = load(text, constraints=app.HBonds)
    assert [atom.element.symbol for atom in built.topology.atoms()] == ["C", "H", "Br"]
    assert lengths(built) == pytest.approx([0.1])
    assert bool(load.remarks.notes) == bool(flags)


def test_water_of_any_name_is_rigid_and_places_its_extra_point(load):
    flags = RIGID | {"BONDS_WITHOUT_HYDROGEN": [0, 9, 3], "BOND_EQUIL_VALUE": [0.9572, 1.5136, 0.15]}
    built = load(prmtop(WATER | {"MW": 0.0}, RESIDUE_LABEL=["OPC"], **flags), **VACUUM)
    height = math.sqrt(0.09572**2 - 0.07568**2)
    positions = state(built, [[0, 0, 0], [0.07568, height, 0], [-0.07568, height, 0], [1, 1, 1]]).getPositions(True)
    assert positions._value[3] == pytest.approx([0, 0.015, 0])
    assert lengths(built) == pytest.approx([0.09572, 0.09572, 0.15136])
    assert (built.labels.names[3], load.remarks.notes) == ("MW", ["took the residues OPC for water"])


def test_water_with_an_angle_is_flexible_or_rigid_and_never_half_of_each(load):
    text = prmtop(WATER, RESIDUE_LABEL=["WAT"], **BENDING)
    assert lengths(load(text, **VACUUM)) == []
    assert "rigidWater" in load.remarks.warnings[0]
    assert lengths(load(text, rigidWater=True, **VACUUM)) == pytest.approx([0.1, 0.1, 0.1 * 2**0.5])


CHAIN = dict.fromkeys(("C1", "C2", "C3", "C4"), 12.01)
TORSION = {"DIHEDRAL_FORCE_CONSTANT": [2.0], "DIHEDRAL_PERIODICITY": [-3.0], "DIHEDRAL_PHASE": [0.0]}
TWISTED = [[0, 0.3, 0], [0, 0, 0], [0.3, 0, 0], [0.3, 0.3 * math.cos(1), 0.3 * math.sin(1)]]  # by 1 rad


def test_a_torsion_that_ends_on_the_first_atom_keeps_its_1_4_pair(load):
    built, r = load(prmtop(CHAIN, DIHEDRALS_WITHOUT_HYDROGEN=[9, 6, 3, 0, 1], **TORSION)), math.dist(*TWISTED[::3]) * 10
    assert energy(built, TWISTED) == pytest.approx(KJ * (2 + 2 * math.cos(3) + (1e6 / r**12 - 600 / r**6) / 2))


@pytest.mark.parametrize("phase", [30.0, math.pi / 6])
def test_an_impropers_phase_may_be_in_degrees(load, phase):
    flags = {"CHARMM_IMPROPERS": [1, 2, 3, 4, 1], "CHARMM_IMPROPER_FORCE_CONSTANT": [2.0]}
    built = load(prmtop(CHAIN, CHARMM_IMPROPER_PHASE=[phase], **flags))
    assert energy(built, TWISTED) == pytest.approx(KJ * 2 * (1 - math.pi / 6) ** 2)


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("polarization", {"IPOL": [1], "POLARIZABILITY": [1.0, 1.0]}),
        ("cap", {"cap": 1}),
        ("hbond", {"HBOND_ACOEF": [7000.0], "HBOND_BCOEF": [2000.0]}),
        ("LENNARD_JONES_DCOEF", {"LENNARD_JONES_DCOEF": [0, 3, 1]}),
    ],
)
def test_what_openmm_lacks_is_refused_unless_dropped(load, name, flags):
    with pytest.raises(InputError, match=f'system.drop = ."{name}"'):
        load(prmtop(CARBONS, **flags))
    load(prmtop(CARBONS, **flags), drop=[name])
    assert load.remarks.notes[0].startswith("dropped")


@pytest.mark.parametrize(
    ("words", "text"),
    [
        ("AMOEBA", prmtop(CARBONS, AMOEBA_FORCEFIELD=[1])),
        ("locally enhanced", prmtop(CARBONS, LES_NTYP=[2])),
        ("extra point", prmtop(CARBONS | {"EP1": 0.0})),
        ("three angles", prmtop(CARBONS, box=1, BOX_DIMENSIONS=[100.0, 30.0, 30.0, 30.0])),
        ("no element", prmtop({"B1": 72.0, "B2": 72.0}, BONDS_WITHOUT_HYDROGEN=[0, 3, 1])),
        ("only one", prmtop(CHAIN, DIHEDRALS_WITHOUT_HYDROGEN=[0, 3, 6, 9, 1], LENNARD_JONES_BCOEF=[0.0], **TORSION)),
        ("Give a prmtop", "some other text"),
    ],
    ids=lambda value: value[:16],
)
def test_what_would_run_wrongly_is_refused(load, words, text):
    with pytest.raises(InputError, match=words):
        load(text, constraints=app.AllBonds)
