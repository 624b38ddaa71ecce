"""Infinite swapping: Roet, Zhang and van Erp, J. Phys. Chem. A 126, 8878 (2022).

After endless swaps, a way to seat the paths in the ensembles has a chance in proportion to the product of their
weights. The sums over seatings are permanents. Seating the ensembles from the top down, they need one term for each set
of paths that is still free, and these sets are few, because few paths reach far beyond their own ensemble.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_MOST_SETS = 256  # in one step. Beyond that, many single swaps stand in for the sum
_SWEEPS = 8

Weights = Sequence[
    Sequence[float]
]  # of each ensemble's path, in the ensembles from the lowest to the last that holds it


class Assignment(NamedTuple):
    paths: list[int]  # for each ensemble
    shares: list[tuple[int, int, float]]  # a path, an ensemble, and the chance of finding it there


def swap_infinitely(weights: Weights, random: np.random.Generator) -> Assignment:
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
        elif not _seat_exactly(weights, range(bottom, top), assignment, random):
            for _ in range(_SWEEPS * (top - bottom)):
                _sweep(weights, range(bottom, top), assignment.paths, random)
            assignment.shares.extend((assignment.paths[number], number, 1.0) for number in range(bottom, top))
        top = bottom
    return assignment


def swap_neighbours(weights: Weights, random: np.random.Generator) -> Assignment:
    """One attempt for each pair, bottom up."""
    paths = list(range(len(weights)))
    _sweep(weights, range(len(weights)), paths, random)
    return Assignment(paths, [(path, number, 1.0) for number, path in enumerate(paths)])


def _sweep(weights: Weights, block: range, paths: list[int], random: np.random.Generator) -> None:
    # A swap is skipped now and then. Without that, swaps that always succeed would go round in a fixed order.
    for low, u_accept in zip(block[:-1], (1.25 * random.random(len(block) - 1)).tolist(), strict=True):
        lower, upper = weights[paths[low]], weights[paths[low + 1]]
        if len(lower) > low + 1 and u_accept < min(1.0, lower[low + 1] * upper[low] / (lower[low] * upper[low + 1])):
            paths[low], paths[low + 1] = paths[low + 1], paths[low]


def _seat_exactly(weights: Weights, block: range, assignment: Assignment, random: np.random.Generator) -> bool:
    """Sets are bit masks. Each step maps the sets that can fill the ensembles above to their permanents."""
    steps: list[dict[int, float]] = [{0: 1.0}]
    fitting = []
    for number in reversed(block):
        fitting.append([(1 << path, path, weights[path][number]) for path in block if len(weights[path]) > number])
        grown: dict[int, float] = defaultdict(float)
        for seated, permanent in steps[-1].items():
            for bit, _, weight in fitting[-1]:
                if not seated & bit:
                    grown[seated | bit] += permanent * weight
        if len(grown) > _MOST_SETS:
            return False
        steps.append(grown)

    (drawn,) = steps[-1]
    chances = {drawn: 1.0}
    for number, u_accept in zip(block, random.random(len(block)).tolist(), strict=True):  # and back, from the bottom up
        whole, above, options = steps.pop(), steps[-1], fitting.pop()
        earlier: dict[int, float] = defaultdict(float)
        shares: dict[int, float] = defaultdict(float)
        for seated, chance in chances.items():
            for bit, path, weight in options:
                if seated & bit and (part := above.get(seated ^ bit, 0.0) * weight / whole[seated]):
                    earlier[seated ^ bit] += chance * part
                    shares[path] += chance * part
                    if seated == drawn and u_accept >= 0:
                        assignment.paths[number], u_accept = path, u_accept - part
        assignment.shares.extend((path, number, share) for path, share in shares.items())
        chances, drawn = earlier, drawn ^ 1 << assignment.paths[number]
    return True
