"""Reading a structure: positions, and a box, names and bonds where its format has them."""

import io
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import openmm as mm
from openmm import app, unit
from openmm.app.internal.pdbstructure import PdbStructure
from openmm.app.internal.pdbx.reader.PdbxReader import PdbxReader
from openmm.app.internal.unitcell import reducePeriodicBoxVectors

from openmm_rare._arrays import Array
from openmm_rare._errors import InputError
from openmm_rare._systems.encodings import decoded
from openmm_rare._systems.file_kinds import FileKind, kind_of
from openmm_rare._systems.file_labels import FileLabels
from openmm_rare._systems.reading import deserialize, read_bytes, reading

_FORMATS = "PDB, mmCIF, a State XML, .gro, .g96, or Amber's or CHARMM's coordinates"
_NO_CELL = 0.11  # nm. A cube of 1 Å is how the PDB format says that there is no cell
_LIQUID = 60.0  # atoms in a cubic nm. Water has 100, and a crystal's asymmetric unit far fewer in its cell
_VELOCITIES = "the velocities in {} are not used: a run draws its own"


class Structure(NamedTuple):
    """What a structure file holds. Positions and box vectors are in nm."""

    positions: Array
    box: Array | None
    topology: app.Topology | None = None
    parameters: dict[str, float] | None = None  # of a Context
    labels: FileLabels | None = None
    space_group: str | None = None  # if `box` is a crystal's cell, which the atoms do not fill
    guessed_elements: bool = False  # whether those of `topology` come from the atoms' names
    notes: tuple[str, ...] = ()  # what the file holds that is not used


def read_structure(file: Path) -> Structure:
    """Read a structure, in the format that its contents show."""
    raw = read_bytes(file)
    kind = kind_of(raw) or FileKind.PDB
    if kind not in _READERS:
        raise InputError(f"cannot read {file} as a structure: it is {kind.value}. Give {_FORMATS}.")
    with reading([file], _FORMATS):
        structure = _READERS[kind](file, raw)
    if structure.box is not None and structure.box.max() < _NO_CELL:
        structure = structure._replace(box=None)
    if structure.positions.shape[1:] != (3,) or not np.isfinite(structure.positions).all():
        raise InputError(f"{file} has coordinates that are missing or not finite. Repair it.")
    if structure.box is not None and not (structure.box.diagonal() > 0).all():
        raise InputError(f"the box in {file} has a side that is not above zero. Repair it.")
    if structure.box is None or len(structure.positions) > _LIQUID * structure.box.diagonal().prod():
        structure = structure._replace(space_group=None)
    return structure


def in_nanometres(vectors: Any) -> Array:
    """Convert a Quantity, or a sequence of them, to a plain array in nm."""
    if unit.is_quantity(vectors):
        return np.array(vectors.value_in_unit(unit.nanometer), dtype=float)
    return np.array([vector.value_in_unit(unit.nanometer) for vector in vectors], dtype=float)


def _box(vectors: Any) -> Array | None:
    return in_nanometres(vectors) if vectors else None


@contextmanager
def _as_file(content: bytes) -> Iterator[str]:
    """Yield the name of a file with some content, for a reader that takes nothing else."""
    with tempfile.TemporaryDirectory(prefix="openmm-rare-") as folder:
        (file := Path(folder, "structure")).write_bytes(content)
        yield str(file)


def _plain(raw: bytes) -> bytes:
    """Return text as ASCII, with one byte for each character so that columns stay in place."""
    return decoded(raw).encode("ascii", errors="replace")


def _state(file: Path, raw: bytes) -> Structure:
    state = deserialize(file, mm.State)
    if not state.getDataTypes() & mm.State.Positions:
        raise InputError(f"{file} holds no positions. Save the state with positions=True.")
    return Structure(
        in_nanometres(state.getPositions(asNumpy=True)),
        in_nanometres(state.getPeriodicBoxVectors()),
        parameters=dict(state.getParameters()) if state.getDataTypes() & mm.State.Parameters else None,
        notes=(_VELOCITIES.format(file.name),) if state.getDataTypes() & mm.State.Velocities else (),
    )


