"""The committor and the free energy of a finished grid, as tables over all cells."""

import numpy as np
from scipy.ndimage import gaussian_filter

from openmm_rare._arrays import Array
from openmm_rare._cv.cells import Axis, CellTable
from openmm_rare._sampling.search.grid import GridModel, cell_tree

_MARGIN = 2  # cells around those that were sampled
_SMOOTHING = 0.6  # cells


def committor_table(model: GridModel) -> CellTable:
    """Tabulate ln(q / (1 - q)). On it, every route is present at each level in proportion to its share of the rate.

    A cell that was not sampled takes the value of the nearest one that was, so the table has no false maxima.
    """
    markov = model.markov
    known = np.flatnonzero(~markov.in_reactant | (markov.next_committor > 0))
    known = known[np.argsort(markov.in_reactant[known], kind="stable")]  # in a cell that has both, the outside counts
    known = known[np.unique(model.cells[known], axis=0, return_index=True)[1]]
    forward = markov.next_committor[known]
    backward = (markov.transitions @ (1 - markov.committor) + markov.to_other)[known]
    logits = np.log(np.maximum(forward, 1e-6 * markov.rate) / np.maximum(backward, 1e-9))
    cells = _all_cells(model)
    values = logits[cell_tree(model.grid.axes, model.cells[known]).query(cells)[1]]
    modes = ["wrap" if axis.period else "nearest" for axis in model.grid.axes]
    return _as_table(model, cells, gaussian_filter(values, _SMOOTHING, mode=modes))


def free_energy_table(model: GridModel) -> CellTable:
    """Tabulate the free energy of the overall state A, in kT above its minimum."""
    cells = _all_cells(model)
    distances, nearest = cell_tree(model.grid.axes, model.cells).query(cells)
    energies = np.log(model.cell_density.max() / model.cell_density)
    return _as_table(model, cells, np.where(distances == 0, energies[nearest], np.nan))


def _all_cells(model: GridModel) -> Array:
    """Return the indices of the cells in a box around the sampled ones, of shape (..., axes)."""
    ranges = [
        np.arange(axis.period) if axis.period else np.arange(own.min() - _MARGIN, own.max() + _MARGIN + 1)
        for axis, own in zip(model.grid.axes, model.cells.T, strict=True)
    ]
    return np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1)


def _within_a_turn(axis: Axis) -> str:
    """Return an expression for the axis. Corrections can take a dihedral beyond pi, where a table ends."""
    return f"{axis.formula} - 2*pi*floor(({axis.formula})/(2*pi) + 0.5)" if axis.corrections else axis.name


def _as_table(model: GridModel, cells: Array, values: Array) -> CellTable:
    axes = model.grid.axes
    firsts = [-1 if axis.period else int(cells[..., number].min()) for number, axis in enumerate(axes)]
    plain = [
        Axis(_within_a_turn(axis), axis.origin + first * axis.width, axis.width)
        for axis, first in zip(axes, firsts, strict=True)
    ]
    return CellTable(tuple(plain), np.pad(values, [(int(axis.period > 0),) * 2 for axis in axes], mode="wrap"))
