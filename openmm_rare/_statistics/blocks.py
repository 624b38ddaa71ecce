"""Running sums over blocks of time, in bounded memory."""

import itertools
from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np

from openmm_rare._arrays import Array

_MOST_BLOCKS = 64
DISCARDED = 0.15  # the share of production that is dropped, so that a memory of the start fades as the run grows


class BlockSums:
    """Sums by replica, block of cycles and column. Blocks merge in pairs when there are too many.

    Sums of whole numbers do not depend on the order in which records arrive, so they can be rebuilt from the files.
    For other numbers, see `CycleSums`.
    """

    def __init__(self, columns: int, kind: type = np.int64) -> None:
        self.sums: Array = np.zeros((0, _MOST_BLOCKS, columns), dtype=kind)
        self.width = 1  # cycles in a block
        self.cycles = 0

    def add(self, records: Array, column: Array | int, values: Array | int = 1) -> None:
        """Add `values` to `column`, in the block of each record's replica and cycle."""
        if not len(records):
            return
        self._make_room(int(records["cycle"].max()) + 1, int(records["replica"].max()) + 1)
        place = records["replica"].astype(np.intp) * _MOST_BLOCKS + records["cycle"] // self.width
        np.add.at(self.sums.reshape(-1), place * self.sums.shape[2] + column, np.asarray(values, dtype=self.sums.dtype))

    def add_cycle(self, sums: Array) -> None:
        """Add the next cycle of all replicas, from sums with axes (replica, column)."""
        self._make_room(self.cycles + 1, len(sums))
        self.sums[:, (self.cycles - 1) // self.width] += sums

    def _make_room(self, cycles: int, replicas: int) -> None:
        self.cycles = max(self.cycles, cycles)
        while self.cycles > self.width * _MOST_BLOCKS:
            merged = self.sums[:, ::2] + self.sums[:, 1::2]
            self.sums = np.concatenate((merged, np.zeros_like(merged)), axis=1)
            self.width *= 2
        if (missing := replicas - len(self.sums)) > 0:
            self.sums = np.pad(self.sums, ((0, missing), (0, 0), (0, 0)))

    @property
    def first_kept_cycle(self) -> int:
        return round(DISCARDED * self.cycles / self.width) * self.width

    def since(self, cycle: int) -> Array:
        """Return the blocks from the one that holds `cycle` to the last, with axes (replica, block, column)."""
        return self.sums[:, cycle // self.width : -(-self.cycles // self.width)]

    def kept(self) -> Array:
        """Return the blocks that remain when the share `DISCARDED` is dropped from the start."""
        return self.since(self.first_kept_cycle)


class NamedSums:
    """Block sums of whole numbers, with columns in named groups. A group of width None is one plain column."""

    def __init__(self, widths: Mapping[str, int | None]) -> None:
        self._widths = widths
        ends = list(itertools.accumulate(1 if width is None else width for width in widths.values()))
        self._firsts = dict(zip(widths, [0, *ends], strict=False))
        self.blocks = BlockSums(ends[-1])

    def add(self, records: Array, name: str, index: Array | int, values: Array | int = 1) -> None:
        """Add `values` to column `index` of the group `name`."""
        self.blocks.add(records, self._firsts[name] + np.asarray(index, dtype=np.intp), values)

    def since(self, cycle: int) -> dict[str, Array]:
        """Return each group's blocks, from the one that holds `cycle` to the last."""
        sums, firsts = self.blocks.since(cycle), self._firsts
        return {
            name: sums[..., firsts[name] if width is None else slice(firsts[name], firsts[name] + width)]
            for name, width in self._widths.items()
        }


class CycleSums:
    """Block sums of real numbers, to which a cycle is added only when every replica has finished it.

    That fixes the order of the additions, so the rounding does not depend on workers or interruptions. It also keeps
    the replicas that finish early, which are not typical, from counting ahead of the others.
    """

    def __init__(self, replicas: int, columns: int) -> None:
        self._blocks = BlockSums(columns, np.float64)
        self._columns = columns
        self._open: dict[int, Array] = {}
        self._finished: Counter[int] = Counter()
        self.replicas_in: Callable[[int], int] = lambda cycle: replicas  # to be replaced if their number grows

    def add(self, records: Array, column: Array | int, values: Array) -> None:
        """Add values to their cycles. Those of one replica, cycle and column must come in the order of their making."""
        columns = np.broadcast_to(column, len(records))
        order = np.argsort(records["cycle"], kind="stable")
        cycles, firsts = np.unique(records["cycle"][order], return_index=True)
        for cycle, rows in zip(cycles.tolist(), np.split(order, firsts[1:]), strict=False):
            if cycle not in self._open:
                self._open[cycle] = np.zeros((self.replicas_in(cycle), self._columns))
            np.add.at(self._open[cycle], (records["replica"][rows], columns[rows]), values[rows])

    def finish(self, records: Array) -> None:
        """Note that each record's replica has finished that record's cycle."""
        self._finished.update(records["cycle"].tolist())

    def blocks(self) -> BlockSums:
        """Return the sums over the cycles that all replicas have finished.

        Call this only between deliveries of records, when those of a finished cycle have all been added.
        """
        while self._finished[cycle := self._blocks.cycles] == self.replicas_in(cycle):
            del self._finished[cycle]
            self._blocks.add_cycle(self._open.pop(cycle))
        return self._blocks
