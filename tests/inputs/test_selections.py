"""Selections take the atoms that the user's files mean, or say why not."""

import formats
import mdtraj
import numpy as np
import pytest
from openmm import app
from small_inputs import Bead, checked, job_of, write_beads

from openmm_rare import InputError
from openmm_rare._cv.selections import Selector
from openmm_rare._systems.naming import labels_of

BEADS = [
    Bead("N", "HSD", 31, (0.1, 0, 0), "A", "PROA", 11),
    Bead("HN", "HSD", 31, (0.2, 0, 0), "A", "PROA", 12),
    Bead("CA", "HSD", 31, (0.3, 0, 0), "A", "PROA", 13),
    Bead("O", "HSD", 31, (0.4, 0, 0), "A", "PROA", 14),
    Bead("CA", "GLY", "31A", (0.7, 0, 0), "A", "PROA", 15),
    Bead("CA", "ALA", 33, (1.1, 0, 0), "A", "PROA", 16),
    Bead("CA", "ALA", -2, (1.5, 0.3, 0), "B", "PROB", 21),
    Bead("C1'", "LIG", 1, (2.9, 0, 0), "L", "HETA", 31),
    Bead("H", "LIG", 1, (2.8, 0, 0.1), "L", "HETA", 32),
    Bead("OH2", "TIP3", 33, (2, 1, 1), "W", "SOLV", 41),
    Bead("H1", "TIP3", 33, (2.1, 1, 1), "W", "SOLV", 42),
    Bead("H2", "TIP3", 33, (2, 1.1, 1), "W", "SOLV", 43),
    Bead("K", "POT", 1, (1, 2, 2), "I", "IONS", 51),
]


@pytest.fixture(scope="module")
def system(tmp_path_factory):
    return write_beads(tmp_path_factory.mktemp("beads"), BEADS, (3, 3, 3))


@pytest.fixture(scope="module")
def select(system):
    return job_of(system).model._selector


@pytest.mark.parametrize(
    ("text", "atoms"),
    [
        ("chain A", range(6)),
        ("chainID B L", [6, 7, 8]),
        ("chainid 1", [6]),
        ("chainid B", [6]),
        ("segid PROB", [6]),
        ("segname IONS", [12]),
        ("resSeq 31A", [4]),
        ("resSeq 31 and icode A", [4]),
        ("protein and resSeq 31:33", range(6)),
        ("protein and resSeq 32 to 40 -2", [5, 6]),
        ("resnum 30-32 and name CA", [2, 4]),
        ("resSeq -5:0", [6]),
        ("resindex 2", [5]),
        ("serial 21 31:32", [6, 7, 8]),
        ("bynum 1", [0]),
        ("10 < index", [11, 12]),
        ("resname HSD", range(4)),
        ("resname HIS", range(4)),
        ("resname TIP3", [9, 10, 11]),
        ("resname HOH and name O", [9]),
        ("name O", [3]),
        ("name O and water", [9]),
        ("(water and name O) or name N", [0, 9]),
        ("water and not name O", [10, 11]),
        ("name H", [8]),
        ("name HN", [1]),
        ("protein and name H", [1]),
        ("name C1'", [7]),
        ("name H*", [1, 8, 10, 11]),
        ('name "H[12]"', [10, 11]),
        ("name =~ 'C[0-9]'", [7]),
        ("name != CA && chain == A", [0, 1, 3]),
        ("noh and resname LIG", [7]),
        ("hydrogen and not water", [1, 8]),
        ("ions", [12]),
        ("backbone and resindex 0", [0, 2, 3]),
        ("code G", [4]),
        ("within 0.35 nm of resname LIG", [0, 1, 7, 8]),
        ("protein and within 3.5 A of resname LIG", [0, 1]),
        ("around 2.5A resname LIG", [0]),
        ("same residue as (exwithin 0.25 nm of resname LIG)", range(4)),
        ("byres name N", range(4)),
    ],
)
def test_a_selection_takes_what_the_file_means(select, text, atoms):
    assert select(text) == list(atoms)
    assert select.warnings[text] == []


@pytest.mark.parametrize(
    "text",
    [
        "protein and backbone",
        "sidechain and (mass > 5.5) and (mass lt 13)",
        "water and name O or resid 0 2",
        "not (resname ALA ACE || element H)",
        "resSeq 2 to 9 and (name =~ 'H[1-2]')",
        "index 3 7 20 or (n_bonds >= 4)",
        "rescode A and symbol != C",
        "chainid 1 and resid <= 5",
    ],
)
def test_mdtrajs_selections_keep_their_atoms(text):
    topology, positions, _ = formats.solvated()
    assert (
        Selector(labels_of(topology), positions, None)(text)
        == mdtraj.Topology.from_openmm(topology).select(text).tolist()
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name CA resname ALA", "'resname' follows a complete selection"),
        ("name CA protein", "Join the two"),
        ("name CA AND chain A", "lower case"),
        ("name CA, N", "Separate values by blanks"),
        ("resSeq 1 to", "no value of resSeq"),
        ("resSeq 5:1", "backward"),
        ("index 1.5", "no value of index"),
        ("resnme LIG", "Did you mean 'resname'"),
        ("CA", "no keyword"),
        (":1-5@CA", "no meaning"),
        ("(protein", r"expected '\)'"),
        ("protein and", "ends too soon"),
        ("name < 3", "cannot be compared"),
        ("within 5 of protein and water", "unclear how far"),
        ("within five of protein", "write it like"),
        ("not " * 200 + "all", "nests"),
        ("resname lig", "'resname lig' matches nothing. The files have HSD GLY ALA LIG"),
        ("resSeq 500", "runs from -2 to 33"),
    ],
)
def test_a_selection_is_never_half_read(select, text, words):
    with pytest.raises(InputError, match=words):
        select(text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("not resname SOL", "'resname SOL' matches nothing"),
        ("name CA CX", "'name CX' matches nothing"),
        ("resid 1", "resid counts residues from 0, unlike in VMD and MDAnalysis: resid 1 is A:GLY31A"),
        ("resSeq 31", "several insertion codes"),
        ("within 3.5 of resname LIG", "read in Å, as 0.35 nm"),
        ("within 0.35 of resname LIG", "read in nm, as 0.35 nm"),
        ("resSeq 33", "spans solute and solvent: its 4 atoms include A:ALA33-CA and W:TIP3 33-OH2"),
    ],
)
def test_a_doubtful_selection_brings_a_warning(system, text, words):
    assert words in job_of(system, q=f"position_x('{text}')").warnings[0]


