"""The routes of a finished grid, and whether the user's order parameter leads along them."""

import numpy as np
from scipy import sparse

from openmm_rare._arrays import Array
from openmm_rare._cv.cells import mean_coordinates, variable_values
from openmm_rare._sampling.search.grid import GridModel, cell_tree
from openmm_rare._sampling.search.landscape import OrderFault, Route
from openmm_rare._statistics.basins import find_basins
from openmm_rare._statistics.markov import MarkovModel, Matrix
from openmm_rare._systems.physics import Physics

_RIDGE = 2.0  # kT, that parts two routes
_LEAST_SHARE = 0.002  # of a route that is listed
_RESAMPLINGS = 12
_LEVELS = 24  # of the order parameter, at which it is judged
_LAST_STAGE = 0.15  # the mean committor beyond which no more interfaces are needed
_MATTERS = 0.1  # of the rate
_SCARCE = 1.5  # times fewer than its share of the rate, a route's paths make the error depend on swaps, which are slow
_POOR = 0.05  # the share of the paths at a level that carries half of the rate, below which the order is poor


def route_labels(model: GridModel) -> tuple[Array, Array]:
    """Return the reactive flux with which each node feeds committor 1/2, and each node's route, the largest first."""
    markov = model.markov
    flux = _through_half(markov)
    fed = (flux > 0) @ (markov.reactive_flux > 0) & (markov.committor >= 0.5)
    surface = (flux > 0) | fed | (np.abs(markov.committor - 0.5) < 0.25)
    equilibrium = markov.density / np.maximum(markov.return_chance, 0.1)
    basins = find_basins(np.where(surface, -np.log(equilibrium), np.inf), model.neighbours, _RIDGE)
    shares = np.bincount(basins.labels[surface], flux[surface]) / flux.sum()
    kept = [basin for basin in np.argsort(-shares, kind="stable") if shares[basin] >= min(_LEAST_SHARE, shares.max())]
    listed = np.flatnonzero(np.isin(basins.labels, kept))
    nearest = listed[cell_tree(model.grid.axes, model.cells[listed]).query(model.cells)[1]]
    ranks = np.zeros(len(shares), dtype=np.int64)
    ranks[kept] = range(len(kept))
    return flux, ranks[basins.labels[nearest]]


def find_routes(model: GridModel, physics: Physics, random: np.random.Generator) -> tuple[Route, ...]:
    """Return the routes, the largest first. The errors of their shares come from resampling the counts."""
    flux, labels = route_labels(model)
    shares, axes = np.bincount(labels, flux) / flux.sum(), model.grid.axes
    draws = [shares]
    for _ in range(_RESAMPLINGS if len(shares) > 1 else 0):
        counts = model.grid.counts()
        counts.data = random.gamma(counts.data)
        drawn = _through_half(model.grid.model(physics, counts).markov)
        draws.append(np.bincount(labels, drawn) / drawn.sum())
    routes = []
    for number, (share, error) in enumerate(zip(shares.tolist(), np.std(draws, axis=0).tolist(), strict=True)):
        own = np.where(labels == number, flux, 0)
        before, after = (_mean_path(model, own, links) for links in _both_ways(model.markov))
        line = variable_values(axes, np.array([*before[:0:-1], *after]))
        crossing = variable_values(axes, np.mean(after[:2], axis=0))
        routes.append(Route(share, error, tuple(crossing.tolist()), model.cells[own > 1e-3 * own.max()], line))
    return tuple(routes)


def _through_half(markov: MarkovModel) -> Array:
    """Return the reactive flux from each node below committor 1/2 to those beyond it, and to the products."""
    beyond = markov.committor >= 0.5
    return np.where(beyond, 0, markov.reactive_flux @ beyond + markov.density * markov.to_product)


