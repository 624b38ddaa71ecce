"""Frames of a large system on disk. Only their readings, the order parameter and the state code, stay in memory."""

import os
import secrets
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._errors import damaged, unwritable
from openmm_rare._frames.layout import COORDINATES, ORDER, STATE
from openmm_rare._tags import stored

HELD_BYTES = 2**26  # of one segment. Most trials are rejected, so up to here they never touch the disk
_CHUNK_BYTES = 2**23
_FLOATS = np.dtype("<f8")


@stored("frames.file_ref")
@dataclass(frozen=True)
class FileRef:
    """A reference to frames in a file of the run directory. The file lasts as long as the checkpoint holds this."""

    name: str
    crc32: int
    count: int


@stored("frames.on_disk")
@dataclass(eq=False)
class DiskFrames:
    """An array of frames that lives in a file, and is indexed like one in memory.

    A slice of frames is again `DiskFrames`, and the columns of readings come from memory. All else is read from the
    file.
    """

    readings: Array  # the order parameter and the state code of each frame
    rows: Array  # in the file
    width: int  # columns of a frame
    file: FileRef
    directory: Path = field(default=Path(), metadata={"stored": False})

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.width

    def copy(self) -> "DiskFrames":
        return DiskFrames(self.readings.copy(), self.rows, self.width, self.file, self.directory)

    def item(self, frame: int, column: int) -> float:
        return self.readings.item(frame, column)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return DiskFrames(self.readings[index], self.rows[index], self.width, self.file, self.directory)
        frames, columns = index if isinstance(index, tuple) else (index, slice(None))
        if columns in (ORDER, STATE, slice(COORDINATES)):
            return self.readings[frames, columns]
        return self._read(frames)[..., columns]

    def __setitem__(self, index: tuple[Any, int], values: Array) -> None:
        """Set readings. The coordinates in the file cannot be changed."""
        self.readings[index] = values

    def __array__(self, dtype: object = None, copy: object = None) -> Array:
        return self._read(slice(None))

    def _read(self, frames: Any) -> Array:
        rows = np.asarray(self.rows[frames])
        found = _read_rows(self.directory / self.file.name, rows.ravel(), self.width)
        found[:, :COORDINATES] = self.readings[frames]
        return found.reshape(*rows.shape, self.width)


def _read_rows(path: Path, rows: Array, width: int) -> Array:
    """Read some frames of a file, which holds them end to end as little-endian doubles."""
    found = np.empty((len(rows), width), _FLOATS)
    try:
        with path.open("rb") as stream:
            for row, frame in zip(rows.tolist(), found, strict=True):
                stream.seek(row * frame.nbytes)
                if stream.readinto(frame.data) != frame.nbytes:
                    raise damaged(path)
    except OSError as error:
        raise damaged(path) from error
    return found


def in_chunks(frames: Array) -> Iterator[Array]:
    """Yield frames, which may be on disk, as arrays in memory of bounded size."""
    size = max(1, _CHUNK_BYTES // (8 * frames.shape[1]))
    return (np.asarray(frames[start : start + size]) for start in range(0, len(frames), size))


class SpillDirectory:
    """Makes and reads the files of frames in a run directory's folder `states`.

    A file counts only once the manifest lists it. One that is not listed is removed when its task is over.
    """

    def __init__(self, directory: Path) -> None:
        self.directory, self.held_bytes = directory.absolute(), HELD_BYTES
        self.suffix = "0"  # of the names of the present task's files
        self._count = 0
        self._unsettled: list[str] = []

    def begin(self, task_id: int) -> None:
        """Start on a task. A random number in the suffix tells a lost worker's files from its replacement's."""
        self.suffix = f"{secrets.randbits(32)}-{task_id}"

    def new_name(self) -> str:
        """Return the name for a new file, which the next `settle` keeps or removes."""
        self._count += 1
        self._unsettled.append(f"states/spool-{self._count}-{self.suffix}.f8")
        return self._unsettled[-1]

    def settle(self, used: set[str]) -> None:
        """Make the new files that are still in use durable, and remove the other new ones."""
        for name in self._unsettled:
            if name in used:
                self._sync(name)
            else:
                with _writing(path := self.directory / name):
                    path.unlink(missing_ok=True)
        self._unsettled = []

    def write(self, frames: Array) -> FileRef:
        """Write frames to a new file, and make it durable at once."""
        writer = FrameWriter(self, limit=0)
        writer.add(frames)
        file = cast(DiskFrames, writer.frames()).file
        self._unsettled.remove(file.name)
        self._sync(file.name)
        return file

    def read(self, file: FileRef, rows: Array) -> Array:
        """Read some frames of a file, in any order."""
        path = self.directory / file.name
        try:
            if path.suffix == ".nc":
                return _read_format_1(path, rows)
            return _read_rows(path, rows, path.stat().st_size // (file.count * _FLOATS.itemsize))
        except OSError as error:
            raise damaged(path) from error

    def _sync(self, name: str) -> None:
        with _writing(path := self.directory / name):
            sync(path)
            sync(path.parent)


def _read_format_1(path: Path, rows: Array) -> Array:
    """Read frames of a `FrameStore` from a run directory of format 1, which kept them in NetCDF."""
    import netCDF4  # slow to import

    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        return file["frames"][rows.min() : rows.max() + 1][rows - rows.min()]


class FrameWriter:
    """Collects frames in memory, and in a file once they exceed `limit` bytes.

    The default limit is the spill directory's. Without a spill directory, all stay in memory.
    """

    def __init__(self, spill_directory: SpillDirectory | None, limit: float | None = None) -> None:
        self._directory = spill_directory
        if spill_directory is None:
            self._limit = np.inf
        else:
            self._limit = spill_directory.held_bytes if limit is None else limit
        self._chunks: list[Array] = []  # once there is a file, only their readings
        self._bytes = self._crc32 = self._width = 0
        self._name: str | None = None

    def add(self, frames: Array, borrowed: bool = False) -> None:
        """Append frames. If they are `borrowed`, the caller may overwrite them afterwards."""
        self._bytes += frames.nbytes
        self._width = frames.shape[1]
        if self._bytes <= self._limit:
            self._chunks.append(frames.copy() if borrowed else frames)
            return
        assert self._directory is not None
        waiting = [frames]
        if self._name is None:
            self._name = self._directory.new_name()
            waiting, self._chunks = [*self._chunks, frames], []
        with _writing(path := self._directory.directory / self._name):
            path.parent.mkdir(exist_ok=True)
            with path.open("ab") as stream:
                for chunk in waiting:
                    stream.write(content := np.ascontiguousarray(chunk, _FLOATS).data)
                    self._crc32 = zlib.crc32(content, self._crc32)
                    self._chunks.append(chunk[:, :COORDINATES].copy())

    def extend(self, frames: Array) -> None:
        """Append frames that may be on disk."""
        for chunk in in_chunks(frames):
            self.add(chunk)

    def frames(self) -> Array:
        """Return all the frames: as an array, or as `DiskFrames` if they went to a file."""
        joined = self._chunks[0] if len(self._chunks) == 1 else np.concatenate(self._chunks)
        if self._directory is None or self._name is None:
            return joined
        file = FileRef(self._name, self._crc32, len(joined))
        return cast(Array, DiskFrames(joined, np.arange(len(joined)), self._width, file, self._directory.directory))


def sync(path: Path) -> None:
    """Flush a file or a directory to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise unwritable(path, error) from error