def test_check_names_the_atoms_of_every_point_and_index(system):
    text = checked(system, d="distance(7, 'resSeq 33 and protein')", r="radius_of_gyration('protein')")
    assert "7 is L:LIG1-C1'" in text
    assert "'resSeq 33 and protein' is 1 atom: A:ALA33-CA (index 5)" in text
    assert "'protein' is 7 atoms (N HN CA O) in A:HSD31, A:GLY31A, A:ALA33, B:ALA-2, indices 0 to 6" in text
    assert "box 3 x 3 x 3 nm" in text
    assert "CustomNonbondedForce: CutoffPeriodic, cutoff 0.3 nm" in text


def test_a_gro_file_gives_its_numbers_and_names_to_a_topology(tmp_path):
    formats.write_gromacs(tmp_path)
    gro = tmp_path / "conf.gro"
    gro.write_text(gro.read_text().replace("    1BUT", "  431BUT"))
    system = {"gromacs": str(tmp_path / "topol.top"), "structure": str(gro), "includeDir": str(tmp_path / "shared")}
    select = job_of(system | {"nonbondedCutoff": "0.8 nm"}).model._selector
    assert select("resSeq 431") == select("not resname SOL") == [0, 1, 2, 3]
    assert select("resSeq 3 and name OW") == select("resindex 2 and name O") == select("serial 8") == [7]


def test_two_files_that_number_a_protein_differently_are_pointed_out(tmp_path):
    pdb = app.PDBFile(f"{formats.ALANINE}.pdb")
    for residue in pdb.topology.residues():
        residue.id = str(residue.index + 31)
    with (file := tmp_path / "numbered.pdb").open("w") as stream:
        app.PDBFile.writeFile(pdb.topology, pdb.positions, stream, keepIds=True)
    system = {"amber": f"{formats.ALANINE}.prmtop", "structure": str(file)}
    job = job_of(system, x="position_x('resSeq 32 and name CA')")
    assert job.selections == {"resSeq 32 and name CA": [8]}
    assert "resSeq follows numbered.pdb, and not alanine-dipeptide.prmtop" in job.warnings[0]
    assert "ALA32 the number 2" in job.warnings[0]

    lines = file.read_text().splitlines()
    lines[7:9] = lines[8:6:-1]
    file.write_text("\n".join(lines))
    assert any("2 atom(s) have different names" in warning for warning in job_of(system).warnings)


def test_within_sees_through_a_triclinic_box():
    topology, positions, _ = formats.solvated()
    frame = mdtraj.Trajectory(positions[None], mdtraj.Topology.from_openmm(topology))
    frame.unitcell_vectors = formats.TRICLINIC[None]
    distances = mdtraj.compute_distances(frame, [(8, atom) for atom in range(len(positions))])[0]
    select = Selector(labels_of(topology), formats.wrapped(positions) - 2 * formats.TRICLINIC[2], formats.TRICLINIC)
    assert select("within 0.8 nm of index 8") == np.flatnonzero(distances < 0.8).tolist()


def test_a_backbone_is_a_nucleic_acids_only_where_there_is_no_protein(tmp_path):
    beads = [
        Bead("CA", "ALA", 1),
        *(Bead(name, "DA", 2, (1 + n, 0, 0), "B") for n, name in enumerate(["P", "C4'", "N9"])),
    ]
    select = job_of(write_beads(tmp_path, beads)).model._selector
    assert (select("backbone"), select("backbone and nucleic")) == ([0], [1, 2])


def test_names_that_programs_spell_differently(tmp_path):
    beads = [Bead(name, "SAM", 1, (n, 0, 0)) for n, name in enumerate(["N", "CA", "C", "O"])]
    beads += [Bead("HN", "ALA", 2, (0, 1, 0)), Bead("O", "HOH", 3, (0, 2, 0)), Bead("OW", "SOL", 4, (0, 3, 0))]
    select = job_of(write_beads(tmp_path, beads)).model._selector
    assert (select("protein"), select("water and name O")) == ([4], [5, 6])
    assert select("name =~ 'O$'") == [3, 5, 6]
    assert "SOL4-OW" in select.warnings["name =~ 'O$'"][0]
