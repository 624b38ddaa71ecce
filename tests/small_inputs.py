"""Tiny systems of beads, written as a user's files."""

import warnings
from typing import NamedTuple

import numpy as np
import openmm as mm
from openmm import app

from openmm_rare import Study

DYNAMICS = {"kind": "langevin", "timestep": "1 fs", "temperature": "300 K", "friction": "1/ps"}


class Bead(NamedTuple):
    name: str
    residue: str
    number: int | str  # with any insertion code
    position: tuple = (0, 0, 0)
    chain: str = "A"
    segment: str = ""
    serial: int | None = None


def write_pdb(file, beads, box=None, space_group="P 1"):
    lines = (
        []
        if box is None
        else [f"CRYST1{'{:9.3f}' * 3}  90.00  90.00  90.00 {space_group:11}".format(*10 * np.array(box))]
    )
    for index, bead in enumerate(beads):
        number = f"{bead.number:4} " if isinstance(bead.number, int) else f"{bead.number:>5}"
        x, y, z = 10 * np.array(bead.position, dtype=float)
        lines.append(
            f"ATOM  {bead.serial or index + 1:5} {bead.name:^4} {bead.residue:4}{bead.chain:1}{number}   "
            f"{x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00      {bead.segment:4}{bead.name[0]:>2}"
        )
    file.write_text("\n".join([*lines, "END", ""]))
    return str(file)


def bead_system(beads, box=None, bonds=()):
    """Beads of their element's mass that feel only their bonds, which are at rest."""
    system, bonded, pairs = mm.System(), mm.HarmonicBondForce(), mm.CustomNonbondedForce("0")
    for bead in beads:
        system.addParticle(app.Element.getBySymbol(bead.name[0]).mass)
        pairs.addParticle([])
    for first, second in bonds:
        bonded.addBond(first, second, np.linalg.norm(np.subtract(beads[first].position, beads[second].position)), 1e4)
    if box is not None:
        system.setDefaultPeriodicBoxVectors(*np.diag(box))
        pairs.setNonbondedMethod(pairs.CutoffPeriodic)
        pairs.setCutoffDistance(0.3)
    system.addForce(bonded)
    system.addForce(pairs)
    return system


def write_beads(folder, beads, box=None, bonds=()):
    """Return the table [system]."""
    (folder / "system.xml").write_text(mm.XmlSerializer.serialize(bead_system(beads, box, bonds)))
    return {
        "xml": str(folder / "system.xml"),
        "structure": write_pdb(folder / "start.pdb", beads, box),
        "dimensions": 3,
    }


def tables_of(system, **variables):
    """A run file whose states ask nothing of the variables."""
    states = {"A": "position_x(0) < 50", "B": "position_x(0) > 60"}
    tables = {"system": system, "dynamics": DYNAMICS, "variables": variables, "states": states}
    return tables | {"sampling": {"method": "direct", "search": ["position_x(0)"]}}


def job_of(system, **variables):
    return Study.from_settings(**tables_of(system, **variables))._job


def checked(system, **variables):
    """Return what `check` prints, with its lines of text joined."""
    with warnings.catch_warnings(action="ignore"):
        return " ".join(Study.from_settings(**tables_of(system, **variables)).check().split())


def value_at(job, name, positions):
    kernel = job.variables.kernel([job.variables.named[name]])
    return kernel.one(np.array(positions, dtype=float), np.zeros(np.shape(positions)))[0]
