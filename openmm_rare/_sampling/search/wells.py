"""The wells of a finished grid: sub-basins of the reactant, the bias between them, and traps outside the states."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from openmm_rare._arrays import Array
from openmm_rare._cv.cells import mean_coordinates, separations, variable_values
from openmm_rare._sampling.search.grid import GridModel, cell_tree
from openmm_rare._sampling.search.landscape import RidgeBias, Well
from openmm_rare._statistics.basins import find_basins

_LEAST_DEPTH = 2.0  # kT
_TRAP_DEPTH = 4.0
_SOLVENT_ERROR = 3.0  # kT, that a model may add to a depth where a solvent lags behind the chains
_NEGLIGIBLE = 0.02  # of the population, and of the rate
_POSSIBLE_DEPTH, _POSSIBLE_SHARE = 1.0, 1e-3  # of a well that might matter, given the noise of a first estimate
_STRIDE = 0.7  # cells that a segment of the search typically moves
_LONGEST_STRIDE = 3.0
_DIFFUSION_TIMES = 2.0  # that a chain lasts. Many of its segments are rejected, and with fewer it seldom arrives


class Wells(NamedTuple):
    sub_basins: list[Well]  # those that matter, the deepest first
    minima: list[int]  # the lowest node of each
    traps: list[Well]


def find_wells(model: GridModel, solvated: bool = False) -> Wells:
    """Return the sub-basins of the reactant, and the wells outside the states in which paths linger."""
    markov, axes, energies = model.markov, model.grid.axes, -np.log(model.cell_density)
    basins = find_basins(energies, model.neighbours, _LEAST_DEPTH)
    reacting = markov.density * markov.next_committor / (markov.rate or math.inf)
    through = markov.density * markov.committor / (markov.rate or math.inf)  # lags that a transition spends in a node
    found = Wells([], [], [])
    for number, (minimum, depth) in enumerate(zip(basins.minima, basins.depths, strict=True)):
        own, nearness = basins.labels == number, np.exp(-2 * np.abs(energies - energies[minimum]))
        place = tuple(variable_values(axes, mean_coordinates(axes, model.cells, own * nearness)).tolist())
        well = Well(place, depth, float(markov.density[own].sum()), float(reacting[own & markov.in_reactant].sum()))
        if markov.density[own & markov.in_reactant].sum() > _NEGLIGIBLE * well.population:
            if max(well.population, well.share) >= _NEGLIGIBLE:
                found.sub_basins.append(well)
                found.minima.append(minimum)
        elif depth >= _TRAP_DEPTH + solvated * _SOLVENT_ERROR:
            matters = well.population >= _NEGLIGIBLE or through[own].sum() > math.exp(_TRAP_DEPTH)
            if matters and _is_walled_in(model, minimum):
                found.traps.append(well)
    return found


def possible_sub_basins(model: GridModel) -> list[Array]:
    """Return a mask of the nodes for each well in the reactant that may prove to be a sub-basin, the deepest first."""
    markov = model.markov
    basins = find_basins(-np.log(model.cell_density), model.neighbours, _POSSIBLE_DEPTH)
    shares = np.maximum(markov.density, markov.density * markov.next_committor / (markov.rate or math.inf))
    regions = [basins.labels == number for number in range(len(basins.minima))]
    return [own for own in regions if shares[own & markov.in_reactant].sum() >= _POSSIBLE_SHARE]


def _is_walled_in(model: GridModel, node: int) -> bool:
    """Return whether barriers part a node from all states. Paths also pile up on a gentle slope to a product."""
    markov = model.markov
    energies = np.log(np.maximum(markov.return_chance, 1e-300) / markov.density)
    at_state = markov.in_reactant | (markov.to_product + markov.to_other > 0)
    basins = find_basins(np.where(at_state, energies.min() - 1, energies), model.neighbours, _TRAP_DEPTH - 1)
    return not at_state[basins.minima[basins.labels[node]]]


def ridge_bias(model: GridModel, minima: list[int], inertial: bool) -> RidgeBias:
    """Build the bias under which all places on the easiest ways between the minima are equally likely."""
    axes, cells = model.grid.axes, model.cells
    ways = _easiest_ways(model, minima)
    points = list(dict.fromkeys([*minima, *(node for way in ways for node in way[2:-2:2])]))
    points = [points[first] for first in np.sort(np.unique(cells[points], axis=0, return_index=True)[1])]
    nearest = cell_tree(axes, cells[points]).query(cells)[1]
    log_weights = -np.log(np.bincount(nearest, model.markov.density, len(points)))
    basins = cell_tree(axes, cells[minima]).query(cells[points])[1]

    # A segment should change the bias by about 1, and the chain be long enough to diffuse along the longest way.
    length = max(np.linalg.norm(separations(axes, cells[way[:-1]], cells[way[1:]]), axis=1).sum() for way in ways)
    bias_change = max(np.abs(np.diff(log_weights[nearest[way]])).sum() for way in ways)
    stride = float(np.clip(length / max(bias_change, 1.0), _STRIDE, _LONGEST_STRIDE))
    lag = round(model.grid.lag * (stride / _STRIDE) ** (1.4 if inertial else 2))
    segments = max(8, math.ceil(_DIFFUSION_TIMES * (length / stride) ** 2))
    return RidgeBias(cells[points], log_weights, basins, lag, segments)


def _easiest_ways(model: GridModel, minima: list[int]) -> list[Array]:
    """Return, for each minimum but the first, the nodes that join it to the first with the least resistance."""
    sources = np.repeat(np.arange(len(model.nodes)), list(map(len, model.neighbours)))
    targets = np.concatenate(model.neighbours).astype(np.intp)
    lengths = np.linalg.norm(separations(model.grid.axes, model.cells[sources], model.cells[targets]), axis=1)
    resistances = (lengths + 0.01) / np.sqrt(model.cell_density[sources]) / np.sqrt(model.cell_density[targets])
    graph = sparse.csr_array((resistances, (sources, targets)), shape=(len(model.nodes),) * 2)
    _, previous = dijkstra(graph, indices=minima[0], return_predecessors=True)
    ways = []
    for minimum in minima[1:]:
        way = [minimum]
        while way[-1] != minima[0]:
            way.append(int(previous[way[-1]]) if previous[way[-1]] >= 0 else minima[0])
        ways.append(np.array(way))
    return ways
