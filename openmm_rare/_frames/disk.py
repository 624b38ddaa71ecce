"""The files of a run directory that hold a large system's frames, end to end as little-endian floats."""

import itertools
import os
import secrets
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._errors import damaged, unwritable
from openmm_rare._frames.filed import FiledFrames, read_rows
from openmm_rare._tags import stored


@stored("frames.file_ref")
@dataclass(frozen=True)
class FileRef:
    """A reference to frames in a file of the run directory. The file lasts as long as the checkpoint holds this."""

    name: str
    crc32: int
    count: int


@stored("frames.on_disk")
@dataclass(eq=False)
class DiskFrames(FiledFrames):
    """Frames in a file of the run directory."""

    file: FileRef
    directory: Path = field(default=Path(), metadata={"stored": False})

    def _read_rows(self, rows: Array) -> Array:
        return _read_file(self.directory / self.file.name, rows, self.width)


def _floats(path: Path) -> np.dtype[Any]:
    """Return the type of a file's numbers, which its suffix names."""
    return np.dtype("<" + path.suffix[1:])


def _read_file(path: Path, rows: Array, width: int) -> Array:
    try:
        with path.open("rb") as stream:
            return read_rows(stream, rows, width, _floats(path))
    except OSError as error:
        raise damaged(path) from error


class SpillDirectory:
    """Makes and reads the files of frames in a run directory's folder `states`.

    A file counts only once the manifest lists it. One that is not listed is removed when its task is over.
    """

    def __init__(self, directory: Path) -> None:
        self.directory = directory.absolute()
        self.suffix = "0"  # of the names of the present task's files
        self._numbers = itertools.count(1)

    def begin(self, task_id: int) -> None:
        """Start on a task. A random number in the suffix tells a lost worker's files from its replacement's."""
        self.suffix = f"{secrets.randbits(32)}-{task_id}"

    def write(self, chunks: Iterable[Array], single_precision: bool = False) -> FileRef:
        """Write chunks of frames to a new file, and make it durable."""
        name = f"states/spool-{next(self._numbers)}-{self.suffix}.{'f4' if single_precision else 'f8'}"
        crc32 = count = 0
        with _writing(path := self.directory / name):
            path.parent.mkdir(exist_ok=True)
            with path.open("wb") as stream:
                for chunk in chunks:
                    stream.write(content := np.ascontiguousarray(chunk, _floats(path)).data)
                    crc32, count = zlib.crc32(content, crc32), count + len(chunk)
            sync(path)
            sync(path.parent)
        return FileRef(name, crc32, count)

    def read(self, file: FileRef, rows: Array) -> Array:
        """Read some frames of a file, in any order."""
        path = self.directory / file.name
        try:
            if path.suffix == ".nc":
                return _read_format_1(path, rows)
            return _read_file(path, rows, path.stat().st_size // (file.count * _floats(path).itemsize))
        except OSError as error:
            raise damaged(path) from error


def _read_format_1(path: Path, rows: Array) -> Array:
    """Read frames of a `FrameStore` from a run directory of format 1, which kept them in NetCDF."""
    import netCDF4  # slow to import

    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        return file["frames"][rows.min() : rows.max() + 1][rows - rows.min()]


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
