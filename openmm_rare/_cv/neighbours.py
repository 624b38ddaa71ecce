"""Finding the pairs of points that lie close together, in any periodic box."""

import itertools

import numpy as np

from openmm_rare._arrays import Array


def close_pairs(first: Array, second: Array, distance: float, box: Array | None) -> tuple[Array, Array]:
    """Return the pairs (i, j) for which an image of `second[j]` lies within `distance` of `first[i]`.

    Also return each pair's image, as the whole numbers of box vectors to add to `second[j]`.
    """
    from scipy.spatial import KDTree  # slow to import

    origins, cells = np.arange(len(second)), np.zeros((len(second), 3), int)
    first_cells = np.zeros((len(first), 3), int)
    if box is not None:
        inverse = np.linalg.inv(box)
        first_cells = np.floor(first @ inverse).astype(int)
        fractions, margins = second @ inverse, distance * np.linalg.norm(inverse, axis=0)
        home = -np.floor(fractions).astype(int)
        kept, moves = [], []
        for step in itertools.product((-1, 0, 1), repeat=3):
            near = np.flatnonzero((np.abs(fractions + home + step - 0.5) <= 0.5 + margins).all(axis=1))
            kept.append(near)
            moves.append(home[near] + step)
        origins, cells = np.concatenate(kept), np.concatenate(moves)
        first, second = first - first_cells @ box, second[origins] + cells @ box
    found = KDTree(first).sparse_distance_matrix(KDTree(second), distance, output_type="ndarray")
    return np.column_stack((found["i"], origins[found["j"]])), cells[found["j"]] + first_cells[found["i"]]
