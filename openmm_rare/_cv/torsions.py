"""The rotatable torsions of a molecule, for the search for routes and for Monte Carlo rotations."""

from collections import defaultdict

import numpy as np
from openmm import app

from openmm_rare._arrays import Array
from openmm_rare._cv.molecules import molecule_numbers

_RING = 8  # atoms. A bond in a ring up to this size does not rotate


def rotatable_torsions(topology: app.Topology) -> list[tuple[int, int, int, int]]:
    """Return four heavy atoms for each bond that lies in no small ring and has a heavy atom beyond both ends.

    Water, ions and methyl groups have none. Where there is a choice, the chain goes on through the atom with the most
    heavy neighbours, which gives a peptide its usual phi and psi.
    """
    neighbours: dict[int, set[int]] = defaultdict(set)
    for first, second in topology.bonds():
        if all(atom.element is not None and atom.element.atomic_number > 1 for atom in (first, second)):
            neighbours[first.index].add(second.index)
            neighbours[second.index].add(first.index)

    def beyond(atom: int, other: int) -> int:
        return max(neighbours[atom] - {other}, key=lambda end: (len(neighbours[end]), -end))

    inner = sorted(atom for atom, bonded in neighbours.items() if len(bonded) > 1)
    bonds = [(b, c) for b in inner for c in sorted(neighbours[b]) if b < c and len(neighbours[c]) > 1]
    return [(beyond(b, c), b, c, beyond(c, b)) for b, c in bonds if not _in_ring(b, c, neighbours)]


def _in_ring(first: int, second: int, neighbours: dict[int, set[int]]) -> bool:
    reached = neighbours[first] - {second}
    for _ in range(_RING - 2):
        reached |= {atom for known in reached for atom in neighbours[known]} - {first}
    return second in reached


def parts_that_turn(pairs: Array, heavy: Array) -> list[tuple[int, int, Array]]:
    """Return each bond outside rings that has two `heavy` atoms or more on either side, with the smaller side."""
    found = []
    pairs = np.unique(np.sort(pairs.reshape(-1, 2), axis=1), axis=0)
    for row, (first, second) in enumerate(pairs.tolist()):
        numbers = molecule_numbers(len(heavy), np.delete(pairs, row, axis=0))
        sides = [np.flatnonzero(numbers == numbers[atom]) for atom in (first, second)]
        if numbers[first] != numbers[second] and min(heavy[side].sum() for side in sides) >= 2:
            found.append((first, second, min(sides, key=len)))
    return found
