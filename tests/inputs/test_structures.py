"""Structures are told by their contents, and ordinary set-ups load as they are."""

import gzip

import formats
import mdtraj
import numpy as np
import openmm as mm
import pytest
from small_inputs import Bead, bead_system, checked, job_of, tables_of, write_beads, write_pdb

from openmm_rare import InputError, Study
from openmm_rare._systems.structures import read_structure

PAIR = [Bead("C", "ONE", 7, (0.1, 0.2, 0.3)), Bead("O", "TWO", 8, (1.1, 0.2, 0.3))]
MOVED = [[0.1, 0.2, 0.3], [2.0, 0.2, 0.3]]
TEXTS = {
    "gro": "title\n2\n    7ONE      C    1   0.100   0.200   0.300\n    8TWO      O    2   2.000   0.200   0.300\n"
    "   2.3   2.3   2.3\n",
    "g96": "TITLE\ntitle\nEND\nPOSITION\n    7 ONE   C   1  0.1 0.2 0.3\n# a comment\n"
    "    8 TWO   O   2  2.0 0.2 0.3\nEND\nBOX\n 2.3 2.3 2.3\nEND\n",
    "amber": f"title\n    2\n{'{:12.7f}' * 6}\n{'{:12.7f}' * 6}\n".format(1, 2, 3, 20, 2, 3, 23, 23, 23, 90, 90, 90),
    "charmm": "* title\n*\n    2\n    1    1 ONE  C      1.00000   2.00000   3.00000 SEG  7      0.00000\n"
    "    2    2 TWO  O     20.00000   2.00000   3.00000 SEG  8      0.00000\n",
}


def context():
    made = mm.Context(bead_system(PAIR, (2.3,) * 3), mm.VerletIntegrator(1), mm.Platform.getPlatform(0))
    made.setPositions(MOVED)
    return made


def contents(kind, folder):
    if kind == "state":
        return mm.XmlSerializer.serialize(context().getState(positions=True, velocities=True)).encode()
    if kind == "ncrst":
        with mdtraj.formats.AmberNetCDFRestartFile(str(folder / "made.ncrst"), "w") as file:
            file.write(10 * np.array([MOVED]), 0.0, np.full((1, 3), 23.0), np.full((1, 3), 90.0))
        return (folder / "made.ncrst").read_bytes()
    return TEXTS[kind].encode()


@pytest.mark.parametrize("saved", [bytes, gzip.compress])
@pytest.mark.parametrize("kind", [*TEXTS, "state", "ncrst"])
def test_any_format_gives_coordinates_under_any_name(tmp_path, kind, saved):
    (file := tmp_path / "step4.rst").write_bytes(saved(contents(kind, tmp_path)))
    system = write_beads(tmp_path, PAIR, (3, 3, 3)) | {"coordinates": str(file)}
    job = job_of(system, r="distance('resname ONE', 'resSeq 8')")
    assert job.start.variables["r"] == pytest.approx(1.1 if kind == "charmm" else 0.4)
    assert job.warnings == []
    assert any("velocities in step4.rst are not used" in note for note in job.source.remarks.notes) == (kind == "state")


@pytest.mark.parametrize("kind", ["gro", "g96", "charmm"])
def test_a_serialized_system_takes_names_from_any_file_that_has_them(tmp_path, kind):
    (file := tmp_path / "start").write_text(TEXTS[kind].replace("\n", "\r\n"), "utf-16", newline="")
    job = job_of(write_beads(tmp_path, PAIR) | {"structure": str(file)}, x="position_x('resSeq 8 and element O')")
    assert job.start.variables["x"] == pytest.approx(2.0)


def test_a_state_alone_says_how_to_add_names(tmp_path):
    (file := tmp_path / "npt.xml").write_bytes(contents("state", tmp_path))
    for system in (write_beads(tmp_path, PAIR), {"forcefield": "amber14/tip3p.xml"}):
        with pytest.raises(InputError, match=r"this file as system\.coordinates"):
            job_of(system | {"structure": str(file)}, x="position_x('resname ONE')")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (lambda: context().createCheckpoint(), "an OpenMM checkpoint"),
        (lambda: mm.XmlSerializer.serialize(bead_system(PAIR)).encode(), r"belongs in system\.xml"),
        (lambda: formats.ALANINE.with_suffix(".prmtop").read_bytes(), r"belongs in system\.amber"),
        (lambda: b"PSF EXT\n\n1 !NTITLE\n", "a PSF file"),
        (lambda: b"\x54\0\0\0CORD" + bytes(200), "a trajectory"),
        (lambda: b"\0\0\0\x0f\0\0\0\x0eVERSION 2023.3" + bytes(99), r"\.tpr"),
        (lambda: b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "git lfs pull"),
        (lambda: b"\n<!DOCTYPE html>\n<html></html>", "a web page"),
        (lambda: b"\n", "it is empty"),
    ],
)
def test_a_file_that_is_no_structure_is_told_what_it_is(tmp_path, content, words):
    (file := tmp_path / "start.pdb").write_bytes(content())
    with pytest.raises(InputError, match=words):
        read_structure(file)


