"""A list of frames that only grows, and that moves to disk when it outgrows its share of memory."""

from dataclasses import dataclass, field

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._frames.disk import FileRef, SpillDirectory
from openmm_rare._tags import stored

LOOSE_BYTES = 2**25  # that a store holds in memory before it writes a file


@stored("frames.store")
@dataclass
class FrameStore:
    """A list of frames: the older ones in `files`, and the newest in memory."""

    count: int = 0
    files: list[FileRef] = field(default_factory=list)
    loose: list[Array] = field(default_factory=list)
    loose_bytes: int = 0

    def append(self, frames: Array, directory: SpillDirectory) -> None:
        self.loose.append(frames)
        self.count += len(frames)
        self.loose_bytes += frames.nbytes
        if self.loose_bytes > LOOSE_BYTES:
            self.files.append(directory.write(self.loose))
            self.loose, self.loose_bytes = [], 0

    def take(self, rows: Array, directory: SpillDirectory) -> Array:
        """Return a copy of one or more rows, in any order."""
        if not self.files:
            return self._joined().take(rows, axis=0)
        ends = np.cumsum([file.count for file in self.files])
        sources = np.searchsorted(ends, rows, side="right")  # each row's file, or len(ends) for memory
        order, parts = np.argsort(sources, kind="stable"), []
        for source in np.unique(sources).tolist():
            wanted = rows[sources == source] - (ends[source - 1] if source else 0)
            parts.append(self._joined()[wanted] if source == len(ends) else directory.read(self.files[source], wanted))
        return np.concatenate(parts)[np.argsort(order)]

    def _joined(self) -> Array:
        if len(self.loose) > 1:
            self.loose = [np.concatenate(self.loose)]
        return self.loose[0]
