"""Infinite swapping: Roet, Zhang and van Erp, J. Phys. Chem. A 126, 8878 (2022).

After endless swaps, an assignment of the paths to the ensembles has a chance in proportion to the product of their
weights. The sums over assignments are permanents. If the ensembles are filled from the top down, they need one term for
each set of paths that is still free, and these sets are few, because few paths reach far beyond their own ensemble.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_MOST_SETS = 256  # in one step. Beyond that, many single swaps stand in for the sum
_SWEEPS = 8

# For each ensemble's path, its weights in the ensembles from the lowest to the last that holds it
Weights = Sequence[Sequence[float]]


class Assignment(NamedTuple):
    """Which path each ensemble gets. A path has the number of the ensemble that it was in before."""

    paths: list[int]  # for each ensemble
    shares: list[tuple[int, int, float]]  # a path, an ensemble, and the chance of finding it there


def swap_infinitely(weights: Weights, random: np.random.Generator) -> Assignment:
    """Draw an assignment as after endless swaps, and give each path's chance of being in each ensemble."""
    assignment = Assignment(list(range(len(weights))), [])
    top = len(weights)
    reach = 0  # how many ensembles the paths below `top` can get to
    bottoms = []
    for number, own in enumerate(weights):
        if reach <= number:
            bottoms.append(number)
        reach = max(reach, len(own))
    for bottom in reversed(bottoms):  # no path from below fits in here, so these ensembles swap among themselves
        if top - bottom == 1:
            assignment.shares.append((bottom, bottom, 1.0))
        elif not _assign_exactly(weights, range(bottom, top), assignment, random):
            for _ in range(_SWEEPS * (top - bottom)):
                _sweep(weights, range(bottom, top), assignment.paths, random)
            assignment.shares.extend((assignment.paths[number], number, 1.0) for number in range(bottom, top))
        top = bottom
    return assignment


def swap_neighbours(weights: Weights, random: np.random.Generator) -> Assignment:
    """Try one swap for each pair of neighbouring ensembles, from the bottom up."""
    paths = list(range(len(weights)))
    _sweep(weights, range(len(weights)), paths, random)
    return Assignment(paths, [(path, number, 1.0) for number, path in enumerate(paths)])


def _sweep(weights: Weights, block: range, paths: list[int], random: np.random.Generator) -> None:
    # A swap is skipped now and then. Without that, swaps that always succeed would go round in a fixed order.
    for low, u_accept in zip(block[:-1], (1.25 * random.random(len(block) - 1)).tolist(), strict=True):
        lower, upper = weights[paths[low]], weights[paths[low + 1]]
        if len(lower) > low + 1 and u_accept < min(1.0, lower[low + 1] * upper[low] / (lower[low] * upper[low + 1])):
            paths[low], paths[low + 1] = paths[low + 1], paths[low]


def _assign_exactly(weights: Weights, block: range, assignment: Assignment, random: np.random.Generator) -> bool:
    """Draw one block's part of the assignment from the permanents. Return False if that would take too many sets.

    Sets of paths are bit masks. Each step maps the sets that can fill the ensembles above to their permanents.
    """
    steps: list[dict[int, float]] = [{0: 1.0}]
    fitting = []
    for number in reversed(block):
        fitting.append([(1 << path, path, weights[path][number]) for path in block if len(weights[path]) > number])
        grown: dict[int, float] = defaultdict(float)
        for assigned, permanent in steps[-1].items():
            for bit, _, weight in fitting[-1]:
                if not assigned & bit:
                    grown[assigned | bit] += permanent * weight
        if len(grown) > _MOST_SETS:
            return False
        steps.append(grown)

    (drawn,) = steps[-1]
    chances = {drawn: 1.0}
    for number, u_choice in zip(block, random.random(len(block)).tolist(), strict=True):  # and back, from the bottom up
        whole, above, options = steps.pop(), steps[-1], fitting.pop()
        earlier: dict[int, float] = defaultdict(float)
        shares: dict[int, float] = defaultdict(float)
        for assigned, chance in chances.items():
            for bit, path, weight in options:
                if assigned & bit and (part := above.get(assigned ^ bit, 0.0) * weight / whole[assigned]):
                    earlier[assigned ^ bit] += chance * part
                    shares[path] += chance * part
                    if assigned == drawn and u_choice >= 0:
                        assignment.paths[number] = path
                        u_choice -= part
        assignment.shares.extend((path, number, share) for path, share in shares.items())
        chances, drawn = earlier, drawn ^ (1 << assignment.paths[number])
    return True