def _both_ways(markov: MarkovModel) -> list[Matrix]:
    """Return the chances of the next node along the reactive flux: backward in time, and forward."""
    flux = markov.reactive_flux
    totals = (flux.sum(axis=0), flux.sum(axis=1) + markov.density * markov.to_product)
    pairs = zip(totals, (flux.T, flux), strict=True)
    return [sparse.diags_array(1 / np.maximum(total, 1e-300)) @ links for total, links in pairs]


def _mean_path(model: GridModel, weights: Array, links: Matrix) -> list[Array]:
    """Follow a distribution over the nodes until half of it has arrived in a state, and return its means."""
    means: list[Array] = []
    total = weights.sum()
    while weights.sum() > total / 2 and len(means) < len(weights):
        means.append(mean_coordinates(model.grid.axes, model.cells, weights))
        weights = weights @ links
    return means


def order_fault(model: GridModel) -> OrderFault | None:
    """Return the level at which the user's order parameter does worst, or None if it is adequate at all of them.

    At each level, the paths that first cross it are split into the groups that ridges part. Interface sampling sees a
    group in proportion to its paths, and needs it in proportion to its share of the rate.
    """
    markov, orders, outside = model.markov, model.orders, ~model.markov.in_reactant
    visited = outside & (markov.density * markov.committor > 1e-3 * (markov.density * markov.committor).max())
    if not visited.any() or _follows_the_only_axis(model, outside):
        return None
    faults = []
    for level in np.linspace(orders[visited].min(), orders[visited].max(), _LEVELS).tolist():
        region = outside & (orders >= level)
        entries, early = markov.first_entries(region)
        total, reactive = entries.sum() + early, entries * markov.committor
        if markov.rate < _LAST_STAGE * total:
            labels = find_basins(np.where(region, -np.log(markov.density), np.inf), model.neighbours, _RIDGE).labels
            groups = [(labels == label, True) for label in range(labels.max() + 1)]
            likeliest = np.argsort(-markov.committor, kind="stable")
            half = likeliest[: 1 + np.searchsorted(np.cumsum(reactive[likeliest]), reactive.sum() / 2)]
            groups.append((np.isin(np.arange(len(orders)), half), False))
            for group, separate in groups:
                share, presence = reactive[group].sum() / markov.rate, entries[group].sum() / total
                if share >= _MATTERS and presence < (share / _SCARCE if separate else _POOR):
                    faults.append(OrderFault(level, _place(model, reactive * group), share, presence, separate))
            if early >= _MATTERS * markov.rate and early / total < early / markov.rate / _SCARCE:
                place = _place(model, markov.density * markov.to_product)
                faults.append(OrderFault(level, place, early / markov.rate, early / total, separate=True))
    return max(faults, key=lambda fault: (fault.separate, fault.share**2 / fault.presence), default=None)


def _follows_the_only_axis(model: GridModel, outside: Array) -> bool:
    """Return whether the grid is a line, along which the order parameter only rises or falls. No other is better."""
    first, *others = model.grid.axes
    rises = np.diff(model.orders[outside][np.argsort(model.cells[outside, 0], kind="stable")])
    return not (others or first.period) and bool((rises > 0).all() or (rises < 0).all())


def _place(model: GridModel, weights: Array) -> tuple[float, ...]:
    axes = model.grid.axes
    return tuple(variable_values(axes, mean_coordinates(axes, model.cells, weights)).tolist())


def explained_variance(model: GridModel, values: Array) -> float:
    """Return the share of the committor's variance that a variable explains, on the barrier.

    Nodes count by the time that transition paths spend in them, times 4 q (1 - q), which stresses the shots whose
    outcome is open. `values` are the variable's cells, as whole numbers.
    """
    committor = model.markov.committor
    weights = model.markov.density * committor**2 * (1 - np.minimum(committor, 1))
    if not weights.any():
        return 0.0
    deviations = committor - np.average(committor, weights=weights)
    _, groups = np.unique(values, return_inverse=True)
    sums, totals = np.bincount(groups, weights * deviations), np.bincount(groups, weights)
    return float(np.sum(sums[totals > 0] ** 2 / totals[totals > 0]) / max(weights @ deviations**2, 1e-300))
