"""One small solvated molecule in the files of every program, written from OpenMM's own force fields and data."""

import functools
import shutil
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import openmm as mm
from openmm import app, unit

DATA = Path(find_spec("openmmtools").origin).with_name("data")
ALANINE = DATA / "alanine-dipeptide-gbsa" / "alanine-dipeptide"
TRICLINIC = np.array([[1.9, 0, 0], [0.4, 1.8, 0], [-0.3, 0.5, 1.75]])
PME = {"nonbondedMethod": app.PME, "nonbondedCutoff": 0.8 * unit.nanometer}


@functools.cache
def solvated(water="tip3p"):
    """Alanine dipeptide and some 180 waters in a triclinic box."""
    pdb = app.PDBFile(f"{ALANINE}.pdb")
    modeller = app.Modeller(pdb.topology, pdb.positions)
    field = app.ForceField("amber14/protein.ff14SB.xml", f"amber14/{water}.xml")
    modeller.addSolvent(field, model=water, boxVectors=[mm.Vec3(*edge) for edge in TRICLINIC], neutralize=False)
    return modeller.topology, np.array(modeller.positions.value_in_unit(unit.nanometer)), field


def write_structure(file, topology, positions):
    with file.open("w") as stream:
        (app.PDBxFile if file.suffix == ".cif" else app.PDBFile).writeFile(topology, positions * unit.nanometer, stream)
    return file


def wrapped(positions):
    """Atom by atom, as GROMACS saves them."""
    return positions - np.floor(positions @ np.linalg.inv(TRICLINIC)) @ TRICLINIC


def copy_amber(folder):
    for suffix in ("prmtop", "crd"):
        shutil.copy(f"{ALANINE}.{suffix}", folder / f"alanine.{suffix}")


def butane_in_water():
    """Positions of four united atoms and of the waters that leave them room."""
    topology, positions, _ = solvated()
    chain = np.array([[-0.05, 0.141, 0.01], [0, 0, 0], [0.15, 0, 0], [0.2, 0.07, 0.122]]) + positions[8]
    return np.vstack((chain, positions[22:])).round(3), topology.getNumResidues() - 3


def write_gromacs(folder):
    positions, waters = butane_in_water()
    (folder / "shared").mkdir()
    (folder / "shared/field.itp").write_text(
        "[ defaults ]\n1 2 yes 0.5 0.8333\n[ atomtypes ]\n"
        "CU 6 14.5 0.0 A 0.39 0.5\nOW 8 15.9994 0.0 A 0.315061 0.636386\nHW 1 1.008 0.0 A 0 0\n"
    )
    (folder / "topol.top").write_text(
        '#include "field.itp"\n[ moleculetype ]\nBUT 3\n[ atoms ]\n'
        + "".join(f"{n} CU 1 BUT C{n} {n} {0.1 * (-1) ** n} 14.5\n" for n in range(1, 5))
        + "[ bonds ]\n1 2 1 0.15 2e5\n2 3 1 0.15 2e5\n3 4 1 0.15 2e5\n[ pairs ]\n1 4 1\n"
        "[ angles ]\n1 2 3 1 111 500\n2 3 4 1 111 500\n#ifdef TWIST\n[ dihedrals ]\n1 2 3 4 1 0 2 3\n#endif\n"
        "[ moleculetype ]\nSOL 2\n[ atoms ]\n1 OW 1 SOL OW 1 -0.834 15.9994\n2 HW 1 SOL HW1 1 0.417 1.008\n"
        "3 HW 1 SOL HW2 1 0.417 1.008\n[ settles ]\n1 1 0.09572 0.15139\n[ exclusions ]\n1 2 3\n2 1 3\n3 1 2\n"
        f"[ system ]\nbutane\n[ molecules ]\nBUT 1\nSOL {waters}\n"
    )
    names = [(1, "BUT", f"C{n}") for n in range(1, 5)]
    names += [(2 + n, "SOL", atom) for n in range(waters) for atom in ("OW", "HW1", "HW2")]
    lines = [
        f"{residue:5}{kind:5}{atom:>5}{number:5}{x:8.3f}{y:8.3f}{z:8.3f}"
        for number, ((residue, kind, atom), (x, y, z)) in enumerate(zip(names, wrapped(positions), strict=True), 1)
    ]
    box = " ".join(map(str, TRICLINIC[[0, 1, 2, 0, 0, 1, 1, 2, 2], [0, 1, 2, 1, 2, 0, 2, 0, 1]]))
    (folder / "conf.gro").write_text("\n".join(["butane", str(len(lines)), *lines, box, ""]))
    return positions


def write_charmm(folder):
    positions, waters = butane_in_water()
    atoms = [(1, "BUT", f"C{n}", "CU", 0.1 * (-1) ** n, 14.5) for n in range(1, 5)]
    water = (("OH2", "OT", -0.834, 15.9994), ("H1", "HT", 0.417, 1.008), ("H2", "HT", 0.417, 1.008))
    atoms += [(2 + n, "TIP3", *atom) for n in range(waters) for atom in water]
    oxygens = range(5, len(atoms), 3)
    lists = {
        "NBOND": [(1, 2), (2, 3), (3, 4), *((o, o + n) for o in oxygens for n in (1, 2))],
        "NTHETA": [(1, 2, 3), (2, 3, 4), *((o + 1, o, o + 2) for o in oxygens)],
        "NPHI": [(1, 2, 3, 4)],
        **{name: [] for name in ("NIMPHI", "NDON", "NACC", "NNB")},
    }
    lines = ["PSF EXT XPLOR", "", "1 !NTITLE", "* butane", "", f"{len(atoms)} !NATOM"]
    lines += [f"{number} SYS {' '.join(map(str, atom))} 0" for number, atom in enumerate(atoms, 1)]
    for name, rows in lists.items():
        lines += ["", f"{len(rows)} !{name}", *(" ".join(map(str, row)) for row in rows), *[""] * (not rows)]
    lines += [" ".join("0" * len(atoms)), "", "1 0 !NGRP", "0 0 0", ""]
    (folder / "butane.psf").write_text("\n".join(lines) + "\n")
    (folder / "butane.prm").write_text(
        "* butane\n*\nATOMS\nMASS 1 CU 14.5\nMASS 2 OT 15.9994\nMASS 3 HT 1.008\n"
        "BONDS\nCU CU 240 1.5\nOT HT 450 0.9572\nANGLES\nCU CU CU 60 111\nHT OT HT 55 104.52\n"
        "DIHEDRALS\nCU CU CU CU 0.5 3 0\nNONBONDED nbxmod 5 atom cdiel -\ncutnb 14.0 e14fac 1.0\n"
        "CU 0 -0.12 2.19\nOT 0 -0.1521 1.7682\nHT 0 -0.046 0.2245\nEND\n"
    )
    rows = [
        f"{number:10}{residue:10}  {kind:8}  {name:8}{x:20.10f}{y:20.10f}{z:20.10f}  SYS       {residue:<8}{0:20.10f}"
        for number, ((residue, kind, name, *_), (x, y, z)) in enumerate(zip(atoms, 10 * positions, strict=True), 1)
    ]
    (folder / "butane.crd").write_text("\n".join(["* butane", "*", f"{len(rows):10}  EXT", *rows, ""]))
    return positions
