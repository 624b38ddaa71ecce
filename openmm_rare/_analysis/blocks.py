"""Running sums over blocks of time, in bounded memory."""

import numpy as np

from openmm_rare._model.arrays import Array

_MOST_BLOCKS = 64
DISCARDED = 0.15  # the share of production that is dropped, so that a memory of the start fades as the run grows


class BlockSums:
    """Whole-number sums by replica, block of cycles and column. Blocks merge in pairs when there are too many.

    The sums do not depend on the order in which records arrive, so they can be rebuilt from the files.
    """

    def __init__(self, columns: int) -> None:
        self.sums = np.zeros((0, _MOST_BLOCKS, columns), dtype=np.int64)
        self.width = 1  # cycles in a block
        self.cycles = 0

    def add(self, records: Array, column: Array | int, values: Array | int = 1) -> None:
        if not len(records):
            return
        self.cycles = max(self.cycles, int(records["cycle"].max()) + 1)
        while self.cycles > self.width * _MOST_BLOCKS:
            merged = self.sums[:, ::2] + self.sums[:, 1::2]
            self.sums = np.concatenate((merged, np.zeros_like(merged)), axis=1)
            self.width *= 2
        if (missing := int(records["replica"].max()) + 1 - len(self.sums)) > 0:
            self.sums = np.pad(self.sums, ((0, missing), (0, 0), (0, 0)))
        place = records["replica"].astype(np.intp) * _MOST_BLOCKS + records["cycle"] // self.width
        np.add.at(self.sums.reshape(-1), place * self.sums.shape[2] + column, np.asarray(values, dtype=np.int64))

    @property
    def first_kept_cycle(self) -> int:
        return round(DISCARDED * self.cycles / self.width) * self.width

    def since(self, cycle: int) -> Array:
        """The blocks from the one that holds `cycle` to the last."""
        return self.sums[:, cycle // self.width : -(-self.cycles // self.width)]

    def kept(self) -> Array:
        return self.since(self.first_kept_cycle)
