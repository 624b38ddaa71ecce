"""Moving the paths that a task hands back to disk, so that only their readings travel and stay in memory."""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any

from openmm_rare._frames.disk import DiskFrames, FrameWriter, SpillDirectory
from openmm_rare._paths.path import Piece


def spill(value: Any, spill_directory: SpillDirectory) -> None:
    """Move the frames of all paths within dataclasses, lists and tuples to disk.

    Those in memory go into one new file. New files of the directory that none of these paths uses are removed.
    """
    pieces: list[Any] = list({id(piece): piece for piece in _pieces(value)}.values())
    if loose := [piece for piece in pieces if not isinstance(piece.frames, DiskFrames)]:
        writer, start = FrameWriter(spill_directory, limit=0), 0
        for piece in loose:
            writer.add(piece.frames)
        frames = writer.frames()
        for piece in loose:
            piece.frames = frames[start : start + len(piece.frames)]
            start += len(piece.frames)
    spill_directory.settle({piece.frames.file.name for piece in pieces})


def _pieces(value: Any) -> Iterator[Piece]:
    if isinstance(value, Piece):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _pieces(item)
    elif is_dataclass(value):
        for field in fields(value):
            yield from _pieces(getattr(value, field.name))
