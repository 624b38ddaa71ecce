"""Transitions that are counted in plain dynamics."""

from typing import Any

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import REACTANT
from openmm_rare._paths.flux_md import FluxChunk
from openmm_rare._sampling.contract import Accumulator
from openmm_rare._sampling.records import RecordKey, Table, in_production
from openmm_rare._sampling.task import TaskContext
from openmm_rare._statistics.blocks import BlockSums

# A row for each arrival in another state. `frames` is the length of the transition path, or 0 if it was too long.
TRANSITIONS = Table([("end", "i1"), ("frames", "i4")])


def record_transitions(chunk: FluxChunk, task: TaskContext, key: RecordKey) -> None:
    """Add a chunk's arrivals in other states to the table `transitions`."""
    for end, path in chunk.transitions:
        task.record("transitions", key, end=end, frames=path.length if path else 0)


class BruteForceAccumulator(Accumulator):
    """Sums of the tables `flux` and `transitions`. Column 0 holds the frames, and n the arrivals in product n."""

    def __init__(self, products: int) -> None:
        super().__init__()
        self._products = products
        self.blocks = BlockSums(1 + products)

    def _add(self, plan: Any, table: str, records: Array) -> None:
        if table == "flux":
            produced = in_production(records)
            self.blocks.add(produced, 0, produced["frames"])
        elif table == "transitions":
            arrivals = in_production(records[records["end"] <= REACTANT + self._products])
            self.blocks.add(arrivals, arrivals["end"] - REACTANT)
