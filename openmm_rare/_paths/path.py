"""A stretch of trajectory. Joining, cutting and reversing one copies no coordinates."""

from dataclasses import dataclass

import numpy as np

from openmm_rare._engines.base import Segment, Snapshot
from openmm_rare._model.arrays import Array


@dataclass(frozen=True, slots=True)
class Piece:
    """Frames as an engine made them. The true velocities are `sign` times the stored ones."""

    positions: Array
    velocities: Array
    lead: int
    sign: int = 1

    def reversed(self) -> "Piece":
        return Piece(self.positions[::-1], self.velocities[::-1], self.lead, -self.sign)


@dataclass(frozen=True, slots=True)
class Path:
    """Frames in the order of time, with the order parameter and state code of each."""

    order: Array
    state: Array
    pieces: tuple[Piece, ...]

    @classmethod
    def at(cls, snapshot: Snapshot, order: float, state: int) -> "Path":
        piece = Piece(snapshot.positions[None], snapshot.velocities[None], snapshot.lead)
        return cls(np.array([order]), np.array([state], dtype=np.int8), (piece,))

    @classmethod
    def of(cls, segment: Segment, backward: bool = False) -> "Path":
        piece = Piece(segment.positions, segment.velocities, segment.lead)
        if backward:
            return cls(segment.order[::-1], segment.state[::-1], (piece.reversed(),))
        return cls(segment.order, segment.state, (piece,))

    def __len__(self) -> int:
        return len(self.order)

    def __add__(self, later: "Path") -> "Path":
        order, state = np.concatenate((self.order, later.order)), np.concatenate((self.state, later.state))
        return Path(order, state, self.pieces + later.pieces)

    def snapshot(self, frame: int) -> Snapshot:
        frame = frame + len(self) if frame < 0 else frame
        for piece in self.pieces:
            if frame < len(piece.positions):
                stored = Snapshot(piece.positions[frame], piece.velocities[frame], piece.lead)
                return stored if piece.sign > 0 else stored.reversed()
            frame -= len(piece.positions)
        raise IndexError("no such frame")

    def cut(self, start: int, stop: int) -> "Path":
        """Frames `start` up to but not including `stop`."""
        pieces, offset = [], 0
        for piece in self.pieces:
            part = slice(max(start - offset, 0), max(stop - offset, 0))
            if len(positions := piece.positions[part]):
                pieces.append(Piece(positions, piece.velocities[part], piece.lead, piece.sign))
            offset += len(piece.positions)
        return Path(self.order[start:stop], self.state[start:stop], tuple(pieces))

    def reversed(self) -> "Path":
        """Run backward in time. The readings are only reordered: read again those that depend on velocity."""
        return Path(self.order[::-1], self.state[::-1], tuple(piece.reversed() for piece in reversed(self.pieces)))

    def positions(self) -> Array:
        return np.concatenate([piece.positions for piece in self.pieces])

    def velocities(self) -> Array:
        """As the engine gave them, which is on-step whenever the gauge reads velocities."""
        return np.concatenate([piece.sign * piece.velocities for piece in self.pieces])
