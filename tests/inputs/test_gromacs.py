"""A GROMACS topology gives the physics that it has in GROMACS, or says how it differs."""

import numpy as np
import openmm as mm
import pytest
from openmm import app, unit

from openmm_rare._errors import InputError
from openmm_rare._systems.elements import infer_elements
from openmm_rare._systems.formats.gromacs.load import load_gromacs
from openmm_rare._systems.remarks import Remarks
from openmm_rare._systems.structures import Structure

POSITIONS = np.array(
    [[0, 0.14, 0.02], [0.05, 0, 0], [0.2, 0, 0], [0.26, -0.08, 0.11], [0.41, -0.05, 0.14], [0.49, -0.16, 0.21]]
)
CHAIN = "[ bonds ]\n1 2 5\n2 3 5\n3 4 5\n4 5 5\n5 6 5\n"
SPRINGS = CHAIN.replace(" 5\n", " 1 0.15 1000\n")
SIGMAS = "A 12 0 A 0.25 0.4\nB 14 0 A 0.2 0.9\n"
C6_C12 = "A 12 0 A 4e-4 1e-7\nB 14 0 A 2e-4 2e-8\n"
MAP = " ".join(
    f"{5 * np.sin(np.pi * i / 12 + 1) * np.cos(np.pi * j / 6 + 2):.3f}" for i in range(24) for j in range(24)
)


def chain(terms=SPRINGS, types="", defaults="1 2 yes 0.5 0.8", atom_types=SIGMAS, nrexcl=3, last_mass=14, end=""):
    """The topology of one neutral molecule with the atom types A B A B A B."""
    masses, charges = [12, 14, 12, 14, 12, last_mass], [0.3, -0.2, 0.1, -0.4, 0.5, -0.3]
    atoms = "".join(f"{n + 1} {'AB'[n % 2]} 1 MOL {'CN'[n % 2]}{n + 1} 1 {charges[n]} {masses[n]}\n" for n in range(6))
    return (
        f"[ defaults ]\n{defaults}\n[ atomtypes ]\n{atom_types}{types}[ moleculetype ]\nM {nrexcl}\n[ atoms ]\n{atoms}"
        f"{terms}[ system ]\nchain\n[ molecules ]\nM 1\n{end}"
    )


def site(section):
    """The chain with its last atom as a virtual site, which only the first atom feels."""
    return chain(f"{SPRINGS.replace('5 6 1 0.15 1000', '')}{section}\n[ exclusions ]\n6 2 3 4 5\n", last_mass=0)


