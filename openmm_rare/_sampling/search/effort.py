"""Which nodes of a grid get the next segments.

The likeliest unsampled nodes come first, in whatever direction they lie. So a route that is far behind early on is
followed as soon as those ahead of it have become as unlikely, and a dead end only for as long as it is likely.
"""

import math
from dataclasses import dataclass

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.cells import nearest_cells
from openmm_rare._cv.classifier import NO_STATE, REACTANT
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.search.chains import node_keys
from openmm_rare._sampling.search.grid import GridModel

MISSED = 0.1  # of the rate: what may flow into all unsampled nodes together, of which very little would react
REACTANT_DEPTH = 16.0  # kT, to which a grid that is confined to the reactant is searched
_WINDOW = math.exp(-3)  # of the largest influx, down to which nodes are sampled in one round
_FEWEST_EXITS = 6


@dataclass(frozen=True)
class Budget:
    """The limits on the search's effort, and the errors that it aims for."""

    chains: int  # in a node
    segments: int  # of a chain in a round
    most_at_wall: int  # segments of a node, after which a neighbour that none has entered is taken to be closed
    most_samples: int
    most_nodes: int
    errors: tuple[float, float]  # of the model's rate, to aim for: with one route, and with several
    looser: float  # times, that they may be with one axis, along which there is no route to choose
    odds_error: float  # of the logarithm of a sub-basin's odds

    @classmethod
    def of(cls, problem: Problem) -> "Budget":
        if problem.physics.atoms == 1:
            return cls(
                chains=4,
                segments=16,
                most_at_wall=512,
                most_samples=8192,
                most_nodes=6000,
                errors=(0.3, 0.2),
                looser=1.0,
                odds_error=0.3,
            )
        return cls(
            chains=2,
            segments=12,
            most_at_wall=192,
            most_samples=384,
            most_nodes=1500 if problem.small else 600,
            errors=(1.0, 0.75),
            looser=2.0,
            odds_error=0.5,
        )


def wanted_segments(model: GridModel, budget: Budget, error: float) -> Array:
    """Return how many more segments each node of the grid should get. When all are 0, the grid is finished."""
    markov, samples, influx = model.markov, model.samples, model.influx()
    # No success is a bound and not a zero: one more segment might have entered a neighbour that is still unseen.
    unseen = np.where(_beside_unseen(model) & (samples < budget.most_at_wall), markov.density / samples, 0)
    fluxes = np.sort(np.concatenate((influx, unseen)))
    allowed = math.exp(-REACTANT_DEPTH) if model.grid.confined else MISSED * markov.rate
    least = fluxes[min(int(np.searchsorted(np.cumsum(fluxes), allowed, side="right")), len(fluxes) - 1)]
    least = max(least, _WINDOW * influx.max()) if fluxes.sum() > allowed else math.inf

    wanted = np.where(influx >= least, budget.chains * budget.segments, 0.0)
    exits = samples * (1 - markov.transitions.diagonal())
    more = np.where((unseen >= least) | ((exits < _FEWEST_EXITS) & (samples < budget.most_at_wall)), samples, 0)
    if markov.rate:
        (first, *others) = model.grid.axes
        error *= 1.0 if others or first.period else budget.looser
        more = np.maximum(more, _for_precision(model, markov.rate_sensitivities(), budget, error))
    wanted[model.nodes] = more
    return wanted


def missed_flux(model: GridModel) -> float:
    """Return the flux into all unsampled nodes, over the rate."""
    return float(model.influx().sum() / model.markov.rate) if model.markov.rate else math.inf


def segments_for_weights(model: GridModel, budget: Budget, sub_basins: list[Array]) -> Array:
    """Return how many more segments each node of the grid should get, to weigh sub-basins that are given as masks."""
    wanted = np.zeros(len(model.grid.keys))
    for region in sub_basins[1:]:
        more = _for_precision(model, model.markov.odds_sensitivities(region), budget, budget.odds_error)
        wanted[model.nodes] = np.maximum(wanted[model.nodes], more)
    return wanted


def _for_precision(model: GridModel, spread: Array, budget: Budget, error: float) -> Array:
    """Return the further segments that bring an estimate's error down to `error`, at most doubling any node's.

    They go by the square root of a node's sensitivity, `spread`. In proportion to it they would give the least error,
    but leave nothing for a route that has been underestimated.
    """
    if np.sum(spread**2 / model.samples) <= (1.15 * error) ** 2:
        return np.zeros(len(spread))
    best = np.minimum(np.sqrt(spread) * np.sum(spread**1.5) / error**2, budget.most_samples)
    return np.where(best > 1.2 * model.samples, np.minimum(best - model.samples, model.samples), 0)


def _beside_unseen(model: GridModel) -> Array:
    """Return whether each node shares a face with a cell in which no segment has ended."""
    axes, found = model.grid.axes, np.zeros(len(model.nodes), dtype=bool)
    for step in np.concatenate((np.eye(len(axes)), -np.eye(len(axes)))):
        cells = nearest_cells(axes, model.cells + step)
        keys = [node_keys(cells, np.full(len(cells), state)) for state in (NO_STATE, REACTANT)]
        found |= ~np.isin(keys, model.grid.keys).any(axis=0)
    return found & (model.markov.to_product + model.markov.to_other == 0)
