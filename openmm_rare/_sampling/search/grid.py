"""The nodes found so far on one grid, the transitions counted between them, and their Markov model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from openmm_rare._arrays import Array
from openmm_rare._cv.cells import Axis
from openmm_rare._cv.classifier import REACTANT
from openmm_rare._paths.path import Piece
from openmm_rare._sampling.search.chains import UNCOUNTED, ChainBatch, node_cells, node_states
from openmm_rare._statistics.markov import MarkovModel, Matrix, with_detailed_balance
from openmm_rare._systems.physics import Physics
from openmm_rare._tags import stored


@stored("search.grid")
@dataclass
class Grid:
    """The nodes of one grid, numbered as they are found, and the segments between them. Node 0 is in the reactant."""

    axes: tuple[Axis, ...]
    lag: int
    confined: bool  # to the reactant
    keys: Array
    frames: list[list[Piece]]  # for each node, where its chains stand
    links: Array = field(default_factory=lambda: np.zeros((0, 3), dtype=np.int64))  # source, target and count
    order_sums: Array = field(default_factory=lambda: np.zeros(0))  # over the segments that ended in each node
    balance: Array = field(default_factory=lambda: np.zeros(0))  # the last fit of detailed balance, to start from

    def counts(self) -> Matrix:
        """Return the matrix of the segments counted from each node to each."""
        source, target, count = self.links.T
        return sparse.csr_array((count.astype(float), (source, target)), shape=(len(self.keys),) * 2)

    def absorb(self, batches: Sequence[ChainBatch], chains: int) -> None:
        """Take in a finished round. A node keeps `chains` frames."""
        numbers = {key: number for number, key in enumerate(self.keys.tolist())}
        moved: dict[int, list[Piece]] = {}
        for batch in batches:
            (piece,) = batch.frames
            for chain, key in enumerate(batch.keys.tolist()):
                moved.setdefault(key, []).append(Piece(piece.frames[chain : chain + 1], piece.dimensions, 0))
            for key, arrival in zip(batch.found, batch.arrivals, strict=True):
                moved.setdefault(key, []).append(arrival)
        for key, frames in moved.items():
            if numbers.setdefault(key, len(numbers)) == len(self.frames):
                self.frames.append([])
            self.frames[numbers[key]] = frames[:chains]
        self.keys = np.array(list(numbers), dtype=np.int64)

        by_key = np.argsort(self.keys)
        starts = np.concatenate([np.tile(batch.keys, len(batch.ends)) for batch in batches])
        ends = np.concatenate([keys for batch in batches for keys in batch.ends])
        counted = ends != UNCOUNTED
        source, target = (by_key[np.searchsorted(self.keys, keys[counted], sorter=by_key)] for keys in (starts, ends))
        new = sparse.csr_array((np.ones(len(source)), (source, target)), shape=(len(self.keys),) * 2)
        total = sparse.coo_array(self.counts() + new)
        self.links = np.column_stack((total.row, total.col, total.data)).astype(np.int64)
        orders = np.concatenate([orders for batch in batches for orders in batch.orders])[counted]
        self.order_sums = _padded(self.order_sums, len(self.keys)) + np.bincount(target, orders, len(self.keys))

    def model(self, physics: Physics, counts: Matrix | None = None) -> "GridModel":
        """Fit the nodes that have been sampled. A segment that ends in any other cell counts as turned back."""
        resampled = counts is not None
        counts = self.counts() if counts is None else counts
        states, samples = node_states(self.keys), np.bincount(self.links[:, 0], self.links[:, 2], len(self.keys))
        nodes, rows = np.flatnonzero(samples), counts[np.flatnonzero(samples)]
        absorbing = (states > REACTANT) & (not self.confined)
        products = absorbing & physics.classifier.are_products(states)
        inner = rows[:, nodes] + sparse.diags_array(rows @ ((samples == 0) & ~absorbing))
        if not physics.dynamics.drift:
            inner, fitted = with_detailed_balance(inner, self._guess(counts)[nodes])
            if not resampled:
                self.balance = np.full(len(self.keys), np.nan)
                self.balance[nodes] = fitted
        markov = MarkovModel.of(inner, rows @ products, rows @ (absorbing & ~products), states[nodes] == REACTANT, 0)
        return GridModel(self, nodes, samples[nodes], markov)

    def _guess(self, counts: Matrix) -> Array:
        """Return the last fit of detailed balance. A node that had none gets the mean of those that lead to it."""
        guess = np.full(len(self.keys), np.nan)
        guess[: len(self.balance)] = self.balance
        known = np.isfinite(guess)
        return np.where(known, guess, (np.nan_to_num(guess) @ counts) / np.maximum(known @ counts, 1))


@dataclass(frozen=True, eq=False)
class GridModel:
    """The Markov model of a grid. Its arrays have an entry for each of `nodes`."""

    grid: Grid
    nodes: Array  # those of the grid that have been sampled
    samples: Array
    markov: MarkovModel

    @cached_property
    def cells(self) -> Array:
        return node_cells(self.grid.keys[self.nodes], len(self.grid.axes))

    @cached_property
    def cell_density(self) -> Array:
        """The density of each node's whole cell, inside the reactant and outside."""
        _, cell = np.unique(self.cells, axis=0, return_inverse=True)
        return np.bincount(cell, self.markov.density)[cell]

    @cached_property
    def orders(self) -> Array:
        """The mean order parameter of the segments that ended in each node."""
        arrivals = np.bincount(self.grid.links[:, 1], self.grid.links[:, 2], len(self.grid.keys))
        return (self.grid.order_sums / np.maximum(arrivals, 1))[self.nodes]

    @cached_property
    def neighbours(self) -> list[list[int]]:
        """The nodes in the same cell or in one that touches it. Nodes that only long segments join are added."""
        tree = cell_tree(self.grid.axes, self.cells)
        near = [set(others) for others in tree.query_ball_point(tree.data, 1.5, p=np.inf)]
        links = sparse.coo_array(self.markov.transitions)
        for source, target in zip(*(ends[links.data > 0.1].tolist() for ends in (links.row, links.col)), strict=True):
            near[source].add(target)
            near[target].add(source)
        return [sorted(others - {node}) for node, others in enumerate(near)]

    def influx(self) -> Array:
        """Return, for every node of the grid, the probability per lag that is turned back for want of samples."""
        influx = (self.markov.density / self.samples) @ self.grid.counts()[self.nodes]
        states = node_states(self.grid.keys)
        influx[self.nodes] = 0
        return np.where(states == REACTANT if self.grid.confined else states <= REACTANT, influx, 0)


def cell_tree(axes: Sequence[Axis], cells: Array) -> KDTree:
    """Return a k-d tree for finding the nearest of some cells, round the circle where an axis is periodic."""
    return KDTree(cells, boxsize=[axis.period for axis in axes])


def _padded(values: Array, size: int) -> Array:
    return np.pad(values, (0, size - len(values)))
