"""Which periodic image each molecule of a group is taken in.

A compact group takes its molecules in the images nearest to its first, at every frame. That fails for a group that
reaches over much of the box, such as a bilayer, a slab or a large multimer. Such a group is put together once, on the
starting structure, and keeps those images. Molecules never wrap in a run, so its variables are continuous.
"""

import math
from dataclasses import dataclass

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.molecules import lattice_part, molecule_centres, molecule_numbers
from openmm_rare._cv.neighbours import close_pairs
from openmm_rare._tags import stored

_CONTACT = 0.6  # nm, between atoms of molecules that touch
_OWN_CONTACT = 0.4  # nm, between a molecule and its image, within which no water fits
_FEW = 64  # molecules, up to which they are joined where they have the most contacts
_CONNECTED = 0.8  # of the molecules, which must touch. The others may be vapour
_THICKEST_LAYERS = 0.3  # of a box vector, together
_LIKELY, _SURE = 0.2, 0.01  # chances that molecules would lie in such thin layers by accident
_COMPACT = 1 / 3  # of each box vector, from the first molecule


@stored("topology.assembly")
@dataclass(frozen=True)
class Assembly:
    """A group as it is put together in one structure."""

    shifts: Array  # to add to each atom's position
    touching: bool = True  # whether its molecules are in contact
    finite: bool = True  # whether they are, and their contacts do not lead round the box
    extended: bool = False  # whether it holds together, and is too large to be gathered about its first molecule
    doubtful: bool = False  # whether its molecules are far apart, and in no clear layers


def assemble(atoms: Array, positions: Array, molecules: Array, box: Array | None) -> Assembly:
    """Put a group's molecules together. `positions` and `molecules` are of all atoms, with each molecule whole."""
    members, member_of = np.unique(molecules[atoms], return_inverse=True)
    if box is None or len(members) == 1:
        return Assembly(np.zeros((len(atoms), 3)))
    whole, inverse = np.flatnonzero(np.isin(molecules, members)), np.linalg.inv(box)
    points, owners = _thinned(positions[whole], np.searchsorted(members, molecules[whole]))
    pairs, images = close_pairs(points, points, _CONTACT, box)
    links = np.column_stack((owners[pairs], images))[owners[pairs[:, 0]] < owners[pairs[:, 1]]]
    clusters = molecule_numbers(len(members), links[:, :2])
    main = clusters == np.bincount(clusters).argmax()
    touching = bool(main.mean() >= _CONNECTED)

    links, cells, windings = links[main[links[:, 0]]], np.zeros((len(members), 3), int), 3
    if touching:
        cells = (_by_contacts if len(members) <= _FEW else _by_search)(links, main)
        misfits = np.unique(cells[links[:, 1]] - cells[links[:, 0]] - links[:, 2:], axis=0)
        windings = int(np.linalg.matrix_rank(misfits))  # the number of directions in which contacts lead round the box
    if windings < (2 if len(members) <= _FEW else 1):
        centres = molecule_centres(points, owners)[0] + cells @ box
        cells[~main] = -np.rint(lattice_part(centres[~main] - centres[main].mean(axis=0), box) @ inverse)
        cells -= np.rint(np.median(cells, axis=0)).astype(int)
    else:
        least_gaps, fractions = _CONTACT / 2 * np.linalg.norm(inverse, axis=0), points @ inverse
        cells = np.column_stack([_by_gap(fractions[:, axis], owners, least_gaps[axis]) for axis in range(3)])

    shifts = (cells @ box)[member_of]
    centres, numbers = molecule_centres(positions[atoms] + shifts, member_of)
    arms = centres - centres[numbers[0]]
    spread = bool(np.abs(arms @ inverse).max() > _COMPACT or lattice_part(arms, box).any())
    chance = 0.0 if touching else _chance_of_layers(centres @ inverse)
    return Assembly(
        shifts,
        touching,
        finite=windings == 0,
        extended=spread and chance < _LIKELY,
        doubtful=spread and chance > _SURE and len(members) > 2,
    )


