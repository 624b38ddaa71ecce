"""The states that forward flux sampling stores at its interfaces, each with the one that it came from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._frames.disk import SpillDirectory
from openmm_rare._frames.layout import lambda_max_of, phase_space
from openmm_rare._frames.scratch import frame_writer
from openmm_rare._frames.store import FrameStore
from openmm_rare._paths.path import Path, Piece
from openmm_rare._tags import stored

# A row for each stored state. `parent` is a row of the same table, and `committor` is NaN where no trial tells it.
STATE_COLUMNS = np.dtype(
    [
        ("cycle", "i4"),
        ("replica", "i4"),
        ("interface", "i2"),
        ("parent", "i8"),
        ("order", "f8"),
        ("state", "i1"),
        ("weight", "f8"),
        ("trials", "i4"),
        ("successes", "i4"),
        ("committor", "f8"),
    ]
)
_CHUNK_BYTES = 2**24


@stored("ffs.points")
@dataclass
class Points:
    """States at one interface, in the order of their parents. All arrays have an entry for each."""

    parents: Array  # among the states at the interface before
    rows: Array  # of its frame, in the tree's `FrameStore`
    traces: Array  # how many rows, ending with its own, lead to it from its parent. 0 if it is the parent itself
    orders: Array
    states: Array

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, which: Array) -> "Points":
        """Return the states that an array of indices or a mask selects."""
        return Points(self.parents[which], self.rows[which], self.traces[which], self.orders[which], self.states[which])

    @classmethod
    def joined(cls, parts: Sequence["Points"]) -> "Points":
        if len(parts) == 1:
            return parts[0]
        if not parts:
            none = np.zeros(0, dtype=np.int64)
            return cls(none, none, none, np.zeros(0), np.zeros(0, dtype=np.int8))
        return cls(*(np.concatenate([getattr(part, column.name) for part in parts]) for column in fields(cls)))


@stored("ffs.tree_level")
@dataclass
class Level:
    """The collection at one interface. A weight is the number of first crossings that a state stands for."""

    points: Points
    weights: Array
    trials: Array
    successes: Array


@stored("ffs.tree")
@dataclass
class Tree:
    """All that descends from one stretch of the flux trajectory. The last level of a finished one is in a product."""

    cycle: int
    replica: int
    dimensions: int
    box: Array | None
    frames: FrameStore
    levels: list[Level]
    finished: bool = False

    def lineages(self) -> list[Array]:
        """Return, for each level, every state's ancestor at the first interface."""
        found = [np.arange(len(self.levels[0].points))]
        for level in self.levels[1:]:
            found.append(found[-1][level.points.parents])
        return found

    def survivors(self) -> list[int]:
        """Return, for each level, how many of its states have a descendant in the last."""
        alive = np.ones(len(self.levels[-1].points), dtype=bool)
        counts = [len(alive)]
        for upper, lower in zip(self.levels[:0:-1], self.levels[-2::-1], strict=True):
            parents, alive = upper.points.parents[alive], np.zeros(len(lower.points), dtype=bool)
            alive[parents] = True
            counts.append(int(np.count_nonzero(alive)))
        return counts[::-1]

    def committors(self) -> list[Array]:
        """Return, for each level, every state's committor, or NaN where it had no trial.

        It is the state's share of successes, times the mean committor of those of its children that were tried: Borrero
        and Escobedo, J. Chem. Phys. 127, 164101 (2007). If none was tried, all of their level stand in.
        """
        found = [np.ones(len(self.levels[-1].points))]
        for upper, lower in zip(self.levels[:0:-1], self.levels[-2::-1], strict=True):
            tried = ~np.isnan(found[-1])
            values, parents, size = found[-1][tried], upper.points.parents[tried], len(lower.points)
            children, typical = np.bincount(parents, minlength=size), values.mean() if len(values) else 0.0
            onward = np.where(children, np.bincount(parents, values, size) / np.maximum(children, 1), typical)
            found.append(np.where(lower.trials, onward * lower.successes / np.maximum(lower.trials, 1), np.nan))
        return found[::-1]

    def ancestry(self, index: int, directory: SpillDirectory) -> Array:
        """Return the positions of one state of the last level and of its ancestors, the oldest first."""
        rows = []
        for level in reversed(self.levels):
            rows.append(level.points.rows[index])
            index = int(level.points.parents[index])
        return phase_space(self.frames.take(np.array(rows[::-1]), directory), self.dimensions)[:, 0]

    def path(self, index: int, directory: SpillDirectory, in_memory: bool) -> Path:
        """Return the path from the reactant to one state of the last level.

        The tree must hold the frames between its states (`Points.traces`). Not all velocities are known.
        """
        spans = []
        for level in reversed(self.levels):
            last, length = int(level.points.rows[index]), int(level.points.traces[index])
            spans.append(np.arange(last + 1 - length, last + 1))
            index = int(level.points.parents[index])
        writer = frame_writer(large=not in_memory)
        for chunk in self._frames_of(np.concatenate(spans[::-1]), directory):
            writer.add(chunk)
        frames = writer.frames()
        return Path((Piece(frames, self.dimensions, -1),), len(frames), lambda_max_of(frames))

    def table(self) -> Array:
        """Return a row of `STATE_COLUMNS` for each stored state, level by level."""
        sizes = [len(level.points) for level in self.levels]
        table = np.zeros(sum(sizes), STATE_COLUMNS)
        table["cycle"], table["replica"] = self.cycle, self.replica
        table["committor"] = np.concatenate(self.committors()) if self.finished else np.nan
        firsts = np.cumsum([0, *sizes])
        for number, level in enumerate(self.levels):
            rows = table[firsts[number] : firsts[number + 1]]
            rows["interface"], rows["order"], rows["state"] = number, level.points.orders, level.points.states
            rows["parent"] = level.points.parents + firsts[number - 1] if number else -1
            rows["weight"], rows["trials"], rows["successes"] = level.weights, level.trials, level.successes
        return table

    def rows(self) -> Array:
        """Return where each state of `table` has its frame."""
        return np.concatenate([level.points.rows for level in self.levels])

    def chunks(self, directory: SpillDirectory) -> Iterator[Array]:
        """Yield the frames of the states of `table`, a few at a time."""
        return self._frames_of(self.rows(), directory)

    def _frames_of(self, rows: Array, directory: SpillDirectory) -> Iterator[Array]:
        start, size = 0, 1
        while start < len(rows):
            yield (frames := self.frames.take(rows[start : start + size], directory))
            start, size = start + size, max(1, _CHUNK_BYTES // frames[0].nbytes)
