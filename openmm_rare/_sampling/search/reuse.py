"""Keeping a finished grid, so that a later run can go on from it with other states or another order parameter.

A segment stops only in a state other than the reactant. So its counts hold for any reactant and any order parameter,
and with another product they hold wherever neither product was entered.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import REACTANT
from openmm_rare._frames.layout import ORDER, STATE, phase_space
from openmm_rare._paths.path import Piece
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.search.chains import node_cells, node_keys, node_states
from openmm_rare._sampling.search.grid import Grid
from openmm_rare._tags import stored

_MOST_BYTES = 2**27
_MOST_FRAMES = 2  # of a node


@stored("search.kept_grid")
@dataclass(frozen=True)
class KeptGrid:
    """A grid with its counts, and a few frames of each node in one array."""

    grid: Grid  # without frames
    frames: Array
    nodes: Array  # of each frame

    @classmethod
    def of(cls, grid: Grid, problem: Problem) -> "KeptGrid | None":
        """Return what is kept of a grid, or None if it has no counts, or even one frame a node is too much."""
        count = min(_MOST_FRAMES, _MOST_BYTES // (len(grid.keys) * problem.physics.frame_bytes))
        if not (count and len(grid.links)):
            return None
        pairs = [(node, np.asarray(one.frames)) for node, own in enumerate(grid.frames) for one in own[:count]]
        nodes, frames = zip(*pairs, strict=True)
        return cls(replace(grid, frames=[]), np.concatenate(frames), np.array(nodes))

    def adapted(self, problem: Problem, same_products: bool) -> Grid | None:
        """Return the grid under the problem's states and order parameter, or None if its reactant is elsewhere."""
        old, frames, dimensions = self.grid, self.frames.copy(), problem.physics.dimensions
        order, state = problem.physics.classifier.read_many(*phase_space(frames, dimensions).swapaxes(0, 1))
        frames[:, ORDER], frames[:, STATE] = order, state
        was_product = node_states(old.keys) > REACTANT
        firsts = np.searchsorted(self.nodes, np.arange(len(old.keys)))
        keys = node_keys(node_cells(old.keys, len(old.axes)), state[firsts].astype(np.int64))
        keys[was_product] = old.keys[was_product]

        links = old.links
        if not same_products:
            entered = was_product | (np.bincount(self.nodes, state > REACTANT) > 0)
            stale = entered | (np.bincount(links[:, 0], entered[links[:, 1]], len(keys)) > 0)
            links = links[~stale[links[:, 0]]]
        sampled = np.bincount(links[:, 0], links[:, 2], len(keys))
        home = np.flatnonzero((node_states(old.keys) == REACTANT) & (node_states(keys) == REACTANT) & (sampled > 0))
        if (state < 0).any() or not len(home) or (node_states(keys)[sampled > 0] > REACTANT).any():
            return None

        # Nodes that now share a key are merged, and those that no segment leads to any more are left out.
        reached = breadth_first_order(replace(old, links=links).counts(), int(home[0]), return_predecessors=False)
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys[reached].tolist()))}
        new = np.full(len(keys), -1)
        new[reached] = [numbers[key] for key in keys[reached].tolist()]
        links = links[new[links[:, 0]] >= 0]
        own: list[list[Piece]] = [[] for _ in numbers]
        for row in np.flatnonzero((new[self.nodes] >= 0) & (state == state[firsts][self.nodes])).tolist():
            own[new[self.nodes[row]]].append(Piece(frames[row : row + 1], dimensions, 0))

        orders = old.order_sums / np.maximum(np.bincount(old.links[:, 1], old.links[:, 2], len(keys)), 1)
        if not np.allclose(order, self.frames[:, ORDER], rtol=1e-4, atol=1e-5):
            orders = np.bincount(self.nodes, order) / np.bincount(self.nodes)
        balance = np.full(len(numbers), np.nan)
        fitted = reached[reached < len(old.balance)]
        np.fmax.at(balance, new[fitted], old.balance[fitted])
        return replace(
            old,
            keys=np.array(list(numbers), dtype=np.int64),
            frames=own,
            links=np.column_stack((new[links[:, 0]], new[links[:, 1]], links[:, 2])),
            order_sums=np.bincount(new[links[:, 1]], orders[links[:, 1]] * links[:, 2], len(numbers)),
            balance=balance,
        )
