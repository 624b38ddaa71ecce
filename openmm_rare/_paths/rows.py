"""A list of frames that only grows, and that moves to disk when it outgrows its share of memory."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from openmm_rare._engines.spool import Shelved, Spool
from openmm_rare._model.arrays import Array
from openmm_rare._tags import stored

LOOSE_BYTES = 2**25


class Shelf(Protocol):
    @property
    def spool(self) -> Spool | None:
        """For a system that is not `SMALL`."""

    def put(self, label: str, frames: Array) -> Shelved:
        """No two files that are in use may have the same label."""

    def get(self, shelved: Shelved, start: int, stop: int) -> Array: ...


@stored("frames.store")
@dataclass
class Rows:
    label: str
    count: int = 0
    shelved: list[Shelved] = field(default_factory=list)
    loose: list[Array] = field(default_factory=list)  # the newest
    loose_bytes: int = 0

    def append(self, frames: Array, shelf: Shelf) -> None:
        self.loose.append(frames)
        self.count, self.loose_bytes = self.count + len(frames), self.loose_bytes + frames.nbytes
        if self.loose_bytes > LOOSE_BYTES:
            self.shelved.append(shelf.put(f"{self.label}-{len(self.shelved)}", np.concatenate(self.loose)))
            self.loose, self.loose_bytes = [], 0

    def take(self, rows: Array, shelf: Shelf) -> Array:
        """A copy of one or more rows, in any order."""
        if not self.shelved:
            return self._joined().take(rows, axis=0)
        ends = np.cumsum([shelved.count for shelved in self.shelved])
        homes = np.searchsorted(ends, rows, side="right")
        order, parts = np.argsort(homes, kind="stable"), []
        for home in np.unique(homes).tolist():
            wanted = rows[homes == home] - (ends[home - 1] if home else 0)
            if home == len(ends):
                parts.append(self._joined()[wanted])
            else:
                first = int(wanted.min())
                parts.append(shelf.get(self.shelved[home], first, int(wanted.max()) + 1)[wanted - first])
        return np.concatenate(parts)[np.argsort(order)]

    def _joined(self) -> Array:
        if len(self.loose) > 1:
            self.loose = [np.concatenate(self.loose)]
        return self.loose[0]
