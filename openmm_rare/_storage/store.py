"""Writing a run directory. Files are written whole and never changed; the manifest says which ones count."""

import fcntl
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import IntEnum
from pathlib import Path as File
from typing import Any

from openmm_rare._errors import InputError
from openmm_rare._model.arrays import Array
from openmm_rare._model.models import Model
from openmm_rare._paths.path import Path
from openmm_rare._paths.rows import Shelved
from openmm_rare._storage.checkpoint import read_checkpoint, write_checkpoint
from openmm_rare._storage.files import PARTIAL, checksum, write_json, written_whole
from openmm_rare._storage.manifest import LOCK, MANIFEST, RESULT, TOPOLOGY, Manifest, Stored, read_manifest
from openmm_rare._storage.records import read_records, write_records
from openmm_rare._storage.trajectories import write_paths, write_topology

_MERGED_FILES = 8  # so many small files of records are merged into one
_FULL_RECORDS, _FULL_BYTES = 2_000_000, 2**26  # of a file that is merged no more
_OURS = re.compile(rf"(checkpoint|records/\w+|paths/paths|states/frames|states/tree)(-\d+)+\.nc({re.escape(PARTIAL)})?")


def existing_run(directory: File) -> Manifest | None:
    """The manifest, or None if a new run may start here."""
    if (directory / MANIFEST).exists():
        return read_manifest(directory)
    leftovers = {LOCK, MANIFEST + PARTIAL}  # of a run that died before its first word
    if directory.exists() and (not directory.is_dir() or {entry.name for entry in directory.iterdir()} - leftovers):
        raise InputError("this holds something other than a run. Choose a new or empty directory.", file=str(directory))
    return None


@contextmanager
def locked(directory: File) -> Iterator[None]:
    """The kernel holds the lock, so it goes when its process does."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        file = (directory / LOCK).open("a")
    except OSError as error:
        raise InputError(f"cannot write here: {error.strerror}. Choose another place.", file=str(directory)) from error
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            message = (
                "another process is running here. Wait for it or stop it; `openmm-rare status` shows its progress."
            )
            raise InputError(message, file=str(directory)) from None
        except OSError:
            pass  # some cluster file systems have no locks, and that should not keep a run from starting
        yield


class Store:
    """Holds records and paths back until `commit`. Use it only while the directory is `locked`."""

    def __init__(self, directory: File, manifest: Manifest, model: Model) -> None:
        self.directory = directory
        self.manifest = manifest
        self._records: dict[str, list[Array]] = {}
        self._paths: list[tuple[Path, float]] = []
        if not manifest.commits:
            write_json(directory / MANIFEST, manifest.model_dump())
            with written_whole(directory / TOPOLOGY) as temporary:
                write_topology(temporary, model)

    def state(self, kind: type) -> Any | None:
        stored = self.manifest.checkpoint
        for frames in self.manifest.shelved:
            frames.verified(self.directory)
        return stored and read_checkpoint(stored.verified(self.directory), kind)

    def read(self, table: str) -> Iterator[Array]:
        return self._chunks(table, self.manifest.records.get(table, []))

    def add_records(self, table: str, records: Array) -> None:
        self._records.setdefault(table, []).append(records)
        self.manifest.md_steps += int(records["steps"].sum())

    def add_paths(self, paths: Sequence[tuple[Path, float]]) -> None:
        """Each with its weight."""
        self._paths += paths

    def add_trees(self, trees: Sequence[Shelved]) -> None:
        """Files that workers have written. They are listed by cycle and replica, whichever came first."""
        self.manifest.trees += [Stored(**vars(tree)) for tree in trees]
        self.manifest.trees.sort(key=lambda tree: [int(number) for number in re.findall(r"\d+", tree.name)])

    @property
    def path_count(self) -> int:
        return sum(stored.count for stored in self.manifest.paths) + len(self._paths)

    @property
    def path_bytes(self) -> int:
        return sum((self.directory / stored.name).stat().st_size for stored in self.manifest.paths)

    def commit(
        self, state: Any, codes: Mapping[str, Mapping[str, type[IntEnum]]], frame_time: float, box: Array | None
    ) -> None:
        """Make `state` and everything added so far durable, all or nothing."""
        manifest = self.manifest
        manifest.commits += 1
        manifest.box = None if box is None else box.tolist()
        shelved: list[Shelved] = []
        manifest.checkpoint = self._write("checkpoint", 0, write_checkpoint, state, shelved)
        manifest.shelved = [Stored(**vars(frames)) for frames in shelved]
        for table in self._records:
            self._write_table(table, codes[table])
        if self._paths:
            stored = self._write("paths/paths", len(self._paths), write_paths, self._paths, frame_time, box)
            manifest.paths.append(stored)
        write_json(self.directory / MANIFEST, manifest.model_dump())
        self._records, self._paths = {}, []
        self._remove_uncommitted()

    def write_result(self, result: dict[str, Any]) -> None:
        write_json(self.directory / RESULT, result)

    def _chunks(self, table: str, files: list[Stored]) -> Iterator[Array]:
        """The records in `files`, and then those that are not yet committed."""
        for stored in files:
            yield from read_records(stored.verified(self.directory))
        yield from self._records.get(table, [])

    def _write_table(self, table: str, codes: Mapping[str, type[IntEnum]]) -> None:
        files = self.manifest.records.setdefault(table, [])
        merged = files[-_MERGED_FILES:]
        if len(merged) < _MERGED_FILES or any(map(self._is_full, merged)):
            merged = []
        count = sum(stored.count for stored in merged) + sum(map(len, self._records[table]))
        written = self._write(f"records/{table}", count, write_records, self._chunks(table, merged), count, codes)
        files[len(files) - len(merged) :] = [written]

    def _is_full(self, stored: Stored) -> bool:
        return stored.count >= _FULL_RECORDS or (self.directory / stored.name).stat().st_size >= _FULL_BYTES

    def _write(self, stem: str, count: int, write: Callable[..., None], *content: Any) -> Stored:
        name = f"{stem}-{self.manifest.commits:06}.nc"
        with written_whole(self.directory / name) as temporary:
            write(temporary, *content)
        return Stored(name=name, crc32=checksum(self.directory / name), count=count)

    def _remove_uncommitted(self) -> None:
        """Old checkpoints, merged records, and whatever a killed commit left."""
        committed = {stored.name for stored in self.manifest.files()}
        for path in [*self.directory.glob("*.nc*"), *self.directory.glob("*/*.nc*")]:
            name = path.relative_to(self.directory).as_posix()
            if _OURS.fullmatch(name) and name not in committed:
                path.unlink()