def _amber(file: Path, raw: bytes) -> Structure:
    with _as_file(raw if raw.startswith(b"CDF") else _plain(raw)) as name:
        amber = app.AmberInpcrdFile(name)
    notes = (_VELOCITIES.format(file.name),) if amber.velocities else ()
    return Structure(in_nanometres(amber.positions), _box(amber.boxVectors), notes=notes)


def _gro(file: Path, raw: bytes) -> Structure:
    with _as_file(_plain(raw).rstrip() + b"\n") as name:
        gro = app.GromacsGroFile(name)
    lines = decoded(raw).splitlines()[2 : 2 + len(gro.positions)]
    serials = [int(line[15:20]) for line in lines]
    labels = FileLabels(file.name, gro.atomNames, gro.residueNames, gro.residueIds, serials=serials)
    notes = [_VELOCITIES.format(file.name)] * (lines[0][20:].count(".") > 3) + _first_of(gro.getNumFrames(), file)
    box = _box(gro.getPeriodicBoxVectors())
    return Structure(in_nanometres(gro.positions), box, labels=labels, notes=tuple(notes))


def _g96(file: Path, raw: bytes) -> Structure:
    blocks: dict[str, list[str]] = {}
    for name, body in re.findall(r"^([A-Z]+) *\n(.*?)^END", decoded(raw), re.MULTILINE | re.DOTALL):
        blocks.setdefault(name, [line for line in body.splitlines() if line.strip() and line[0] != "#"])
    rows = [line.split() for line in blocks.get("POSITION") or blocks["POSITIONRED"]]
    labels = box = None
    if "POSITION" in blocks:
        numbers, residue_names, names, serials = zip(*(row[:4] for row in rows), strict=True)
        labels = FileLabels(file.name, names, residue_names, list(map(int, numbers)), serials=list(map(int, serials)))
    if "BOX" in blocks:
        entries = np.array([*blocks["BOX"][0].split(), *[0] * 6], dtype=float)  # in the order of a .gro file
        box = in_nanometres(reducePeriodicBoxVectors(entries[[[0, 3, 4], [5, 1, 6], [7, 8, 2]]].tolist()))
    elif "GENBOX" in blocks:
        raise InputError(f"{file} has its box as GENBOX. Write it with gmx editconf, as a .gro file.")
    notes = (_VELOCITIES.format(file.name),) if any(name.startswith("VELOCITY") for name in blocks) else ()
    return Structure(np.array([row[-3:] for row in rows], dtype=float), box, labels=labels, notes=notes)


def _charmm(file: Path, raw: bytes) -> Structure:
    count, *lines = [line for line in decoded(raw).splitlines() if line.strip() and not line.lstrip().startswith("*")]
    rows = [_charmm_fields(line) for line in lines[: int(count.split()[0]) or None]]
    serials, _, residue_names, names, x, y, z, segments, residues = zip(*(row[:9] for row in rows), strict=True)
    numbers = [int(residue.rstrip("ABCDEFGHIJKLMNOPQRSTUVWXYZ")) for residue in residues]
    codes = [residue.lstrip("-0123456789") for residue in residues]
    labels = FileLabels(file.name, names, residue_names, numbers, codes, None, segments, list(map(int, serials)))
    return Structure(in_nanometres(np.array([x, y, z], dtype=float).T * unit.angstrom), None, labels=labels)


def _charmm_fields(line: str) -> list[str]:
    """Split a line of CHARMM coordinates. In the short format, large numbers leave no blank between fields."""
    if len(fields := line.split()) == 10:
        return fields
    columns = ((0, 5), (5, 10), (11, 15), (16, 20), (20, 30), (30, 40), (40, 50), (51, 55), (56, 60))
    return [line[start:stop].strip() for start, stop in columns]


