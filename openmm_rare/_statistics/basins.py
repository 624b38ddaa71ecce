"""The basins of a free energy that is known on the nodes of a graph."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from openmm_rare._arrays import Array


@dataclass(frozen=True)
class Basins:
    """A partition of the nodes into basins."""

    labels: Array  # each node's basin, or -1 for a node that was left out
    minima: list[int]  # each basin's lowest node, the lowest first
    depths: list[float]  # from that node up to the lowest pass to a lower one. Infinite if there is none


def find_basins(energies: Array, neighbours: Sequence[Sequence[int]], least_depth: float) -> Basins:
    """Flood the nodes from the lowest up, and keep the minima that are at least `least_depth` deep.

    Nodes of infinite energy are left out. A shallower minimum joins the basin into which it overflows.
    """
    values = energies.tolist()
    flooded = [node for node in np.argsort(energies, kind="stable").tolist() if values[node] < np.inf]
    components: dict[int, int] = {}  # a forest, whose roots are the lowest nodes of what is connected so far
    basins: dict[int, int] = {}  # a forest, whose roots are the minima of the basins
    depths: dict[int, float] = {}
    for node in flooded:
        lower = sorted((other for other in neighbours[node] if other in components), key=values.__getitem__)
        components[node] = basins[node] = lower[0] if lower else node
        if not lower:
            depths[node] = np.inf
        for other in lower[1:]:
            if _root(components, other) == _root(components, node):
                continue
            deep, shallow = sorted((node, other), key=lambda side: values[_root(components, side)])
            minimum = _root(components, shallow)
            components[minimum], depths[minimum] = _root(components, deep), values[node] - values[minimum]
            if depths[minimum] < least_depth:
                basins[minimum] = _root(basins, deep)
                del depths[minimum]
    numbers = {minimum: number for number, minimum in enumerate(depths)}
    labels = np.full(len(values), -1)
    labels[flooded] = [numbers[_root(basins, node)] for node in flooded]
    return Basins(labels, list(depths), list(depths.values()))


def _root(parents: dict[int, int], node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]  # shortens the way for later calls
        node = parents[node]
    return node
