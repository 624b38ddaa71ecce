"""Moving the paths that a task hands back to disk, so that only their readings travel and stay in memory."""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any

from openmm_rare._engines.spool import Spool, Spooled, Tape
from openmm_rare._paths.path import Piece


def stow(value: Any, spool: Spool) -> None:
    """For all paths within dataclasses, lists and tuples. Those in memory go into one new file."""
    pieces: list[Any] = list({id(piece): piece for piece in _pieces(value)}.values())
    if loose := [piece for piece in pieces if not isinstance(piece.frames, Spooled)]:
        tape, start = Tape(spool, limit=0), 0
        for piece in loose:
            tape.add(piece.frames)
        frames = tape.frames()
        for piece in loose:
            piece.frames = frames[start : start + len(piece.frames)]
            start += len(piece.frames)
    spool.settle({piece.frames.file.name for piece in pieces})


def _pieces(value: Any) -> Iterator[Piece]:
    if isinstance(value, Piece):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _pieces(item)
    elif is_dataclass(value):
        for field in fields(value):
            yield from _pieces(getattr(value, field.name))
