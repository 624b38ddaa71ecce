"""Frames of a large system on disk, with only their readings in memory."""

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

import numpy as np

from openmm_rare._engines.frames import COORDINATES, ORDER, STATE
from openmm_rare._errors import damaged, unwritable
from openmm_rare._model.arrays import Array
from openmm_rare._tags import stored

HELD_BYTES = 2**26  # of one segment. Most trials are rejected, so up to here they never touch the disk
_CHUNK_BYTES = 2**23
_FLOATS = np.dtype("<f8")


@stored("frames.file_ref")
@dataclass(frozen=True)
class Shelved:
    """Frames in a file of the run directory. The file lasts for as long as the checkpoint holds this."""

    name: str
    crc32: int
    count: int


@stored("frames.on_disk")
@dataclass(eq=False)
class Spooled:
    """Stands in for an array of frames, and is indexed like one.

    A slice of frames is again `Spooled`, and the columns of readings come from memory. All else is read from the file.
    """

    readings: Array
    rows: Array  # in the file
    width: int
    file: Shelved
    directory: Path = field(default=Path(), metadata={"stored": False})

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.width

    def copy(self) -> "Spooled":
        return Spooled(self.readings.copy(), self.rows, self.width, self.file, self.directory)

    def item(self, frame: int, column: int) -> float:
        return self.readings.item(frame, column)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Spooled(self.readings[index], self.rows[index], self.width, self.file, self.directory)
        frames, columns = index if isinstance(index, tuple) else (index, slice(None))
        if columns in (ORDER, STATE, slice(COORDINATES)):
            return self.readings[frames, columns]
        return self._read(frames)[..., columns]

    def __setitem__(self, index: tuple[Any, int], values: Array) -> None:
        """For the readings only."""
        self.readings[index] = values

    def __array__(self, dtype: object = None, copy: object = None) -> Array:
        return self._read(slice(None))

    def _read(self, frames: Any) -> Array:
        rows, path = np.asarray(self.rows[frames]), self.directory / self.file.name
        found = np.empty((rows.size, self.width), _FLOATS)
        try:
            with path.open("rb") as stream:
                for row, frame in zip(rows.ravel().tolist(), found, strict=True):
                    stream.seek(row * frame.nbytes)
                    if stream.readinto(frame.data) != frame.nbytes:
                        raise damaged(path)
        except OSError as error:
            raise damaged(path) from error
        found[:, :COORDINATES] = self.readings[frames]
        return found.reshape(*rows.shape, self.width)


def in_chunks(frames: Array) -> Iterator[Array]:
    """In memory, a few at a time."""
    size = max(1, _CHUNK_BYTES // (8 * frames.shape[1]))
    return (np.asarray(frames[start : start + size]) for start in range(0, len(frames), size))


class Spool:
    """Makes the files of one task. Their names end in `suffix`, which no other execution of any task has."""

    def __init__(self, directory: Path) -> None:
        self.directory, self.held_bytes = directory, HELD_BYTES
        self.suffix = "0"
        self._names: list[str] = []

    def new_name(self) -> str:
        self._names.append(f"states/spool-{len(self._names)}-{self.suffix}.f8")
        return self._names[-1]

    def settle(self, used: set[str]) -> None:
        """Make the files that are still in use durable, and remove the others."""
        for name in self._names:
            with _writing(path := self.directory / name):
                if name in used:
                    sync(path)
                    sync(path.parent)
                else:
                    path.unlink(missing_ok=True)
        self._names = []


class Tape:
    """Collects frames: in memory, and from `limit` bytes on in a file. With no spool it is all in memory."""

    def __init__(self, spool: Spool | None, limit: float | None = None) -> None:
        self._spool = spool
        self._limit = np.inf if spool is None else spool.held_bytes if limit is None else limit
        self._chunks: list[Array] = []  # once there is a file, only their readings
        self._bytes = self._crc32 = self._width = 0
        self._name: str | None = None

    def add(self, frames: Array, borrowed: bool = False) -> None:
        """Frames that are `borrowed` may be overwritten afterwards."""
        self._bytes, self._width = self._bytes + frames.nbytes, frames.shape[1]
        if self._bytes <= self._limit:
            self._chunks.append(frames.copy() if borrowed else frames)
            return
        assert self._spool is not None
        waiting = [frames]
        if self._name is None:
            self._name, waiting, self._chunks = self._spool.new_name(), [*self._chunks, frames], []
        with _writing(path := self._spool.directory / self._name):
            path.parent.mkdir(exist_ok=True)
            with path.open("ab") as stream:
                for chunk in waiting:
                    stream.write(content := np.ascontiguousarray(chunk, _FLOATS).data)
                    self._crc32 = zlib.crc32(content, self._crc32)
                    self._chunks.append(chunk[:, :COORDINATES].copy())

    def extend(self, frames: Array) -> None:
        """With frames that may be on disk."""
        for chunk in in_chunks(frames):
            self.add(chunk)

    def frames(self) -> Array:
        joined = self._chunks[0] if len(self._chunks) == 1 else np.concatenate(self._chunks)
        if self._spool is None or self._name is None:
            return joined
        file = Shelved(self._name, self._crc32, len(joined))
        return cast(Array, Spooled(joined, np.arange(len(joined)), self._width, file, self._spool.directory))


def sync(path: Path) -> None:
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
