"""A stretch of trajectory. Joining, cutting and reversing one copies no coordinates.

Neither class is ever changed, except that frames may move to disk.
They are not frozen only because that triples the cost of making one.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import REACTANT, FrameClassifier
from openmm_rare._engines.base import Segment, Snapshot
from openmm_rare._frames.filed import in_chunks
from openmm_rare._frames.layout import COORDINATES, ORDER, STATE, lambda_max_of, phase_space
from openmm_rare._tags import stored


@stored("path.piece")
@dataclass(slots=True)
class Piece:
    """Frames from one segment, in the order of time. The true velocities are `sign` times the stored ones."""

    frames: Array
    dimensions: int
    lead: int
    sign: int = 1

    def reversed(self) -> "Piece":
        """Return the piece run backward in time, as a view of the same frames."""
        return Piece(self.frames[::-1], self.dimensions, self.lead, -self.sign)


@stored("path")
@dataclass(slots=True)
class Path:
    """A sequence of `length` frames, each with positions, velocities, an order parameter and a state code.

    The code is 0 in no state and 1 in the reactant. The products follow from 2, and then any other states. It is
    negative for a frame that is not finite. `earlier + later` joins two paths, and keeps every frame of both.
    """

    pieces: tuple[Piece, ...]
    length: int
    lambda_max: float  # the highest order parameter outside the reactant

    @classmethod
    def at(cls, snapshot: Snapshot, order: float, state: int) -> "Path":
        """Return a path of one frame, with this order parameter and state code."""
        positions = snapshot.positions
        frames, middle = np.empty((1, COORDINATES + 2 * positions.size)), COORDINATES + positions.size
        frames[0, ORDER], frames[0, STATE] = order, state
        frames[0, COORDINATES:middle], frames[0, middle:] = positions.ravel(), snapshot.velocities.ravel()
        piece = Piece(frames, positions.shape[1], snapshot.lead)
        return cls((piece,), 1, -math.inf if state == REACTANT else order)

    @classmethod
    def of(cls, segment: Segment, backward: bool = False) -> "Path":
        """Return a segment's frames in the order of true time. `backward` must be that of its `Propagate`."""
        if segment.backward is not None and segment.backward != backward:
            raise ValueError(f"this segment's Propagate had backward={segment.backward}, so Path.of needs that too")
        frames, sign = (segment.frames[::-1], -1) if backward else (segment.frames, 1)
        return cls((Piece(frames, segment.dimensions, segment.lead, sign),), len(frames), segment.lambda_max)

    @classmethod
    def between(cls, past: Segment, point: "Path", future: Segment) -> "Path":
        """Return `Path.of(past, backward=True) + point + Path.of(future)`, without the paths in between."""
        before = Piece(past.frames[::-1], past.dimensions, past.lead, -1)
        after = Piece(future.frames, future.dimensions, future.lead)
        length = len(past.frames) + point.length + len(future.frames)
        return cls((before, *point.pieces, after), length, max(past.lambda_max, point.lambda_max, future.lambda_max))

    @classmethod
    def _from_pieces(cls, pieces: list[Piece]) -> "Path":
        if len(pieces) == 1:
            return cls(tuple(pieces), len(pieces[0].frames), lambda_max_of(pieces[0].frames))
        readings = np.concatenate([piece.frames[:, :COORDINATES] for piece in pieces])
        return cls(tuple(pieces), len(readings), lambda_max_of(readings))

    def __add__(self, later: "Path") -> "Path":
        try:
            pieces = self.pieces + later.pieces
        except AttributeError:
            raise TypeError("only a Path joins a Path. Use Path.of(segment), or context.frame(snapshot)") from None
        highest = later.lambda_max if later.lambda_max > self.lambda_max else self.lambda_max  # faster than max()
        return Path(pieces, self.length + later.length, highest)

    def __repr__(self) -> str:
        return f"Path(length={self.length}, lambda_max={self.lambda_max:.6g}, end={self.end})"

    @property
    def end(self) -> int:
        """The state code of the last frame."""
        return int(self.pieces[-1].frames.item(-1, STATE))

    @property
    def first(self) -> tuple[float, int]:
        """The order parameter and the state code of the first frame."""
        frames = self.pieces[0].frames
        return frames.item(0, ORDER), int(frames.item(0, STATE))

    @property
    def last(self) -> tuple[float, int]:
        """The order parameter and the state code of the last frame."""
        frames = self.pieces[-1].frames
        return frames.item(-1, ORDER), int(frames.item(-1, STATE))

    def reading(self, frame: int) -> tuple[float, int]:
        """Return the order parameter and the state code of a frame. A negative index counts from the end."""
        piece, row = self._locate(frame)
        return piece.frames.item(row, ORDER), int(piece.frames.item(row, STATE))

    def snapshot(self, frame: int) -> Snapshot:
        """Return a frame's positions and velocities, which may be views. A negative index counts from the end."""
        piece, row = self._locate(frame)
        phase = piece.frames[row, COORDINATES:].reshape(2, -1, piece.dimensions)
        return Snapshot(phase[0], phase[1] if piece.sign > 0 else -phase[1], piece.sign * piece.lead)

    def _locate(self, frame: int) -> tuple[Piece, int]:
        if frame == -1:
            return self.pieces[-1], len(self.pieces[-1].frames) - 1
        frame = frame + self.length if frame < 0 else frame
        for piece in self.pieces if frame >= 0 else ():
            if frame < (size := len(piece.frames)):
                return piece, frame
            frame -= size
        raise IndexError("no such frame")

    def cut(self, start: int, stop: int) -> "Path":
        """Return the frames from `start` up to but not including `stop`, counted as in a list's slice."""
        first_frame, last_frame, _ = slice(start, stop).indices(self.length)
        if first_frame >= last_frame:
            raise IndexError(f"a path of {self.length} frames has none from {start} up to {stop}")
        start, stop, pieces, offset = first_frame, last_frame, [], 0
        for piece in self.pieces:
            first, offset = offset, offset + len(piece.frames)
            if start <= first < offset <= stop:
                pieces.append(piece)
            elif max(start, first) < min(stop, offset):
                frames = piece.frames[max(start - first, 0) : stop - first]
                pieces.append(Piece(frames, piece.dimensions, piece.lead, piece.sign))
        return Path._from_pieces(pieces)

    def reversed(self) -> "Path":
        """Return the path run backward in time, with its velocities negated.

        Its order parameters and states are only reordered, which is wrong if they depend on the velocities' sign.
        """
        return Path(tuple([piece.reversed() for piece in self.pieces[::-1]]), self.length, self.lambda_max)

    def reread(self, classifier: FrameClassifier) -> "Path":
        """Return a copy whose order parameters and states are evaluated anew.

        It is for a classifier that reads velocities, for which engines store on-step ones.
        """
        pieces = []
        for piece in self.pieces:
            frames, start = piece.frames.copy(), 0
            for chunk in in_chunks(frames):
                positions, velocities = phase_space(chunk, piece.dimensions).swapaxes(0, 1)
                rows = slice(start, start + len(chunk))
                start = rows.stop
                frames[rows, ORDER], frames[rows, STATE] = classifier.read_many(positions, piece.sign * velocities)
            pieces.append(Piece(frames, piece.dimensions, 0, piece.sign))
        return Path._from_pieces(pieces)

    def order(self) -> Array:
        """Return the order parameter of every frame."""
        return np.concatenate([piece.frames[:, ORDER] for piece in self.pieces])

    def state(self) -> Array:
        """Return the state code of every frame, as integers."""
        return np.concatenate([piece.frames[:, STATE] for piece in self.pieces]).astype(np.int64)

    def positions(self) -> Array:
        """Return the positions in nm, with shape (frames, atoms, dimensions)."""
        return np.concatenate(list(self.stretches()))

    def copy(self, in_memory: bool = False) -> "Path":
        """Return a path that shares no writable frames with this one. Those on disk stay there, unless `in_memory`."""
        pieces = (
            replace(piece, frames=np.array(piece.frames) if in_memory else piece.frames.copy()) for piece in self.pieces
        )
        return Path(tuple(pieces), self.length, self.lambda_max)

    def stretches(self) -> Iterator[Array]:
        """Yield the positions a few frames at a time, so that a long path need not fit in memory."""
        for piece in self.pieces:
            for frames in in_chunks(piece.frames):
                yield phase_space(frames, piece.dimensions)[:, 0]
