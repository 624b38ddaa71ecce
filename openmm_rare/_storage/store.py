"""Writing a run directory. Files are written whole and never changed; the manifest says which ones count."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from enum import IntEnum
from pathlib import Path as File
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._errors import InputError, unwritable
from openmm_rare._frames.disk import FileRef, sync
from openmm_rare._paths.path import Path
from openmm_rare._storage.checkpoint import read_checkpoint, write_checkpoint
from openmm_rare._storage.files import PARTIAL, checksum, write_json, written_whole
from openmm_rare._storage.manifest import (
    FORMAT_VERSION,
    LOCK,
    MANIFEST,
    PATH_TOPOLOGY,
    RESULT,
    TOPOLOGY,
    Manifest,
    Stored,
    read_manifest,
)
from openmm_rare._storage.metadata import TopologyMetadata
from openmm_rare._storage.records import read_records, write_records
from openmm_rare._storage.topology_file import write_topology
from openmm_rare._storage.trajectories import write_paths
from openmm_rare._storage.xml_files import write_xml
from openmm_rare._systems.models import Model

_MERGED_FILES = 8  # so many small files of records are merged into one
_FULL_RECORDS, _FULL_BYTES = 2_000_000, 2**26  # of a file that is merged no more
_LOOSE_BYTES = 2**16  # smaller arrays of records are joined, since each write has a fixed cost
_STEMS = r"checkpoint|inventory|start|search|(?:openmm|records)/\w+|paths/paths|states/(?:frames|tree|spool)"
_OURS = re.compile(rf"(?:{_STEMS})(?:-(\d+))+\.(?:nc|f4|f8|xml\.gz)(?:{re.escape(PARTIAL)})?")


def existing_run(directory: File) -> Manifest | None:
    """Return the directory's manifest, or None if a new run may start there. Raise InputError if it is neither."""
    if (directory / MANIFEST).exists():
        return read_manifest(directory)
    leftovers = {LOCK, MANIFEST + PARTIAL}  # of a run that died before it wrote its manifest
    if directory.exists() and (not directory.is_dir() or {entry.name for entry in directory.iterdir()} - leftovers):
        raise InputError("this holds something other than a run. Choose a new or empty directory.", file=str(directory))
    return None


