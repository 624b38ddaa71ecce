"""A reference structure is matched by what its residues are."""

import numpy as np
import pytest
from small_inputs import Bead, job_of, write_beads, write_pdb

from openmm_rare import InputError

SEQUENCE = ["MET", "ALA", "GLY", "HIS", "ALA", "GLY", "LEU", "CYS", "SER", "THR", "VAL", "LYS"]
PLACES = np.cumsum(np.random.default_rng(0).normal(0, 0.1, (2, 12, 3)).clip(-0.15, 0.15), axis=1).round(3)


def chain(copy, first=1, label=None, residues=range(12), names=SEQUENCE):
    places = PLACES[copy] + 2 * copy
    return [Bead("CA", names[n], first + n, tuple(places[n]), "AB"[copy] if label is None else label) for n in residues]


def reference(folder, group, beads, system=None):
    """Return the positions that a dimer's group gets from a file of these beads."""
    system = system or write_beads(folder, chain(0) + chain(1), bonds=[(n, n + 1) for n in range(23) if n != 11])
    file = write_pdb(folder / "reference.pdb", beads)
    return job_of(system, q=f"rmsd('{group}', '{file}')").topology_metadata.references[0].positions


VARIANTS = ["MET", "ALA", "GLY", "HSD", "ALA", "GLY", "LEU", "CYX", "SER", "THR", "VAL", "ARG"]


@pytest.mark.parametrize(
    "beads",
    [
        chain(0, 31) + chain(1, 31),
        chain(1, -2, residues=range(1, 12)),
        chain(1, 4, "X", [1, 2, 3, 4, 5, 6, 7, 10, 11]),
        chain(1) + chain(0, residues=range(11)),
        chain(0, 101, "P", names=VARIANTS) + chain(1, 101, "Q", names=VARIANTS),
        [*chain(1, residues=range(4, 8)), Bead("O", "HOH", 9, (5, 5, 5), "B")],
    ],
    ids=["renumbered", "one chain", "a gap", "swapped", "variants and a mutation", "the group and a water"],
)
def test_the_same_residues_are_found_however_the_file_numbers_them(tmp_path, beads):
    assert reference(tmp_path, "chain B and resSeq 5:8", beads) == pytest.approx(PLACES[1, 4:8] + 2)


@pytest.mark.parametrize(
    ("beads", "words"),
    [
        (chain(1, 4, residues=range(1, 5)), "does not hold the group's residues from B:ALA5 on"),
        (chain(1, residues=[0, 1, 2, 3, 4, 5, 7, 8, 9]), "does not hold"),
        (chain(1, names=["TRP"] * 4 + SEQUENCE[4:8] + ["TRP"] * 4), "with the same neighbours"),
        (chain(0, 21, "X") + chain(1, 21, "Y") + chain(1, 21, "Z"), "3 place.* that fit B:ALA5"),
        ([bead._replace(name="CB") for bead in chain(1)], "no single atom CA"),
    ],
)
def test_other_residues_are_refused(tmp_path, beads, words):
    with pytest.raises(InputError, match=words):
        reference(tmp_path, "chain B and resSeq 5:8", beads)


def test_one_chain_cannot_stand_for_two(tmp_path):
    with pytest.raises(InputError, match="nothing tells which is its own"):
        reference(tmp_path, "all", chain(0))


def test_chains_that_a_disulfide_joins_are_matched_one_by_one(tmp_path):
    beads = [
        bead._replace(position=tuple(place))
        for bead, place in zip(
            chain(0) + chain(1), [*PLACES[0], *PLACES[1] - PLACES[1, 7] + PLACES[0, 7] + 0.1], strict=True
        )
    ]
    system = write_beads(tmp_path, beads, bonds=[(7, 19), *((n, n + 1) for n in range(23) if n != 11)])
    found = reference(tmp_path, "resSeq 2:12", chain(0, residues=range(1, 12)) + chain(1), system)
    assert found == pytest.approx(np.vstack((PLACES[0, 1:], PLACES[1, 1:] + 2)))


def test_a_mutation_within_the_group_brings_a_warning(tmp_path):
    system = write_beads(tmp_path, chain(0), bonds=[(n, n + 1) for n in range(11)])
    file = write_pdb(tmp_path / "mutant.pdb", chain(0, 5, names=["TRP", *SEQUENCE[1:]]))
    job = job_of(system, q=f"rmsd('name CA', '{file}')")
    assert job.start.variables["q"] < 1e-6
    assert "A:TRP5 in the place of A:MET1" in job.warnings[0]


def ligand(name, chain, shift):
    return [
        Bead(f"C{n}", name, 90, tuple(PLACES[0, 3] + [0.1 * n, 0.3, 0.1 * (n == 2)] + shift), chain) for n in range(3)
    ]


def test_a_ligand_is_the_copy_in_its_own_receptor_whatever_its_name(tmp_path):
    system = write_beads(tmp_path, chain(0) + ligand("LIG", "B", 0), bonds=[(n, n + 1) for n in range(14) if n != 11])
    file = write_pdb(tmp_path / "crystal.pdb", chain(0) + ligand("UNL", "A", 0) + chain(1) + ligand("UNL", "B", 2))
    assert job_of(system, q=f"rmsd('resname LIG', '{file}', 'name CA')").start.variables["q"] < 1e-6


def test_a_part_of_the_system_that_the_box_cuts_is_made_whole(tmp_path):
    beads = [*chain(0), Bead("O", "HOH", 20, (1, 1, 1), "W")]
    system = write_beads(tmp_path, beads, (3, 3, 3), [(n, n + 1) for n in range(11)])
    wrapped = [bead._replace(position=np.mod(bead.position, 3)) for bead in chain(0)]
    assert np.ptp([bead.position for bead in wrapped]) > 2.5
    file = write_pdb(tmp_path / "dry.pdb", wrapped, (3, 3, 3))
    assert job_of(system, q=f"rmsd('name CA', '{file}')").start.variables["q"] < 1e-6