def _pdb(file: Path, raw: bytes) -> Structure:
    text = decoded(raw)
    with warnings.catch_warnings(action="ignore"):  # of repeated numbers, which are usual, and names, which are noted
        parsed = PdbStructure(io.StringIO(text), load_all_models=True)
    pdb = app.PDBFile(parsed)
    atoms = [  # those that PDBFile keeps, in its order
        atom
        for chain in parsed.iter_chains()
        for residue in chain.iter_residues()
        for atom in {
            one.get_name(): one for one in residue.atoms_by_name.values() if one.residue_name == residue.get_name()
        }.values()
    ]
    labels = FileLabels(
        file.name,
        [atom.get_name() for atom in atoms],
        [atom.residue_name for atom in atoms],
        [atom.residue_number for atom in atoms],
        [atom.insertion_code.strip() for atom in atoms],
        [atom.chain_id.strip() for atom in atoms],
        [atom.segment_id for atom in atoms],
        [atom.serial_number for atom in atoms],
    )
    cell = re.search(r"^CRYST1.{49}(.{1,11})", text, re.MULTILINE)
    records = len(re.findall(r"^(?:ATOM  |HETATM)", text.partition("\nENDMDL")[0], re.MULTILINE))
    return Structure(
        in_nanometres(pdb.positions),
        _box(pdb.topology.getPeriodicBoxVectors()),
        pdb.topology,
        labels=labels,
        space_group=_crystal(cell[1] if cell else "", text),
        guessed_elements=any(atom.element is None for atom in atoms),
        notes=(*_first_of(pdb.getNumFrames(), file), *_alternates(records - len(atoms), file)),
    )


def _cif(file: Path, raw: bytes) -> Structure:
    text = decoded(raw)
    cif = app.PDBxFile(io.StringIO(text))
    blocks: list[Any] = []
    PdbxReader(io.StringIO(text)).read(blocks)
    table = blocks[0].getObj("atom_site")
    first_rows = table.getRowList()
    if (model := table.getAttributeIndex("pdbx_PDB_model_num")) >= 0:
        first_rows = [row for row in first_rows if row[model] == first_rows[0][model]]
    by_id = {row[table.getAttributeIndex("id")]: row for row in reversed(first_rows)}
    rows = [by_id[atom.id] for atom in cif.topology.atoms()]

    def column(*names: str) -> list[str]:
        """Return the first of these columns that the file has. The authors' own come before the archive's."""
        place = next((place for name in names if (place := table.getAttributeIndex(name)) >= 0), None)
        return ["" if place is None or row[place] in (".", "?") else row[place] for row in rows]

    labels = FileLabels(
        file.name,
        column("auth_atom_id", "label_atom_id"),
        column("auth_comp_id", "label_comp_id"),
        [int(number or 0) for number in column("auth_seq_id", "label_seq_id")],
        column("pdbx_PDB_ins_code"),
        column("auth_asym_id", "label_asym_id"),
        column("label_asym_id"),
        list(map(int, column("id"))),
    )
    group = re.search(r"^_symmetry\.space_group_name_H-M\s+(.*)", text, re.MULTILINE)
    return Structure(
        in_nanometres(cif.positions),
        _box(cif.topology.getPeriodicBoxVectors()),
        cif.topology,
        labels=labels,
        space_group=_crystal(group[1] if group else "", text),
        notes=(*_first_of(cif.getNumFrames(), file), *_alternates(len(first_rows) - len(rows), file)),
    )


def _crystal(space_group: str, text: str) -> str | None:
    """Return the space group if a file's cell is a crystal's. Programs that write a box call it P 1."""
    space_group = space_group.strip(" '\"?")
    diffraction = re.search(r"^(EXPDTA|_exptl\.method).*(DIFFRACTION|CRYSTALLOGRAPHY)", text, re.MULTILINE)
    symmetric = re.match("[PABCFIRH]", space_group) and space_group.replace(" ", "") not in ("P1", "P11")
    return space_group or "P 1" if symmetric or diffraction else None


def _first_of(frames: int, file: Path) -> list[str]:
    return [f"only the first of the {frames} structures in {file.name} is used"] if frames > 1 else []


def _alternates(count: int, file: Path) -> list[str]:
    return [f"dropped {count} atom(s) of {file.name} that repeat a name in their residue"] if count > 0 else []


_READERS: dict[FileKind, Callable[[Path, bytes], Structure]] = {
    FileKind.PDB: _pdb,
    FileKind.CIF: _cif,
    FileKind.STATE: _state,
    FileKind.GRO: _gro,
    FileKind.G96: _g96,
    FileKind.CHARMM_COORDINATES: _charmm,
    FileKind.AMBER_COORDINATES: _amber,
    FileKind.AMBER_NETCDF_RESTART: _amber,
}