PAIRS = SPRINGS + "[ pairs ]\n1 4 1\n2 5 1\n3 6 1\n"
TWIST = SPRINGS + "[ dihedrals ]\n1 2 3 4 9\n"
IMPROPERS = SPRINGS + "[ dihedrals ]\n5 2 3 4 4\n6 1 3 2 4\n5 1 3 4 4\n"
# Each energy, in kJ/mol, is from GROMACS 2026.3 (mixed precision) at POSITIONS: a step of mdrun with cutoffs of 10 nm,
# no modifiers and epsilon-rf = 1, which for a neutral molecule is plain Coulomb.
CASES = {
    "no pairs": (chain(), 40.1235),
    "some pairs": (chain(SPRINGS + "[ pairs ]\n1 4 1\n"), 2.18606),
    "nrexcl 1": (chain(nrexcl=1), 96.7177),
    "nrexcl 4": (chain(PAIRS, nrexcl=4), -95.7082),
    "pairs that are not excluded": (chain(PAIRS, nrexcl=2), -128.885),
    "a pair twice": (chain(PAIRS + "4 1 1\n"), -72.8753),
    "pairs with their own values": (chain(SPRINGS + "[ pairs ]\n1 4 1 0.3 2\n2 5 2 0.7 0.2 0.9 0.3 1\n3 6\n"), 36.1159),
    "pairtypes": (chain(PAIRS, "[ pairtypes ]\nA B 1 0.2 1\nB A 1 0.3 2\n", "1 2"), -57.994),
    "rule 1": (chain(PAIRS + "1 5 1 0 1e-5\n", "", "1 1 yes 0.5 0.8", C6_C12), 0.830685),
    "rule 3": (chain(PAIRS, "", "1 3 yes 0.5 0.5"), -6.84407),
    "nonbond_params": (chain(PAIRS, "[ nonbond_params ]\nB A 1 0.33 2\n"), -37.7009),
    "nonbond_params, rule 1": (
        chain(PAIRS, "[ nonbond_params ]\nA B 1 5e-3 9e-6\n", "1 1 yes 0.5 0.8", C6_C12),
        -35.6388,
    ),
    "nonbond_params, rule 3": (chain(PAIRS, "[ nonbond_params ]\nA B 1 0.33 2\n", "1 3 yes 0.5 0.8"), -37.7009),
    "negative sigma": (chain(PAIRS, atom_types=SIGMAS.replace("0.25", "-0.35")), -34.5882),
    "constraints": (
        chain(
            "[ bonds ]\n1 2 1 0.15 1000\n4 5 5\n5 6 5\n[ constraints ]\n2 3 1\n3 4 2 0.1487\n",
            "[ constrainttypes ]\nA B 1 0.15\n",
        ),
        297.207,
    ),
    "the most specific wildcard": (
        chain(TWIST, "[ dihedraltypes ]\nX B A X 9 0 1 1\nA B A X 9 20 5 2\nA B A X 9 0 3 3\nX B A B 9 0 9 1\n"),
        47.0498,
    ),
    "a repeated block": (chain(TWIST, "[ dihedraltypes ]\n" + "A B A B 9 20 5 2\nA B A B 9 0 3 3\n" * 2), 53.976),
    "functions 1 and 9 share types": (chain(TWIST, "[ dihedraltypes ]\nB A 1 20 5 2\n"), 41.0679),
    "an improper of two types": (
        chain(SPRINGS + "[ dihedrals ]\n1 2 4 5 2\n", "[ dihedraltypes ]\nA A 2 -170 9\nB B 2 0 50\n"),
        60.4121,
    ),
    "impropers as written": (chain(IMPROPERS, "[ dihedraltypes ]\nX X A B 4 180 9 2\n"), 66.3415),
    "impropers in LEaP's order": (
        "#define _FF_AMBER_LEAP_ATOM_REORDERING\n" + chain(IMPROPERS, "[ dihedraltypes ]\nX X A B 4 180 9 2\n"),
        71.7173,
    ),
    "angletypes by function": (
        chain(SPRINGS + "[ angles ]\n1 2 3 1\n", "[ angletypes ]\nA B A 1 100 300\nA B A 2 120 700\n"),
        44.2224,
    ),
    "bonds": (
        chain(
            "[ bonds ]\n1 2 2 0.14 1e6\n2 3 3 0.13 300 20\n3 4 4 0.12 9e3 -5\n4 5 7 0.3 500\n5 6 6 0.1 900\n"
            "1 6 10 0.1 0.2 0.3 100\n1 5 10 0.6 0.7 0.8 100\n2 6 10 0.1 0.2 0.9 100\n"
        ),
        236.44,
    ),
    "angles": (
        chain(
            SPRINGS + "[ angles ]\n1 2 3 2 120 400\n2 3 4 5 100 300 0.2 2000\n3 4 5 6 90 1 2 30 40 50\n"
            "4 5 6 10 130 50\n"
        ),
        71.1054,
    ),
    "dihedrals": (
        chain(
            SPRINGS + "[ dihedrals ]\n1 2 3 4 3 1 2 3 4 5 6\n2 3 4 5 5 1 2 3 4\n3 4 5 6 1 30 4 -2\n1 2 3 4 9 40 2 0\n"
        ),
        54.091,
    ),
    "cmap": (chain(SPRINGS + "[ cmap ]\n1 2 3 4 5 1\n", f"[ cmaptypes ]\nA B A B A 1 24 24\\\n{MAP}\n"), 40.4831),
    "cmap by residue": (
        chain(
            SPRINGS + "[ cmap ]\n1 2 3 4 5 1\n",
            f"[ cmaptypes ]\nA-* B-GLY A-GLY B-GLY A-* 1 24 24\\\n{'0 ' * 576}\n"
            f"A-* B-MOL A-MOL B-MOL A-* 1 24 24\\\n{MAP}\n",
        ),
        40.4831,
    ),
    "site 1": (site("[ virtual_sites1 ]\n6 5 1"), 17.7818),
    "site 2": (site("[ virtual_sites2 ]\n6 4 5 1 0.7"), 15.4473),
    "site 2fd": (site("[ virtual_sites2 ]\n6 4 5 2 0.05"), 12.084),
    "site 3": (site("[ dummies3 ]\n6 3 4 5 1 0.2 0.5"), 10.8365),
    "site 3fd": (site("[ virtual_sites3 ]\n6 4 3 5 2 0.3 -0.1"), 14.6799),
    "site 3fad": (site("[ virtual_sites3 ]\n6 5 4 3 3 110 0.1"), 17.5191),
    "site 3out": (site("[ virtual_sites3 ]\n6 4 3 5 4 -0.3 0.4 6"), 19.209),
    "site at a centre of mass": (site("[ virtual_sitesn ]\n6 2 2 3 4 5"), 0.45498),
    "site with weights": (site("[ virtual_sitesn ]\n6 3 3 1 4 2 5 4"), 13.0888),
}

