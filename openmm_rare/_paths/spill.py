"""Moving the paths that a task hands back to disk, so that only their readings travel and stay in memory."""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._frames.disk import DiskFrames, SpillDirectory
from openmm_rare._frames.filed import NOT_KEPT, in_chunks
from openmm_rare._frames.layout import COORDINATES
from openmm_rare._paths.path import Piece
from openmm_rare._paths.sparse import SparsePath


def spill(value: Any, spill_directory: SpillDirectory, single_precision: bool = False) -> None:
    """Move the new frames of all paths within dataclasses, lists and tuples to one new file of the run directory.

    Of a `SparsePath`, only the frames that it keeps are written.
    """
    loose: dict[int, tuple[Any, Array]] = {}
    for piece, kept in _pieces(value):
        if not isinstance(piece.frames, DiskFrames):
            loose[id(piece)] = piece, kept | loose.get(id(piece), (piece, False))[1]
    if not loose:
        return
    chunks = (chunk for piece, kept in loose.values() for chunk in _kept_chunks(piece.frames, kept))
    file, start = spill_directory.write(chunks, single_precision), 0
    for piece, kept in loose.values():
        rows = np.where(kept, start + np.cumsum(kept) - 1, NOT_KEPT)
        readings = piece.frames[:, :COORDINATES].copy()
        piece.frames = DiskFrames(readings, rows, piece.frames.shape[1], file, spill_directory.directory)
        start += int(kept.sum())


def _kept_chunks(frames: Array, kept: Array) -> Iterator[Array]:
    if kept.all():
        return in_chunks(frames)
    return (np.asarray(frames[row : row + 1]) for row in np.flatnonzero(kept).tolist())


def _pieces(value: Any) -> Iterator[tuple[Piece, Array]]:
    """Yield every piece, with a mask of its frames that are needed."""
    if isinstance(value, SparsePath):
        yield from value.kept_of_pieces()
    elif isinstance(value, Piece):
        yield value, np.ones(len(value.frames), dtype=bool)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _pieces(item)
    elif is_dataclass(value):
        for field in fields(value):
            yield from _pieces(getattr(value, field.name))
