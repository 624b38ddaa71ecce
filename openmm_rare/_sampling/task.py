"""What a work unit has at hand on a worker."""

import bisect
import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import NO_STATE
from openmm_rare._frames.disk import SpillDirectory
from openmm_rare._paths.context import MoveContext, Trial
from openmm_rare._paths.path import Path
from openmm_rare._paths.tree import Tree
from openmm_rare._sampling.records import MoveCode, RecordKey, Table

_LOOSE_ROWS = 10_000  # kept as tuples, which take six times the room of an array


class OfferedPath(NamedTuple):
    """A transition that a work unit offers for the run directory."""

    cycle: int
    replica: int
    path: Path
    weight: float = 1.0

    def rank(self) -> tuple[int, int]:
        return self.cycle, self.replica


@dataclass
class TaskContext:
    """The context of one task: what its moves may use, a buffer for its records, and the signal to pause."""

    context: MoveContext
    tables: Mapping[str, Table]
    pause: Callable[[], bool]  # true when no more moves should be started
    files: SpillDirectory  # for what is too large to hand back
    steps_per_frame: int
    paths_wanted: int = 0
    paths: list[OfferedPath] = field(default_factory=list)  # to be kept in the run directory
    trees: list[Tree] = field(default_factory=list)  # likewise
    steps: int = 0  # recorded so far
    _rows: dict[str, list[tuple[Any, ...]]] = field(default_factory=lambda: defaultdict(list))
    _packed: list[tuple[str, Array]] = field(default_factory=list)

    def record(self, table: str, key: RecordKey, steps: int = 0, **columns: Any) -> None:
        """Add a row to a table. Every one of the table's own columns must be given by name, and no other."""
        names = self.tables[table].names
        if tuple(columns) != names:  # in the table's order they need no sorting, which is faster
            if columns.keys() != set(names):
                raise TypeError(f"a record of '{table}' has the columns {names}, and not {tuple(columns)}")
            columns = {name: columns[name] for name in names}
        self._add(table, (*key, steps, *columns.values()), steps)

    def record_move(
        self, key: RecordKey, ensemble: int, move: MoveCode, trial: Trial, path: Path | None, peak: float | None = None
    ) -> None:
        """Add a row to the table `moves`. `path` is the ensemble's path after the move.

        `peak` is the value for the column of that name, by default the path's `lambda_max`.
        """
        frames, lambda_max, end = 0, -math.inf, NO_STATE
        if path is not None:
            frames, lambda_max, end = path.length, path.lambda_max, path.end
        # This is the commonest record, so it is spared the cost of naming its columns. Their order is that of `MOVES`.
        steps, peak = trial.frames * self.steps_per_frame, lambda_max if peak is None else peak
        self._add("moves", (*key, steps, ensemble, move, trial.outcome, frames, peak, end), steps)

    def _add(self, table: str, row: tuple[Any, ...], steps: int) -> None:
        rows = self._rows[table]
        rows.append(row)
        self.steps += steps
        if len(rows) >= _LOOSE_ROWS:
            self._pack(table)

    def records(self) -> list[tuple[str, Array]]:
        """Return all records in small chunks, each with the name of its table."""
        for table in list(self._rows):
            self._pack(table)
        return self._packed

    def _pack(self, table: str) -> None:
        self._packed.append((table, np.array(self._rows.pop(table), dtype=self.tables[table].dtype)))

    def keep(self, cycle: int, replica: int, transition: Path, weight: float = 1.0) -> None:
        """Offer a path for the run directory. Which are taken does not depend on the order of the offers."""
        bisect.insort(self.paths, OfferedPath(cycle, replica, transition, weight), key=OfferedPath.rank)
        del self.paths[self.paths_wanted :]
