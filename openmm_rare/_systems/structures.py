"""Reading a structure: positions, and a topology and a box where its format has them."""

import gzip
import io
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import openmm as mm
from openmm import app, unit

from openmm_rare._arrays import Array
from openmm_rare._errors import InputError
from openmm_rare._systems.encodings import decoded, oddity

_FORMATS = "PDB, mmCIF, a State XML, .gro, or Amber's or CHARMM's coordinates"


class Structure(NamedTuple):
    """What a structure file holds. Positions and box vectors are in nm."""

    positions: Array
    box: Array | None
    topology: app.Topology | None = None
    parameters: dict[str, float] | None = None  # of a Context


def read_text(file: Path) -> str:
    """Return the decoded text of a file, which may be gzipped, or raise InputError."""
    try:
        raw = file.read_bytes()
        raw = gzip.decompress(raw) if file.suffix.lower() == ".gz" else raw
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {file}: {reason}. Paths are relative to the run file, and use /.") from error
    return decoded(raw)


@contextmanager
def reading(files: Sequence[Path | str], wanted: str) -> Iterator[None]:
    """Turn any error of OpenMM's readers into an InputError that asks for `wanted`.

    Most of them open a file themselves, as plain UTF-8, so the message also names any other encoding.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ResourceWarning)
            yield
    except InputError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:400].rstrip(".") or type(error).__name__
        odd = {file: oddity(file.read_bytes()) for file in map(Path, files) if file.is_file() and file.suffix != ".gz"}
        causes = "".join(
            f" {file.name} {cause}: if it is text, save it as plain UTF-8." for file, cause in odd.items() if cause
        )
        raise InputError(f"cannot read {', '.join(map(str, files))} ({reason}).{causes} Give {wanted}.") from error


def deserialize(file: Path, kind: type) -> Any:
    """Load an OpenMM object of the given type from an XML file."""
    text = read_text(file)
    try:
        loaded = mm.XmlSerializer.deserialize(text)
    except (ValueError, mm.OpenMMException):
        loaded = None
    if not isinstance(loaded, kind):
        raise InputError(f"{file} is not a serialized {kind.__name__}. Write it with openmm.XmlSerializer.serialize().")
    return loaded


def read_structure(file: Path) -> Structure:
    """Read a structure in the format that its suffix names, and by default as PDB."""
    text, suffix = read_text(file), Path(file.name.lower().removesuffix(".gz")).suffix
    with reading([file], _FORMATS):
        if suffix == ".xml":
            return _state(file)
        if suffix == ".gro":
            gro = app.GromacsGroFile(str(file))
            return Structure(in_nanometres(gro.positions), in_nanometres(gro.getPeriodicBoxVectors()))
        if suffix in (".crd", ".cor") and text.startswith("*"):
            return Structure(in_nanometres(app.CharmmCrdFile(str(file)).positions), None)
        if suffix in (".crd", ".inpcrd", ".rst", ".rst7", ".restrt", ".ncrst"):
            amber = app.AmberInpcrdFile(str(file))
            return Structure(in_nanometres(amber.positions), amber.boxVectors and in_nanometres(amber.boxVectors))
        pdb = (app.PDBxFile if suffix in (".cif", ".mmcif", ".pdbx") else app.PDBFile)(io.StringIO(text))
        vectors = pdb.topology.getPeriodicBoxVectors()
        # A cube of 1 Å is how the PDB format says that there is no cell.
        box = None if vectors is None or in_nanometres(vectors).max() < 0.11 else in_nanometres(vectors)
        return Structure(in_nanometres(pdb.positions), box, pdb.topology)


def in_nanometres(vectors: Any) -> Array:
    """Convert a Quantity, or a sequence of them, to a plain array in nm."""
    if unit.is_quantity(vectors):
        return np.array(vectors.value_in_unit(unit.nanometer), dtype=float)
    return np.array([vector.value_in_unit(unit.nanometer) for vector in vectors], dtype=float)


def _state(file: Path) -> Structure:
    state = deserialize(file, mm.State)
    if not state.getDataTypes() & mm.State.Positions:
        raise InputError(f"{file} holds no positions. Save the state with positions=True.")
    parameters = dict(state.getParameters()) if state.getDataTypes() & mm.State.Parameters else None
    positions = in_nanometres(state.getPositions(asNumpy=True))
    return Structure(positions, in_nanometres(state.getPeriodicBoxVectors()), None, parameters)
