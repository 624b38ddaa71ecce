"""Which periodic image each molecule of a group is taken in.

A compact group takes its molecules in the images nearest to its first, at every frame. That fails for a group that
reaches over much of the box, such as a bilayer, a slab or a large multimer. Such a group is put together once, on the
starting structure, and keeps those images. Molecules never wrap in a run, so its variables are continuous.
"""

from typing import NamedTuple

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.molecules import lattice_part, molecule_centres, molecule_numbers
from openmm_rare._cv.neighbours import close_pairs

_CONTACT = 0.6  # nm, between atoms of molecules that touch
_OWN_CONTACT = 0.4  # nm, between a molecule and its image, within which no water fits
_FEW = 64  # molecules. Up to here their contacts place them, and beyond it the empty layers of the box do
_CONNECTED = 0.8  # of the molecules, which must touch. The others may be vapour
_LAYERED = 0.7  # of a box vector, which the two widest empty layers must cover
_COMPACT = 1 / 3  # of each box vector, from the first molecule


class Assembly(NamedTuple):
    """A group as it is put together in one structure."""

    shifts: Array  # to add to each atom's position
    touching: bool  # whether its molecules are in contact
    extended: bool  # whether it holds together, and is too large to be gathered about its first molecule


def assemble(atoms: Array, positions: Array, molecules: Array, box: Array | None) -> Assembly:
    """Put a group's molecules together. `positions` and `molecules` are of all atoms, with each molecule whole."""
    members, member_of = np.unique(molecules[atoms], return_inverse=True)
    if box is None or len(members) == 1:
        return Assembly(np.zeros((len(atoms), 3)), touching=True, extended=False)
    whole = np.flatnonzero(np.isin(molecules, members))
    points, owners = _thinned(positions[whole], np.searchsorted(members, molecules[whole]))
    pairs, images = close_pairs(points, points, _CONTACT, box)
    links = np.column_stack((owners[pairs], images))[owners[pairs[:, 0]] < owners[pairs[:, 1]]]
    largest = np.bincount(molecule_numbers(len(members), links[:, :2])).max()
    touching = bool(largest >= _CONNECTED * len(members))
    fractions = points @ np.linalg.inv(box)
    if largest == len(members) <= _FEW:
        cells = _by_contacts(links, len(members))
    else:
        least_gaps = _CONTACT / 2 * np.linalg.norm(np.linalg.inv(box), axis=0)
        cells = np.column_stack([_by_gap(fractions[:, axis], owners, least_gaps[axis]) for axis in range(3)])
    layered = len(members) > 2 and max(np.sort(_gaps(along)[1])[-2:].sum() for along in fractions.T) > _LAYERED

    shifts = (cells @ box)[member_of]
    centres, numbers = molecule_centres(positions[atoms] + shifts, member_of)
    arms = centres - centres[numbers[0]]
    spread = len(members) > 2 and np.abs(arms @ np.linalg.inv(box)).max() > _COMPACT
    return Assembly(shifts, touching, bool((touching or layered) and (spread or lattice_part(arms, box).any())))


def _thinned(positions: Array, owners: Array) -> tuple[Array, Array]:
    """Return one atom of each molecule in each small cube, which is enough to find contacts."""
    cubes = np.column_stack((owners, np.floor(positions / (_CONTACT / 3)).astype(int)))
    kept = np.sort(np.unique(cubes, axis=0, return_index=True)[1])
    return positions[kept], owners[kept]


def _by_contacts(links: Array, count: int) -> Array:
    """Return each molecule's cell, by joining them one at a time where they have the most contacts.

    A row of `links` is a contact: two molecules, and the cell of the second as seen from the first.
    """
    distinct, contacts = np.unique(links, axis=0, return_counts=True)
    ranked = distinct[np.lexsort((distinct[:, 2:].any(axis=1), -contacts))]
    cells, placed = np.zeros((count, 3), int), np.arange(count) == 0
    for _ in range(count - 1):
        first, second, *cell = ranked[np.argmax(placed[ranked[:, 0]] != placed[ranked[:, 1]])]
        if placed[first]:
            cells[second] = cells[first] + cell
        else:
            cells[first] = cells[second] - cell
        placed[[first, second]] = True
    return cells - np.rint(np.median(cells, axis=0)).astype(int)


def _gaps(fractions: Array) -> tuple[Array, Array]:
    """Return where each empty stretch along a box vector begins, and its width."""
    wrapped = np.sort(fractions % 1)
    return wrapped, np.diff(wrapped, append=wrapped[0] + 1)


def _by_gap(fractions: Array, owners: Array, least_gap: float) -> Array:
    """Return each molecule's cell along one box vector, such that the widest empty layer lies outside the group.

    The structure's own layout stands if the layer that it leaves outside is at least half as wide, or if the group
    leaves no layer of `least_gap` empty.
    """
    starts, widths = _gaps(fractions)
    if widths.max() < least_gap or 1 - np.ptp(fractions) >= widths.max() / 2:
        return np.zeros(owners.max() + 1, int)
    middle = starts[widths.argmax()] + widths.max() / 2
    cells = -np.floor(np.bincount(owners, fractions) / np.bincount(owners) - middle).astype(int)
    return cells - int(np.rint(np.median(cells)))


def toward_start(frames: Array, start: Array, atoms: Array, molecules: Array, box: Array) -> Array:
    """Return frames in which the molecules of a group lie in the images that they have in the starting structure.

    Other programs wrap molecules into the box. A drift of the whole group is allowed for.
    """
    whole = np.flatnonzero(np.isin(molecules, molecules[atoms]))
    moved, numbers = molecule_centres(frames[:, whole] - start[whole], molecules[whole])
    fractions = moved @ np.linalg.inv(box)
    drift = np.angle(np.exp(2j * np.pi * fractions).mean(axis=1, keepdims=True)) / (2 * np.pi)
    frames = frames.copy()
    frames[:, whole] -= (np.rint(fractions - drift) @ box)[:, numbers]
    return frames


def touching_own_image(positions: Array, molecules: Array, box: Array) -> tuple[int, int] | None:
    """Return two atoms at which the largest molecule touches its own image, or None if it does not."""
    atoms = np.flatnonzero(molecules == np.bincount(molecules).argmax())
    pairs, images = close_pairs(positions[atoms], positions[atoms], _OWN_CONTACT, box)
    across = atoms[pairs[images.any(axis=1)]]
    return (int(across[0].min()), int(across[0].max())) if len(across) else None