class Store:
    """The writer of a run directory. It holds records and paths back until `commit`.

    Use it only while the directory is `locked`. `still_ours` is the check that `locked` yields.
    """

    def __init__(self, directory: File, manifest: Manifest, still_ours: Callable[[], None] = lambda: None) -> None:
        self.directory = directory
        self.manifest = manifest
        self._still_ours = still_ours
        self._records: dict[str, list[Array]] = {}
        self._paths: list[tuple[Path, float, int]] = []
        self._metadata: TopologyMetadata | None = None
        self._atoms, self._stride = 0, 1  # of the paths
        self.path_bytes = sum(stored.verified(directory).stat().st_size for stored in manifest.paths)
        for stored in manifest.trees:
            stored.verified(directory)
        if manifest.checkpoint is None:
            write_json(directory / MANIFEST, manifest.model_dump())

    def start(self, kind: type) -> Any | None:
        """Return the committed state of the structure's preparation, if there is one."""
        return self.manifest.start and read_checkpoint(self.manifest.start.verified(self.directory), kind)

    def commit_start(self, preparation: Any) -> None:
        """Commit the state of the structure's preparation."""
        self._begin_commit()
        self.manifest.start = self._write("start", 0, write_checkpoint, preparation, [])
        write_json(self.directory / MANIFEST, self.manifest.model_dump())
        self._remove_uncommitted(())

    def commit_openmm(self, texts: Mapping[str, str]) -> None:
        """Commit the XML of OpenMM's objects, by name, if there is any."""
        if texts:
            self._begin_commit()
            for name, text in texts.items():
                self.manifest.openmm[name] = self._write(f"openmm/{name}", 0, write_xml, text, suffix=".xml.gz")
            write_json(self.directory / MANIFEST, self.manifest.model_dump())

    def describe(self, model: Model, metadata: TopologyMetadata, path_atoms: list[int] | None, stride: int) -> None:
        """Write the topology files anew, which also mends them, and set which atoms and frames of paths are kept."""
        self._metadata = metadata if len(model.positions) > 1 else None
        self._atoms, self._stride = len(path_atoms or model.positions), stride
        self.manifest.path_atoms = path_atoms
        topologies = {TOPOLOGY: None, PATH_TOPOLOGY: path_atoms} if path_atoms else {TOPOLOGY: path_atoms}
        for name, atoms in topologies.items():
            with written_whole(self.directory / name) as temporary:
                write_topology(temporary, model, metadata.labels, atoms)

    def state(self, kind: type, of_search: bool = False) -> Any | None:
        """Return the committed state of the method or of the search for routes, if there is one."""
        stored = self.manifest.search if of_search else self.manifest.checkpoint
        for frames in self.manifest.search_shelved if of_search else self.manifest.shelved:
            frames.verified(self.directory)
        return stored and read_checkpoint(stored.verified(self.directory), kind)

    def read(self, table: str) -> Iterator[Array]:
        """Yield all the records of a table in chunks, including those that are not yet committed."""
        return self._chunks(table, self.manifest.records.get(table, []))

    def add_records(self, table: str, records: Array) -> None:
        """Hold records for the next commit, and count their MD steps."""
        self.manifest.md_steps += int(records["steps"].sum())
        if (parts := self._records.setdefault(table, [])) and parts[-1].nbytes < _LOOSE_BYTES:
            records = np.concatenate((parts.pop(), records))
        parts.append(records)

    def add_path(self, path: Path, weight: float, route: int = -1) -> None:
        self._paths.append((path, weight, route))
        self.path_bytes += 12 * self._atoms * (path.length // self._stride + 1)

    def add_trees(self, trees: Sequence[FileRef]) -> None:
        """Take over files of trees that workers have written, and list them in order of cycle and replica."""
        for tree in trees:
            name = "-".join(tree.name.split("-")[:3]) + ".nc"  # without the task's suffix
            file = self.directory / name
            try:
                (self.directory / tree.name).replace(file)
                sync(file.parent)
            except OSError as error:
                raise unwritable(file, error) from error
            self.manifest.trees.append(Stored(name=name, crc32=tree.crc32, count=tree.count))
            self.manifest.trees.sort(key=lambda tree: [int(number) for number in re.findall(r"\d+", tree.name)])

    @property
    def path_count(self) -> int:
        return sum(stored.count for stored in self.manifest.paths) + len(self._paths)

    def paths_exceed(self, gigabytes: float) -> bool:
        """Return whether the kept paths take more than so many gigabytes."""
        return self.path_bytes > gigabytes * 2**30

    def commit(
        self,
        state: Any,
        codes: Mapping[str, Mapping[str, type[IntEnum]]],
        frame_time: float,
        box: Array | None,
        task_ids: Collection[int],
        of_search: bool = False,
    ) -> None:
        """Make `state` and everything added so far durable, all or nothing. `task_ids` are of the tasks under way."""
        manifest = self.manifest
        self._begin_commit()
        manifest.box = None if box is None else box.tolist()
        file_refs: list[FileRef] = []
        written = self._write("search" if of_search else "checkpoint", 0, write_checkpoint, state, file_refs)
        files = [Stored(**vars(frames)) for frames in dict.fromkeys(file_refs)]
        if of_search:
            manifest.search, manifest.search_shelved = written, files
        else:
            manifest.checkpoint, manifest.shelved = written, files
        if self._metadata is not None:
            manifest.inventory = self._write("inventory", 0, write_checkpoint, self._metadata, [])
        for table in self._records:
            self._write_table(table, codes[table])
        if self._paths:
            content = (self._paths, frame_time, box, manifest.path_atoms, self._stride)
            manifest.paths.append(self._write("paths/paths", len(self._paths), write_paths, *content))
        write_json(self.directory / MANIFEST, manifest.model_dump())
        self._records, self._paths, self._metadata = {}, [], None
        self._remove_uncommitted(task_ids)

    def write_result(self, result: dict[str, Any]) -> None:
        write_json(self.directory / RESULT, result)

    def _begin_commit(self) -> None:
        """Number the commit, and raise an older directory to the format in which its new files are written."""
        self.manifest.commits += 1
        self.manifest.format_version = FORMAT_VERSION

    def _chunks(self, table: str, files: list[Stored]) -> Iterator[Array]:
        """Yield the records in `files`, and then those that are not yet committed."""
        for stored in files:
            yield from read_records(stored.verified(self.directory))
        yield from self._records.get(table, [])

    def _write_table(self, table: str, codes: Mapping[str, type[IntEnum]]) -> None:
        """Write a table's new records to one file, merged with its last files if these are many and small."""
        files = self.manifest.records.setdefault(table, [])
        merged = files[-_MERGED_FILES:]
        if len(merged) < _MERGED_FILES or any(map(self._is_full, merged)):
            merged = []
        count = sum(stored.count for stored in merged) + sum(map(len, self._records[table]))
        written = self._write(f"records/{table}", count, write_records, self._chunks(table, merged), count, codes)
        files[len(files) - len(merged) :] = [written]

    def _is_full(self, stored: Stored) -> bool:
        return stored.count >= _FULL_RECORDS or (self.directory / stored.name).stat().st_size >= _FULL_BYTES

    def _write(self, stem: str, count: int, write: Callable[..., None], *content: Any, suffix: str = ".nc") -> Stored:
        """Write this commit's file for `stem` by calling `write(path, *content)`, and return its entry."""
        self._still_ours()
        name = f"{stem}-{self.manifest.commits:06}{suffix}"
        with written_whole(self.directory / name) as temporary:
            write(temporary, *content)
        return Stored(name=name, crc32=checksum(self.directory / name), count=count)

    def _remove_uncommitted(self, task_ids: Collection[int]) -> None:
        """Remove old checkpoints, merged records and what a killed commit left, but no file of a running task."""
        committed = {stored.name for stored in self.manifest.files()}
        for path in [*self.directory.glob("*.nc*"), *self.directory.glob("*/*-*")]:
            name = path.relative_to(self.directory).as_posix()
            if (ours := _OURS.fullmatch(name)) and name not in committed and int(ours[1]) not in task_ids:
                path.unlink(missing_ok=True)
