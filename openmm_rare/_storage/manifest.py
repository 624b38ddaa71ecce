"""The list of what a run directory has committed. Replacing this one file is the commit."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from openmm_rare._errors import InputError, RunError, damaged
from openmm_rare._storage.files import checksum, read_json

FORMAT_VERSION = 2  # of the directory. Format 1 stored the names of classes, and 2 stores their tags
RESULT_VERSION = 1  # `format_version` in result.json, whose layout only gains keys
MANIFEST = "manifest.json"
RESULT = "result.json"
TOPOLOGY = "topology.pdb"
PATH_TOPOLOGY = "paths/topology.pdb"  # where paths hold only some of the atoms
LOCK = "lock"
_PROGRAM = "openmm-rare"
_T = TypeVar("_T")


class Stored(BaseModel):
    """A committed file, as the manifest lists it."""

    name: str  # relative to the directory
    crc32: int
    count: int = 0  # of records or paths

    def verified(self, directory: Path) -> Path:
        """Return the file's path. Raise RunError if it is missing or its checksum is wrong."""
        path = directory / self.name
        if not path.is_file() or checksum(path) != self.crc32:
            raise damaged(path)
        return path


class Manifest(BaseModel):
    """The contents of manifest.json: the run's settings, its committed files and its running totals."""

    program: str = _PROGRAM
    format_version: int = FORMAT_VERSION
    seed: int
    settings: dict[str, Any]  # the run file, merged, as last run
    identity: dict[str, Any]  # what may not change, by key
    input_rules: int = 1  # by which the run file and the files that it names are read
    understood: list[tuple[str, str]] = []  # the rows that `check` prints
    box: list[list[float]] | None = None
    commits: int = 0
    checkpoint: Stored | None = None
    records: dict[str, list[Stored]] = {}
    paths: list[Stored] = []
    trees: list[Stored] = []
    shelved: list[Stored] = []  # files of frames that the checkpoint refers to
    search: Stored | None = None  # the state of the search for routes
    search_shelved: list[Stored] = []  # files of frames that it refers to
    path_atoms: list[int] | None = None  # None for all
    inventory: Stored | None = None  # the `TopologyMetadata`
    openmm: dict[str, Stored] = {}  # gzipped XML: of the "system", an own "integrator", and each "variable_NAME"
    warnings: list[str] = []  # that every later result repeats
    start: Stored | None = None  # the structure as it is prepared
    origin: str | None = None  # a digest of what that was made from
    choice: dict[str, Any] | None = None  # the method that "auto" has chosen, and why
    uneven: bool = False  # whether replicas may have run ahead of each other
    history: list[tuple[int, float, float]] = []  # the steps, the main estimate and its error, at the ends of epochs
    exceptions: dict[str, str] = {}  # by variable, the first that the user's code has raised
    md_steps: int = 0
    cpu_seconds: float = 0.0
    wall_seconds: float = 0.0
    worker_seconds: float = 0.0
    dropped_seconds: float = 0.0  # of those, in moves that were cut off

    def files(self) -> list[Stored]:
        """Return every committed file."""
        tables = [stored for files in self.records.values() for stored in files]
        return [
            *filter(None, [self.checkpoint, self.inventory, self.start, self.search]),
            *self.openmm.values(),
            *tables,
            *self.paths,
            *self.trees,
            *self.shelved,
            *self.search_shelved,
        ]


def read_result(directory: Path) -> dict[str, Any]:
    """Return the contents of result.json, or a result without a rate if there is no such file yet."""
    if (directory / RESULT).exists():
        return read_json(directory / RESULT)
    nothing = {"rate": None, "converged": False, "stop_reason": None, "md_steps": 0}
    return nothing | {"warnings": ["No rate yet: the run has committed nothing."]}


def consistently(directory: Path, read: Callable[[Manifest], _T]) -> _T:
    """Return `read(manifest)`, and try again if it fails because of a commit in between.

    A live run may merge or remove files after its manifest has been read.
    """
    while True:
        manifest = read_manifest(directory)
        try:
            return read(manifest)
        except (RunError, OSError):
            if read_manifest(directory).commits == manifest.commits:
                raise


def read_manifest(directory: Path) -> Manifest:
    """Read the manifest. Raise InputError if this is no run directory, and RunError if it is damaged or too new."""
    path = directory / MANIFEST
    content = read_json(path) if path.is_file() else None
    if not isinstance(content, dict) or content.get("program") != _PROGRAM:
        raise InputError("this is not a run directory. Give the one that was passed to --out.", file=str(directory))
    if isinstance(version := content.get("format_version"), int) and version > FORMAT_VERSION:
        raise RunError(f"{directory} has format version {version}, from a newer release. Upgrade openmm-rare.")
    try:
        return Manifest.model_validate(content)
    except ValidationError as error:
        raise damaged(path) from error