def test_a_barostat_is_dropped_by_the_key_that_its_refusal_names(tmp_path):
    system, held = write_beads(tmp_path, PAIR, (3, 3, 3)), bead_system(PAIR, (3, 3, 3))
    held.addForce(mm.MonteCarloBarostat(1, 300))
    (tmp_path / "system.xml").write_text(mm.XmlSerializer.serialize(held))
    with pytest.raises(InputError, match=r'system\.drop = \["barostat"\]'):
        job_of(system)
    assert job_of(system | {"drop": ["barostat"]}).physics.system.getNumForces() == 2
    assert "dropped the MonteCarloBarostat" in checked(system | {"drop": "barostat"})


def test_a_crystals_cell_is_no_box(tmp_path):
    waters = [
        Bead(name, "HOH", number, (x + dx, 1 + dy, 1))
        for number, x in ((1, 0.1), (2, 2.0))
        for name, dx, dy in (("O", 0, 0), ("H1", 0.0957, 0), ("H2", -0.024, 0.0927))
    ]
    system = {
        "forcefield": "amber14/tip3p.xml",
        "structure": write_pdb(tmp_path / "x.pdb", waters, (2.2,) * 3, "P 21 21 21"),
    }
    for keys, distance, words in (
        ({}, 1.9, "not taken for a box"),
        ({"nonbondedMethod": "PME"}, 0.3, "touches its images"),
    ):
        job = job_of(system | keys, r="distance(0, 3)")
        assert job.start.variables["r"] == pytest.approx(distance, abs=1e-3)
        assert "a crystal's" in job.warnings[0]
        assert words in job.warnings[0]
    assert "crystal" not in " ".join(job_of(system | {"box": ["2.2 nm"] * 3}).warnings)


def test_an_mmcif_file_gives_its_authors_chains_and_numbers(tmp_path):
    columns = "id type_symbol label_atom_id label_alt_id label_comp_id label_asym_id label_seq_id pdbx_PDB_ins_code"
    columns += " Cartn_x Cartn_y Cartn_z auth_seq_id auth_asym_id"
    rows = ["5 C C A ONE A 1 ? 1 2 3 107 H", "6 C C B ONE A 1 ? 2 2 3 107 H", "7 O O . TWO B . B 11 2 3 301 H"]
    header = "".join(f"_atom_site.{name}\n" for name in columns.split())
    (file := tmp_path / "entry").write_text(f"data_X\n#\nloop_\n{header}" + "\n".join(rows) + "\n#\n")
    job = job_of(write_beads(tmp_path, PAIR) | {"structure": str(file)})
    select = job.model._selector
    assert (select("chain H"), select("resSeq 107"), select("resSeq 301B and serial 7")) == ([0, 1], [0], [1])
    assert "dropped 1 atom(s) of entry" in job.source.remarks.notes[0]


def test_a_molecule_that_touches_its_image_is_pointed_out(tmp_path):
    rod, bonds = [Bead(f"C{n}", "ROD", 1, (0.2 * n, 1, 1)) for n in range(10)], [(n, n + 1) for n in range(9)]
    assert "indices 0 and 9" in job_of(write_beads(tmp_path, rod, (2.1, 2, 2), bonds)).warnings[0]
    assert job_of(write_beads(tmp_path, rod, (2.5, 2, 2), bonds)).warnings == []


@pytest.mark.parametrize("source", ["gromacs", "charmm"])
def test_a_topology_under_the_wrong_key_is_sent_to_its_own(source):
    system = {source: f"{formats.ALANINE}.prmtop", "structure": f"{formats.ALANINE}.pdb"}
    with pytest.raises(InputError, match=r"it is an Amber topology, which belongs in system\.amber"):
        job_of(system | ({"parameters": "none.prm"} if source == "charmm" else {}))


@pytest.mark.parametrize("suffix", ["dcd", "xtc", "trr", "nc"])
def test_a_trajectory_is_read_under_any_name(tmp_path, suffix):
    tables = tables_of(write_beads(tmp_path, PAIR))
    mdtraj.Trajectory([MOVED] * 2, mdtraj.load(tables["system"]["structure"]).top).save(tmp_path / f"pulled.{suffix}")
    file = (tmp_path / f"pulled.{suffix}").rename(tmp_path / "pulled.crd")
    tables["sampling"] = {"method": "tps", "tps": {"initial_path": str(file)}}
    assert Study.from_settings(**tables)._job.trajectories[0] == pytest.approx(np.array([MOVED] * 2), abs=1e-3)


def test_overlapping_atoms_are_pointed_out(tmp_path):
    ions = [Bead("NA", "NA", 1), Bead("NA", "NA", 2, (0.02, 0, 0))]
    file = tmp_path / "ions.pdb"
    write_pdb(file, ions)
    file.write_text(file.read_text().replace(" N\n", "Na\n"))
    system = {"forcefield": "amber14/tip3p.xml", "structure": str(file)}
    assert "atoms probably overlap" in job_of(system).warnings[0]
    assert job_of(system | {"minimize": True}).warnings == []


@pytest.mark.parametrize("title", ["GROMACS VERSION 2021.4", "PSF converted", "REST 2 replica", "* a star"])
def test_a_title_does_not_decide_what_a_file_is(tmp_path, title):
    (file := tmp_path / "conf.gro").write_text(TEXTS["gro"].replace("title", title))
    assert read_structure(file).positions == pytest.approx(np.array(MOVED))
