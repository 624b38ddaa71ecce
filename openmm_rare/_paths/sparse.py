"""Paths of which only some frames need be stored, because their next shooting points are drawn in advance.

Each frame has an independent random priority in each of a few draws. A move takes, of the frames that it may shoot
from, the one with the lowest priority in the draw whose turn it is. That pick is uniform, as in any shooting move.

A rejected path keeps its draws. An accepted one gets new draws, on the condition that the same turn picks the very
point from which it was shot, so that the reverse move is possible. The move is then Gibbs sampling of the point given
the draws, the usual Metropolis test on the path and the point, and Gibbs sampling of the draws given both. So it is
exact for any number of draws. With few, a path that is rejected often is shot from the same points again.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._frames.layout import COORDINATES
from openmm_rare._paths.path import Path, Piece
from openmm_rare._tags import stored


class Shot(NamedTuple):
    """The point from which a path was shot: its frame, all the frames that the move could have used, and the turn."""

    frame: int
    candidates: Array
    turn: int


@stored("path.sparse")
@dataclass(slots=True, repr=False)
class SparsePath(Path):
    """A path whose coordinates may be dropped, except at the frames that are `kept`."""

    priorities: Array  # with axes (draw, frame)
    kept: Array  # the numbers of those frames
    observed: Array  # frames drawn evenly from the interior, if the path is one of those that analysis looks at
    route: Array  # of a transition, if routes are known: its number, and then the variables on the barrier

    @classmethod
    def of_path(
        cls,
        path: Path,
        draws: int,
        candidates: Iterable[Array],
        random: np.random.Generator,
        shot: Shot | None = None,
    ) -> "SparsePath":
        """Draw the priorities of a new path. It keeps its two ends, and what each turn picks of each of `candidates`.

        An end is two frames, which is what the swap of [0-] and [0+] hands on.
        """
        priorities = random.random((draws, path.length))
        if shot is not None:
            own = priorities[shot.turn % draws]
            lowest = shot.candidates[own[shot.candidates].argmin()]
            own[[shot.frame, lowest]] = own[[lowest, shot.frame]]
        picks = [frames[priorities[:, frames].argmin(axis=1)] for frames in candidates if len(frames)]
        kept = np.unique(np.concatenate([[0, 1, path.length - 2, path.length - 1], *picks]))
        return cls(path.pieces, path.length, path.lambda_max, priorities, kept, kept[:0], np.zeros(0))

    def pick(self, candidates: Array, turn: int) -> int:
        """Return the frame to shoot from. The turn must not depend on the path or its past."""
        return int(candidates[self.priorities[turn % len(self.priorities), candidates].argmin()])

    def copy(self, in_memory: bool = False) -> Path:
        """Return a plain path. In memory, the frames that are not kept have NaN for their coordinates."""
        if not in_memory:
            return Path.copy(self)
        pieces = []
        for piece, kept in self.kept_of_pieces():
            frames = np.full(piece.frames.shape, np.nan)
            frames[:, :COORDINATES], frames[kept] = piece.frames[:, :COORDINATES], piece.frames[np.flatnonzero(kept)]
            pieces.append(replace(piece, frames=frames))
        return Path(tuple(pieces), self.length, self.lambda_max)

    def kept_of_pieces(self) -> Iterable[tuple[Piece, Array]]:
        """Return each piece, with a mask of its frames that are kept."""
        kept, ends = np.isin(np.arange(self.length), self.kept), np.cumsum([len(piece.frames) for piece in self.pieces])
        return zip(self.pieces, np.split(kept, ends[:-1]), strict=True)

    def reversed(self) -> "SparsePath":
        last, pieces, priorities = self.length - 1, Path.reversed(self).pieces, self.priorities[:, ::-1]
        return replace(self, pieces=pieces, priorities=priorities, kept=last - self.kept, observed=last - self.observed)
