"""Collecting the frames of a trial. Most trials are rejected, so none of them touches the run directory."""

import tempfile
import weakref
from dataclasses import dataclass
from typing import cast

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._errors import RunError
from openmm_rare._frames.filed import FiledFrames, in_chunks, read_rows
from openmm_rare._frames.layout import COORDINATES

HELD_BYTES = 2**28  # of one segment, in memory
_PAGE = 512  # doubles


class _ScratchFile:
    """A nameless file in this node's temporary directory. It goes with its last user, or with its process."""

    def __init__(self) -> None:
        self.stream = tempfile.TemporaryFile()  # noqa: SIM115
        self.rows = 0
        weakref.finalize(self, self.stream.close)

    def append(self, frames: Array) -> None:
        self.stream.write(np.ascontiguousarray(frames).data)
        self.stream.flush()
        self.rows += len(frames)


@dataclass(eq=False)
class ScratchFrames(FiledFrames):
    """Frames in a temporary file, which only the process that made them can read."""

    file: _ScratchFile

    def _read_rows(self, rows: Array) -> Array:
        return read_rows(self.file.stream, rows, self.width, np.dtype(np.float64))


class FrameWriter:
    """Collects frames in memory."""

    def __init__(self) -> None:
        self._chunks: list[Array] = []

    def add(self, frames: Array) -> None:
        """Append a copy of frames that are in memory."""
        self._chunks.append(frames.copy())

    def extend(self, frames: Array) -> None:
        """Append frames that may be in a file."""
        for chunk in in_chunks(frames):
            self.add(chunk)

    def frames(self) -> Array:
        """Return all the frames. No more may be added afterwards."""
        return self._chunks[0] if len(self._chunks) == 1 else np.concatenate(self._chunks)


class ScratchWriter(FrameWriter):
    """Collects frames in memory up to `HELD_BYTES`, and beyond that in a temporary file.

    No call takes much longer than another, so a device need not wait for one. To that end the file is begun when memory
    is half full, and catches up from there.
    """

    def __init__(self) -> None:
        super().__init__()  # the chunks hold the readings alone
        self._held: Array | None = None  # pages that are never touched take no memory
        self._file: _ScratchFile | None = None
        self._count = self._width = 0

    def add(self, frames: Array) -> None:
        first, self._width = self._count, frames.shape[1]
        self._count += len(frames)
        self._chunks.append(frames[:, :COORDINATES].copy())
        room = HELD_BYTES // frames[0].nbytes
        if self._count <= room:
            if self._held is None:
                self._held = np.empty((room, self._width))
            self._held[first : self._count] = frames
            self._held[self._count : self._count + 1, ::_PAGE] = 0  # so that the next call does not wait for memory
            if (due := 2 * self._count - room) > 0:
                self._write(self._held[self._written : due])
            return
        if self._held is not None:
            self._write(self._held[self._written : first])
            self._held = None
        self._write(frames)

    def frames(self) -> Array:
        if self._held is not None:
            self._held.resize((self._count, self._width), refcheck=False)
            return self._held
        assert self._file is not None
        return cast(Array, ScratchFrames(super().frames(), np.arange(self._count), self._width, self._file))

    @property
    def _written(self) -> int:
        return 0 if self._file is None else self._file.rows

    def _write(self, frames: Array) -> None:
        try:
            self._file = self._file or _ScratchFile()
            if len(frames):
                self._file.append(frames)
        except OSError as error:
            raise RunError(
                f"cannot write a long trial to {tempfile.gettempdir()}: {error}. Set TMPDIR to a roomy disk of the "
                "node, then run the same command to resume."
            ) from error


def frame_writer(large: bool) -> FrameWriter:
    """Return a writer for a trial of a large system or of a small one."""
    return ScratchWriter() if large else FrameWriter()
