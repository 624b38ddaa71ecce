"""Frames whose coordinates are in a file. Only their readings, the order parameter and state code, are in memory."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, BinaryIO, Self

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._frames.layout import COORDINATES, ORDER, STATE

NOT_KEPT = -1  # in place of a row of the file
_CHUNK_BYTES = 2**23


@dataclass(eq=False)
class FiledFrames(ABC):
    """An array of frames that lives in a file, and is indexed like one in memory.

    A slice of frames stays in the file, and the columns of readings come from memory. All else is read from the file.
    """

    readings: Array  # the order parameter and the state code of each frame
    rows: Array  # in the file, or NOT_KEPT
    width: int  # columns of a frame

    @abstractmethod
    def _read_rows(self, rows: Array) -> Array:
        """Read some rows of the file."""

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.width

    def copy(self) -> Self:
        return replace(self, readings=self.readings.copy())

    def item(self, frame: int, column: int) -> float:
        return self.readings.item(frame, column)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return replace(self, readings=self.readings[index], rows=self.rows[index])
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
        if (rows == NOT_KEPT).any():
            raise LookupError("the coordinates of this frame were not kept")
        found = self._read_rows(rows.ravel())
        found[:, :COORDINATES] = self.readings[frames]
        return found.reshape(*rows.shape, self.width)


def read_rows(stream: BinaryIO, rows: Array, width: int, floats: np.dtype[Any]) -> Array:
    """Return as doubles some frames of a file that holds them end to end. Raise OSError if it is too short."""
    found = np.empty((len(rows), width), floats)
    for row, frame in zip(rows.tolist(), found, strict=True):
        stream.seek(row * frame.nbytes)
        if stream.readinto(frame.data) != frame.nbytes:  # type: ignore[attr-defined]
            raise OSError("the file is too short")
    return found.astype(np.float64, copy=False)


def in_chunks(frames: Array) -> Iterator[Array]:
    """Yield frames, which may be in a file, as arrays in memory of bounded size."""
    size = max(1, _CHUNK_BYTES // (8 * frames.shape[1]))
    return (np.asarray(frames[start : start + size]) for start in range(0, len(frames), size))