WATER = """[ defaults ]
1 2 yes 0.5 0.8
[ atomtypes ]
OW 15.9994 0 A 0.315 0.636
HW 1.008 0 A 0 0
MW 0 0 D 0 0
[ moleculetype ]
water 2
[ atoms ]
1 OW 1 W4 OW 1 0
2 HW 1 W4 HW1 1 0.52
3 HW 1 W4 HW2 1 0.52
4 MW 1 W4 MW 1 -1.04
#ifndef FLEXIBLE
[ settles ]
1 1 0.09 0.15
#else
[ bonds ]
1 2 1 0.1 5e5
1 3 1 0.1 5e5
[ angles ]
2 1 3 1 90 600
#endif
[ virtual_sites3 ]
4 1 2 3 1 0.128 0.128
[ exclusions ]
1 2 3 4
2 3 4
3 4
[ system ]
[ molecules ]
water 1
"""


@pytest.fixture
def load(tmp_path):
    def load(text, defines=(), drop=(), box=None, include=None, **options):
        (tmp_path / "topol.top").write_text(text)
        remarks, structure = Remarks(drop), Structure(POSITIONS, box and box * np.eye(3))
        return load_gromacs(tmp_path / "topol.top", include, defines, structure, options, remarks), remarks

    return load


def energy(built):
    context = mm.Context(built.system, mm.VerletIntegrator(0.001), mm.Platform.getPlatformByName("Reference"))
    context.setPositions(POSITIONS)
    context.computeVirtualSites()
    return context.getState(energy=True).getPotentialEnergy()._value


def constraints(built):
    found = map(built.system.getConstraintParameters, range(built.system.getNumConstraints()))
    return {(first, second): round(length._value, 4) for first, second, length in found}


def masses(built):
    return [built.system.getParticleMass(atom)._value for atom in range(built.system.getNumParticles())]


@pytest.mark.parametrize("case", CASES)
def test_the_energy_is_that_of_gromacs(load, case):
    text, expected = CASES[case]
    assert energy(load(text)[0]) == pytest.approx(expected, rel=3e-5, abs=3e-4)


@pytest.mark.parametrize("case", ["a pair twice", "nonbond_params", "rule 3", "site 3out", "cmap", "constraints"])
def test_a_second_copy_has_the_terms_of_the_first(load, case):
    text, expected = CASES[case]
    system = load(text.replace("M 1\n", "M 2\n"))[0].system
    context = mm.Context(system, mm.VerletIntegrator(0.001), mm.Platform.getPlatformByName("Reference"))
    context.setPositions(np.vstack((POSITIONS, POSITIONS + 100)))
    context.computeVirtualSites()
    assert context.getState(energy=True).getPotentialEnergy()._value == pytest.approx(2 * expected, 3e-5, 6e-4)


def test_both_nonbonded_forces_take_the_options(load):
    nm = unit.nanometer
    options = {"nonbondedCutoff": 1.2 * nm, "switchDistance": 0.9 * nm, "nonbondedMethod": app.PME}
    for correction in (True, False):
        system = load(CASES["rule 3"][0], box=3, useDispersionCorrection=correction, **options)[0].system
        plain, custom = system.getForces()[:2]
        assert (plain.getNonbondedMethod(), custom.getNonbondedMethod()) == (plain.PME, custom.CutoffPeriodic)
        assert plain.getUseDispersionCorrection() == custom.getUseLongRangeCorrection() == correction
        for force in (plain, custom):
            assert force.getUseSwitchingFunction()
            assert (force.getCutoffDistance(), force.getSwitchingDistance()) == (1.2 * nm, 0.9 * nm)
    with pytest.raises(InputError, match="LJPME needs combination rule 2"):
        load(CASES["rule 3"][0], box=3, nonbondedMethod=app.LJPME)


