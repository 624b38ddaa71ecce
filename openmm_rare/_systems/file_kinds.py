"""Telling what a file is from its contents."""

import re
from enum import Enum

from openmm_rare._systems.encodings import decoded

_HEAD = 2**20  # bytes that are looked at


class FileKind(Enum):
    """The kinds of file that users have at hand. A value completes the sentence "It is ..."."""

    PDB = "a PDB file"
    CIF = "an mmCIF file"
    STATE = "a serialized OpenMM State"
    GRO = "a GROMACS .gro file"
    G96 = "a GROMOS .g96 file"
    CHARMM_COORDINATES = "a CHARMM coordinate file"
    AMBER_COORDINATES = "an Amber coordinate or restart file"
    AMBER_NETCDF_RESTART = "an Amber restart file in NetCDF"
    EMPTY = "empty"
    CHECKPOINT = "an OpenMM checkpoint, which only its own platform can load. Save a State with simulation.saveState()"
    SYSTEM = "a serialized OpenMM System, which belongs in system.xml"
    INTEGRATOR = "a serialized OpenMM Integrator"
    FORCE_FIELD = "an OpenMM force field, which belongs in system.forcefield"
    PRMTOP = "an Amber topology, which belongs in system.amber"
    PSF = "a PSF file, which belongs in system.charmm"
    TOP = "a GROMACS topology, which belongs in system.gromacs"
    CHARMM_RESTART = "a CHARMM restart file. Write a coordinate file from it"
    GROMACS_BINARY = "a GROMACS .tpr or .cpt file. Write a .gro file from it with gmx editconf or gmx trjconv"
    TRAJECTORY = "a trajectory. Save one frame of it as a structure"
    NAMD_BINARY = "a NAMD binary coordinate file. Write a PDB file from it"
    SMALL_MOLECULE = "a MOL2 or SDF file, which has no parameters for OpenMM"
    LFS_POINTER = "a Git LFS pointer, and not the file itself. Run git lfs pull"
    WEB_PAGE = "a web page, and not the file itself. Download the raw file"
    ARCHIVE = "an archive. Unpack it"


_TRAJECTORIES = {
    "netcdf": rb"CDF[\x01\x02](?!.*AMBERRESTART)",
    "dcd": rb"(T\0{3,7}|\0{3,7}T)CORD",
    "xtc": rb"\0\0\x07\xcb",
    "trr": rb"\0\0\x07\xc9",
}
_BINARY = {
    FileKind.CHECKPOINT: rb"OpenMM Binary Checkpoint",
    FileKind.AMBER_NETCDF_RESTART: rb"CDF[\x01\x02].*AMBERRESTART",
    FileKind.TRAJECTORY: b"|".join([*_TRAJECTORIES.values(), rb"\x89HDF"]),
    FileKind.GROMACS_BINARY: rb"\0\0\0.{5}VERSION |\0\x02\x9f\x29",
    FileKind.ARCHIVE: rb"PK\x03\x04|BZh\d1AY|\xfd7zXZ|.{257}ustar",
}
_NUMBER = r" *-?\d+\.\d+"
_TEXT = {  # the first that matches counts, so those with a free title come first
    FileKind.AMBER_COORDINATES: rf"\A.*\n *\d+.*\n({_NUMBER}){{3}}",
    FileKind.GRO: rf"\A.*\n *\d+ *\n.{{20}}{_NUMBER}",
    FileKind.LFS_POINTER: r"\Aversion https://git-lfs",
    FileKind.WEB_PAGE: r"(?i)\A\s*<(!doctype )?html",
    FileKind.STATE: r"^\s*(<\?.*\?>)?<State\b",
    FileKind.SYSTEM: r"^\s*(<\?.*\?>)?<System\b",
    FileKind.INTEGRATOR: r"^\s*(<\?.*\?>)?<Integrator\b",
    FileKind.FORCE_FIELD: r"^\s*<ForceField\b",
    FileKind.PRMTOP: r"^%FLAG ",
    FileKind.PSF: r"\APSF\b",
    FileKind.CHARMM_RESTART: r"\AREST +\d",
    FileKind.CIF: r"^data_[\s\S]*^_\w+\.",
    FileKind.SMALL_MOLECULE: r"^@<TRIPOS>|V[23]000$",
    FileKind.G96: r"^POSITION(RED)? *$",
    FileKind.CHARMM_COORDINATES: r"\A\s*(\*.*\n)+\s*\d+( +EXT)? *\n +\d+ +\d+ ",
    FileKind.PDB: rf"^(ATOM  |HETATM).{{24}}{_NUMBER}",
    FileKind.TOP: r"^ *(\[ *(moleculetype|molecules|defaults) *\]|#include )",
}


def kind_of(raw: bytes) -> FileKind | None:
    """Return the kind of a file from its bytes, or None if it is of no known kind."""
    if not raw.strip():
        return FileKind.EMPTY
    for kind, start in _BINARY.items():
        if re.match(start, raw[:4096], re.DOTALL):
            return kind
    if len(raw) == 4 + 24 * int.from_bytes(raw[:4], "little"):
        return FileKind.NAMD_BINARY
    text = decoded(raw[:_HEAD])
    return next((kind for kind, pattern in _TEXT.items() if re.search(pattern, text, re.MULTILINE)), None)


def trajectory_format(start: bytes) -> str | None:
    """Return "netcdf", "dcd", "xtc" or "trr" from the first bytes of a trajectory, or None for any other file."""
    return next((name for name, pattern in _TRAJECTORIES.items() if re.match(pattern, start, re.DOTALL)), None)
