"""A run's topology as a PDB file, with the names and numbers of the user's files."""

import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from openmm import app, unit

from openmm_rare._cv.labels import Column, Labels
from openmm_rare._errors import damaged
from openmm_rare._systems.models import Model

if TYPE_CHECKING:
    import mdtraj

_MOST_SERIAL, _MOST_RESIDUE = 99_999, 9_999  # that the columns hold


def write_topology(file: Path, model: Model, labels: Labels | None, atoms: Sequence[int] | None = None) -> None:
    """Write the model, or some of its atoms, as a PDB file. It has no unit cell: the trajectories carry the box.

    Without `labels`, as under input rules 1, names are OpenMM's and everything is numbered from 1.
    """
    shown = app.Modeller(model.topology, list(model.positions) * unit.nanometer)
    if atoms is not None:
        kept = set(atoms)
        shown.delete([atom for atom in model.topology.atoms() if atom.index not in kept])
    stream = io.StringIO()
    positions = model.positions if atoms is None else model.positions[atoms]
    app.PDBFile.writeModel(shown.topology, positions * unit.nanometer, stream)
    app.PDBFile.writeFooter(shown.topology, stream)
    lines = stream.getvalue().splitlines()
    if labels is not None:
        lines = list(_relabelled(lines, labels, range(len(labels)) if atoms is None else atoms))
    file.write_text("\n".join(lines) + "\n", encoding="ascii", errors="replace")


def _relabelled(lines: list[str], labels: Labels, atoms: Sequence[int]) -> Iterator[str]:
    """Yield OpenMM's lines with the user's labels. Serials stay OpenMM's unless the user's fit and are distinct."""
    serials = labels.serials[atoms].tolist()
    keeps_serials = len(set(serials)) == len(serials) and 0 <= min(serials) <= max(serials) <= _MOST_SERIAL
    has_chains = any(labels.chains[0].words)
    renumbered: dict[str, str] = {}
    coming = iter(atoms)
    for line in lines:
        if line.startswith(("ATOM", "HETATM")):
            atom = next(coming)
            serial = renumbered[line[6:11]] = f"{labels.serials[atom]:5}" if keeps_serials else line[6:11]
            name, residue = _fitting(labels.names, atom), _fitting(labels.residue_names, atom)
            name = f" {name}" if len(name) < 4 and len(labels.elements[atom]) < 2 else name
            chain = labels.chains[0][atom] if has_chains and len(labels.chains[0][atom]) < 2 else line[21]
            number = int(labels.residue_numbers[atom])
            number = number if -1000 < number <= _MOST_RESIDUE else number % (_MOST_RESIDUE + 1)
            place = f"{residue:>3}".ljust(4) + f"{chain:1}{number:4}{labels.insertion_codes[atom]:1.1}"
            yield f"{line[:6]}{serial} {name:4} {place}{line[27:72]}{labels.segments[0][atom]:4.4}{line[76:]}"
        elif line.startswith("CONECT") and keeps_serials:
            yield "CONECT" + "".join(renumbered[line[start : start + 5]] for start in range(6, len(line), 5))
        else:
            yield "TER" if line.startswith("TER") else line


def _fitting(columns: Sequence[Column], atom: int) -> str:
    """Return the first of an atom's words that fits in four columns, or else the start of the first."""
    return next((column[atom] for column in columns if len(column[atom]) <= 4), columns[0][atom][:4])


def read_topology(file: Path) -> "mdtraj.Topology":
    import mdtraj  # slow to import

    try:
        return mdtraj.load_pdb(str(file), no_boxchk=True).topology
    except Exception as error:  # its reader has errors of every kind
        raise damaged(file) from error


def has_atoms_of(file: Path, topology: app.Topology) -> bool:
    """Return whether a file that was written without labels has a topology's atoms and residues, name by name."""
    if not file.is_file():
        return False
    lines = file.read_text(encoding="ascii", errors="replace").splitlines()
    written = [(line[12:16].strip(), line[17:20].strip()) for line in lines if line.startswith(("ATOM", "HETATM"))]
    return written == [(atom.name[:4], atom.residue.name[:3]) for atom in topology.atoms()]