@pytest.mark.parametrize(
    "section", ["position_restraints", "dihedral_restraints", "pairs_nb", "thole_polarization", "wishes"]
)
def test_a_section_that_is_not_built_is_refused_unless_it_is_dropped(load, section):
    text = chain(f"{SPRINGS}#ifdef EXTRA\n[ {section} ]\n1 1 1000 1000 1000\n#endif\n")
    with pytest.raises(InputError, match=rf'of M \(topol.top, line 23\).*system.drop = \["{section}"\]'):
        load(text, ["EXTRA"])
    built, remarks = load(text, ["EXTRA"], drop=[section])
    assert f"dropped the [ {section} ] of M" in remarks.notes
    assert energy(built) == energy(load(text)[0])


def test_bonds_between_molecules_do_not_go_to_the_last_molecule_type(load):
    text = chain(end="[ intermolecular_interactions ]\n[ bonds ]\n1 6 6 0.1 1000\n")
    with pytest.raises(InputError, match=r'drop = \["intermolecular_interactions"\]'):
        load(text)
    assert energy(load(text, drop=["intermolecular_interactions"])[0]) == energy(load(chain())[0])


def test_what_does_not_apply_to_the_system_passes(load):
    absent = "[ moleculetype ]\nX 1\n[ atoms ]\n1 Q 1 X X 1\n[ bonds ]\n1 2 8 0 1\n[ position_restraints ]\n1 1 9 9 9\n"
    types = "[ implicit_genborn_params ]\nA 0.17 1 1.5 0.2 0.7\n[ bondtypes ]\nA B 8 0 1\n"
    built, remarks = load("* a banner\n" + chain(SPRINGS + "[ distance_restraints ]\n" + absent, types, end="X 0\n"))
    assert energy(built) == energy(load(chain())[0])
    assert (len(remarks.notes), remarks.warnings) == (1, [])
    assert ".mdp" in remarks.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (chain("#if 0\n" + SPRINGS + "#endif\n"), "no #if"),
        (chain("#ifdef A\n#elif B\n#endif\n"), "no #elif"),
        (chain("#ifndef A\n#error define A\n#endif\n"), "define A.*stops itself"),
        (chain("#ifdef A\n"), "before its #endif"),
        (chain("#endif\n"), "no #ifdef is open"),
        (chain("#pragma once\n"), "no such directive"),
        (chain('#include "topol.top"\n'), "second|without end"),
        (chain('#include "absent.itp"\n'), "cannot find absent.itp.*includeDir"),
        (chain("[ bonds ]\n1 2 1 gb_1\n", "[ bondtypes ]\nA B 1 0.1 9\n"), "gb_1 is no number"),
        (chain("[ bonds ]\n1 2 1 0.2\n", "[ bondtypes ]\nA B 1 0.1 9\n"), "needs 2 numbers"),
        (chain("[ bonds ]\n1 2 1\n"), r"\[ bondtypes \] has no A B"),
        (chain("[ bonds ]\n1 2 8 0 1\n"), "function 8"),
        (chain("[ bonds ]\n0 2 5\n"), "atoms 1 to 6"),
        (chain("[ constraints ]\n1 2 1 0\n"), "has no length"),
        (chain(PAIRS, defaults="1 2 no"), r"\[ pairtypes \] has no A B"),
        (chain(defaults="2 1"), "12-6"),
        (chain(defaults="1 1 no 1 1 9"), "12-6"),
        (chain(last_mass=0), "no virtual site"),
        (chain(atom_types=SIGMAS.replace("0 A 0.2 ", "0 S 0.2 ")), "shell"),
        (chain("[ virtual_sites2 ]\n6 4 5 1 0.7\n"), "site has a mass"),
        (site("[ virtual_sites3 ]\n6 3 4 5 1"), "left to grompp"),
        (site("[ virtual_sites4 ]\n6 2 3 4 5 2 1 1 0.1"), "OpenMM has no"),
        (chain(TWIST, "[ dihedraltypes ]\nA B A B 9 0 1 1\nA A 9 0 1 1\nA B A B 9 0 2 2\n"), "other terms"),
        (chain(end="N 1\n"), "no such"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_what_cannot_be_built_is_refused(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_macros_have_values_and_an_inactive_undef_does_nothing(load):
    text = "#define BOND 0.15 K\n#ifdef NO\n#undef BOND\n#error no\n#endif\n" + chain(
        SPRINGS.replace("0.15 1000", "BOND")
    )
    built, remarks = load(text, ["K=1000", "POSRE"])
    assert energy(built) == energy(load(chain())[0])
    assert [warning[:30] for warning in remarks.warnings] == ["The topology never uses POSRE."]
    with pytest.raises(InputError, match="Give a list"):
        load(text, ["-DA -DB"])


def test_an_include_is_first_sought_beside_the_file_that_names_it(load, tmp_path):
    (tmp_path / "shared/field.ff").mkdir(parents=True)
    (tmp_path / "shared/field.ff/forcefield.itp").write_text('#include "types.itp"\n')
    (tmp_path / "shared/field.ff/types.itp").write_text(SIGMAS)
    (tmp_path / "types.itp").write_text(C6_C12)
    built, _ = load(chain(atom_types='#include "field.ff/forcefield.itp"\n'), include=tmp_path / "shared")
    assert energy(built) == energy(load(chain())[0])


@pytest.mark.parametrize("text", [chain(last_mass="14 A 0 12"), chain(SPRINGS.replace("1000", "1000 0.2 50"))])
def test_state_b_is_left_out_with_a_note(load, text):
    built, remarks = load(text)
    assert "took state A of M and left out its B-state columns" in remarks.notes
    assert energy(built) == energy(load(chain())[0])


def test_water_of_any_name_is_as_rigid_as_its_topology_says(load):
    built, remarks = load(WATER, box=3, hydrogenMass=3 * unit.dalton)
    assert constraints(built) == {(0, 1): 0.09, (0, 2): 0.09, (1, 2): 0.15}
    assert masses(built) == [15.9994, 1.008, 1.008, 0]
    assert built.system.getForce(0).getNonbondedMethod() == mm.NonbondedForce.PME
    assert [atom.element and atom.element.symbol for atom in built.topology.atoms()] == ["O", "H", "H", None]
    assert [(first.name, second.name) for first, second in built.topology.bonds()] == [("O", "H1"), ("O", "H2")]
    for keys in ({"defines": ["FLEXIBLE"]}, {"rigidWater": False}):
        built, remarks = load(WATER, box=3, **keys)
        assert not constraints(built)
        assert any("not rigid" in note for note in remarks.notes)
    assert constraints(load(WATER, ["FLEXIBLE"], box=3, constraints=app.HBonds)[0]) == {(0, 1): 0.1, (0, 2): 0.1}
    for keys in ({"rigidWater": True}, {"constraints": app.HAngles}):
        assert constraints(load(WATER, ["FLEXIBLE"], box=3, **keys)[0]) == {(0, 1): 0.1, (0, 2): 0.1, (1, 2): 0.1414}
    with pytest.raises(InputError, match="rigid even with FLEXIBLE"):
        load(WATER.replace("FLEXIBLE", "SOFT"), box=3, rigidWater=False)


def molecules(listed, **kinds):
    """A topology without atomic numbers. Each atom is "residue-number residue name mass", bonded to the first."""
    text = "[ defaults ]\n1 2\n[ atomtypes ]\nT 0 0 0 A 0.3 0.1\n"
    for kind, atoms in kinds.items():
        text += f"[ moleculetype ]\n{kind} 3\n[ atoms ]\n"
        text += "".join("{} T {} {} {} 1 0.1 {}\n".format(n, *atom.split()) for n, atom in enumerate(atoms, 1))
        text += "[ bonds ]\n" + "".join(f"1 {n} 1 0.1 1000\n" for n in range(2, len(atoms) + 1))
    return f"{text}[ molecules ]\n{listed}\n"


def test_elements_come_from_masses_before_bonds_are_constrained(load):
    atoms = ["1 LIG CA 12.011", "1 LIG 1HA 1.008", "1 LIG HG 200.59", "1 LIG NA 14.007", "1 LIG CL 35.45"]
    text = molecules("L 1\nI 1", L=atoms, I=["1 CA CA 40.08"])
    built, remarks = load(text, constraints=app.HBonds, hydrogenMass=3 * unit.dalton)
    assert [atom.element.symbol for atom in built.topology.atoms()] == ["C", "H", "Hg", "N", "Cl", "Ca"]
    assert constraints(built) == {(0, 1): 0.1}
    assert masses(built)[:3] == pytest.approx([10.019, 3, 200.59])
    assert any("GROMACS by name" in note for note in remarks.notes)
    assert len(constraints(load(text, constraints=app.AllBonds)[0])) == 4


def test_a_methyl_carbon_that_is_lighter_than_its_hydrogens_is_carbon():
    found = infer_elements(["CB", "HB1", "HB2", "HB3"], [2.939, 4.032, 4.032, 4.032], [(0, 1), (0, 2), (0, 3)])
    assert [element.symbol for element in found] == ["C", "H", "H", "H"]


def test_beads_have_no_elements_and_their_charges_get_a_warning(load):
    built, remarks = load(molecules("P 1", P=["1 LYS BB 72", "1 LYS SC1 45"]))
    assert [atom.element for atom in built.topology.atoms()] == [None, None]
    assert "epsilon-r" in remarks.warnings[0]


def test_labels_are_the_files_own_and_numbered_as_in_gromacs(load):
    """GROMACS 2026.3 writes the same residue numbers to a .gro file."""
    kinds = {
        "Protein_A": ["52 HISE CA 12", "52A ILE CD 12", "7 ALA HN 1"],
        "Ion": ["900 NA NA 23"],
        "Absent": ["300 ALA CA 12", "301 ALA CA 12"],
    }
    labels = load(molecules("Ion 2\nProtein_A 2\nAbsent 0\nion 1", **kinds))[0].labels
    assert labels.file == "topol.top"
    assert labels.names == ["NA", "NA", *["CA", "CD", "HN"] * 2, "NA"]
    assert labels.residue_names == ["NA", "NA", *["HISE", "ILE", "ALA"] * 2, "NA"]
    assert labels.residue_numbers == [53, 54, 52, 52, 7, 52, 52, 7, 55]
    assert labels.insertion_codes == ["", "", *["", "A", ""] * 2, ""]
    assert labels.segments == ["Ion", "Ion", *["Protein_A"] * 6, "Ion"]
    assert labels.chains is labels.serials is None
    assert load(molecules("Ion 1", **kinds))[0].labels.residue_numbers == [900]


def test_charmm_without_a_switch_gets_a_warning(load, tmp_path):
    (tmp_path / "charmm36.itp").write_text("")
    for text in (CASES["angles"][0], '#include "charmm36.itp"\n' + chain()):
        (warning,) = load(text, box=3, nonbondedMethod=app.PME)[1].warnings
        assert 'vdwSwitching = "force", switchDistance = "1.0 nm" and nonbondedCutoff = "1.2 nm"' in warning
        assert not load(text, box=3, nonbondedMethod=app.PME, switchDistance=0.9 * unit.nanometer)[1].warnings
        assert not load(text)[1].warnings
    assert not load(chain(), box=3, nonbondedMethod=app.PME)[1].warnings


def test_a_force_switch_is_said_to_differ_from_that_of_gromacs(load):
    keys = {"vdwSwitching": "force", "switchDistance": 0.8 * unit.nanometer, "nonbondedMethod": app.PME}
    _, remarks = load(CASES["angles"][0], box=3, **keys)
    assert not remarks.warnings
    assert any("switched off from 0.8 to 1 nm" in note for note in remarks.notes)
    assert any("GROMACS's force-switch" in note for note in remarks.notes)


def test_a_bonded_term_on_a_virtual_site_gets_a_note(load):
    for bond, count in (("5 6 5", 0), ("5 6 1 0.1 9", 1)):
        notes = load(site(f"{bond}\n[ virtual_sites2 ]\n6 4 5 1 0.7"))[1].notes
        assert sum("on virtual sites of M" in note for note in notes) == count


def test_differences_between_programs_and_versions_get_a_warning(load):
    assert "reaction field" in load(chain(), box=3, nonbondedMethod=app.CutoffPeriodic)[1].warnings[0]
    assert "has a term twice" in load(CASES["a repeated block"][0])[1].warnings[0]