def _chance_of_layers(fractions: Array) -> float:
    """Return a bound on the chance that random points lie in two layers as thin as these, along any box vector."""
    count = len(fractions)
    thickness = max(0.0, 1 - max(np.sort(_gaps(along)[1])[-2:].sum() for along in fractions.T))
    if count < 3 or thickness > _THICKEST_LAYERS:
        return 1.0
    return 3 * math.comb(count, 2) * (count - 1) * thickness ** (count - 2)


def _thinned(positions: Array, owners: Array) -> tuple[Array, Array]:
    """Return one atom of each molecule in each small cube, which is enough to find contacts."""
    cubes = np.column_stack((owners, np.floor(positions / (_CONTACT / 3)).astype(int)))
    kept = np.sort(np.unique(cubes, axis=0, return_index=True)[1])
    return positions[kept], owners[kept]


def _by_contacts(links: Array, cluster: Array) -> Array:
    """Return the cells of a cluster's molecules, by joining them one at a time where they have the most contacts.

    A row of `links` is a contact: two molecules, and the cell of the second as seen from the first.
    """
    distinct, contacts = np.unique(links, axis=0, return_counts=True)
    ranked = distinct[np.lexsort((distinct[:, 2:].any(axis=1), -contacts))]
    cells, placed = np.zeros((len(cluster), 3), int), np.arange(len(cluster)) == cluster.argmax()
    for _ in range(cluster.sum() - 1):
        first, second, *cell = ranked[np.argmax(placed[ranked[:, 0]] != placed[ranked[:, 1]])]
        if placed[first]:
            cells[second] = cells[first] + cell
        else:
            cells[first] = cells[second] - cell
        placed[[first, second]] = True
    return cells


def _by_search(links: Array, cluster: Array) -> Array:
    """Return the cells of a cluster's molecules, by following contacts outward from its first."""
    from scipy.sparse import coo_array, csgraph  # slow to import

    count = len(cluster)
    keys, firsts = np.unique(links[:, 0] * count + links[:, 1], return_index=True)
    graph = coo_array((np.ones(len(keys)), (keys // count, keys % count)), shape=(count, count)).tocsr()
    order, parents = csgraph.breadth_first_order(graph, cluster.argmax(), directed=False)
    children, parents = order[1:].astype(np.int64), parents[order[1:]].astype(np.int64)
    rows = firsts[np.searchsorted(keys, np.minimum(children, parents) * count + np.maximum(children, parents))]
    steps, cells = links[rows, 2:] * np.sign(children - parents)[:, None], np.zeros((count, 3), int)
    for child, parent, step in zip(children, parents, steps, strict=True):
        cells[child] = cells[parent] + step
    return cells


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
    """Return frames whose molecules lie in the images that a group's fixed shifts put together.

    Other programs wrap molecules into the box. A cluster may have turned, so it is put together anew in each frame. The
    molecules of a layer are taken near their starting places, after a drift of the whole is allowed for.
    """
    whole, frames = np.flatnonzero(np.isin(molecules, molecules[atoms])), frames.copy()
    first = assemble(whole, start, molecules, box)
    for frame in frames:
        if first.finite and (now := assemble(whole, frame, molecules, box)).finite:
            frame[whole] += now.shifts - first.shifts
            frame[whole] -= lattice_part((frame[whole] - start[whole]).mean(axis=0), box)
        else:
            moved, numbers = molecule_centres(frame[whole] - start[whole], molecules[whole])
            fractions = moved @ np.linalg.inv(box)
            drift = np.angle(np.exp(2j * np.pi * fractions).mean(axis=0)) / (2 * np.pi)
            frame[whole] -= (np.rint(fractions - drift) @ box)[numbers]
    return frames


def touching_own_image(positions: Array, molecules: Array, box: Array) -> tuple[int, int] | None:
    """Return two atoms at which the largest molecule touches its own image, or None if it does not."""
    atoms = np.flatnonzero(molecules == np.bincount(molecules).argmax())
    pairs, images = close_pairs(positions[atoms], positions[atoms], _OWN_CONTACT, box)
    across = atoms[pairs[images.any(axis=1)]]
    return (int(across[0].min()), int(across[0].max())) if len(across) else None
