"""A Markov model from counted transitions, and its transition path theory.

Each node was sampled on its own, so only the shares within a row of counts carry information. The committor and the
reactive flux are those of Metzner, Schütte and Vanden-Eijnden, Multiscale Model. Simul. 7, 1192 (2009).

Probabilities span twenty decades and more. So every linear system is a graph Laplacian whose diagonal is summed from
the other entries, and is factorized without pivoting. That keeps the relative accuracy of the smallest values.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import expit

from openmm_rare._arrays import Array

Matrix = Any  # a sparse array of SciPy, which ships no types

_LINK = 1e-4  # counts that are added against every counted transition, so that no node is a dead end
_NEWTON_STEPS = 40
_NEWTON_TOLERANCE = 0.02
_LONGEST_STEP = 2.0


def with_detailed_balance(counts: Matrix, guess: Array) -> tuple[Matrix, Array]:
    """Return the counts that the likeliest reversible model expects, and its v_i = ln(n_i / p_i), given a guess of v.

    Of the transitions between i and j, in either direction, a share 1 / (1 + exp(v_j - v_i)) is expected to start at
    i. Newton's method finds the v for which each row keeps its sum n_i. The graph must be connected.
    """
    diagonal = sparse.diags_array(counts.diagonal())
    moves = counts - diagonal
    moves = moves + _LINK * ((moves + moves.T) > 0)
    both = sparse.coo_array(moves + moves.T)
    rows, columns = both.row, both.col
    wanted = moves.sum(axis=1)
    v = guess.copy()
    for _ in range(_NEWTON_STEPS if len(v) > 1 else 0):
        shares = expit(v[rows] - v[columns])
        excess = np.bincount(rows, both.data * shares, len(v)) - wanted
        curvature = sparse.csr_array((both.data * np.maximum(shares * (1 - shares), 1e-6), (rows, columns)), both.shape)
        step = _factorized(curvature, np.arange(1, len(v))).solve(excess[1:])
        step = np.concatenate(([0.0], step))
        largest = np.abs(step[rows] - step[columns]).max()
        v -= step * min(1.0, _LONGEST_STEP / max(largest, 1e-300))
        if largest < _NEWTON_TOLERANCE:
            break
    return sparse.csr_array((both.data * expit(v[rows] - v[columns]), (rows, columns)), both.shape) + diagonal, v


@dataclass(frozen=True, eq=False)
class MarkovModel:
    """Transition probabilities for one lag time, between nodes of which some make up the reactant.

    What a row lacks of 1 is absorbed by a state other than the reactant.
    """

    transitions: Matrix
    to_product: Array  # the chance of entering a product in one lag
    to_other: Array  # likewise, any other state that absorbs
    in_reactant: Array
    reference: int  # a node of the reactant, which is held fixed to make the linear systems solvable

    @classmethod
    def of(
        cls, counts: Matrix, to_product: Array, to_other: Array, in_reactant: Array, reference: int
    ) -> "MarkovModel":
        """Normalize the counts of transitions between the nodes, and out of them."""
        counts = counts + _LINK**2 * (counts.T > 0)
        totals = counts.sum(axis=1) + to_product + to_other
        totals = np.where(totals > 0, totals, 1.0)
        transitions = sparse.csr_array(sparse.diags_array(1 / totals) @ counts)
        return cls(transitions, to_product / totals, to_other / totals, in_reactant, reference)

    @cached_property
    def _hitting_chances(self) -> Array:
        """The chances that the reactant, a product or another state comes first, as three columns."""
        free = np.flatnonzero(~self.in_reactant)
        chances = np.zeros((len(self.in_reactant), 3))
        chances[self.in_reactant, 0] = 1
        if len(free):
            entering = np.column_stack((self.transitions @ chances[:, 0], self.to_product, self.to_other))
            chances[free] = _factorized(self.transitions, free, self.to_product + self.to_other).solve(entering[free])
        return np.maximum(chances, 0)

    @property
    def committor(self) -> Array:
        """The chance of reaching a product before any other state. It is 0 in the reactant."""
        return self._hitting_chances[:, 1]

    @property
    def return_chance(self) -> Array:
        """The chance of reaching the reactant before any other state."""
        return self._hitting_chances[:, 0]

    @cached_property
    def next_committor(self) -> Array:
        """The mean committor one lag later. It differs from the committor only in the reactant."""
        return self.transitions @ self.committor + self.to_product

    @cached_property
    def _without_reference(self) -> tuple[Array, Any]:
        """The nodes other than `reference`, and their factorized Laplacian.

        A trajectory that leaves the reactant for good is put back on the node that it left. In equilibrium, that is
        how trajectories come back.
        """
        absorbed = self.to_product + self.to_other
        leaving = self.transitions @ self._hitting_chances[:, 1:].sum(axis=1) + absorbed
        others = np.delete(np.arange(len(absorbed)), self.reference)
        return others, _factorized(self.transitions, others, absorbed - np.where(self.in_reactant, leaving, 0))

    @cached_property
    def density(self) -> Array:
        """The stationary probability of each node, given that the reactant was the last state visited."""
        density = np.ones(len(self.in_reactant))
        if len(density) > 1:
            others, laplacian = self._without_reference
            density[others] = laplacian.solve(self.transitions[[self.reference]].toarray()[0, others], trans="T")
        density = np.maximum(density, 1e-300)
        return density / density.sum()

    @cached_property
    def rate(self) -> float:
        """The number of transitions to the products, per lag."""
        return float(self.density @ self.to_product)

    @property
    def transition_time(self) -> float:
        """The mean length of a transition path, in lags."""
        return 1 + float(self.density @ self.committor) / self.rate

    @cached_property
    def reactive_flux(self) -> Matrix:
        """The net flux of transition paths from each node to each other one, per lag."""
        gross = sparse.diags_array(self.density) @ self.transitions @ sparse.diags_array(self.committor)
        return sparse.csr_array((gross - gross.T).maximum(0))

    def rate_sensitivities(self) -> Array:
        """Return, for each node, the standard deviation that one sample of its row gives to ln(rate)."""
        return self._sensitivities(self.to_product / self.rate - 1, 1 / self.rate)

    def odds_sensitivities(self, region: Array) -> Array:
        """Like `rate_sensitivities`, for ln(p / (1 - p)), where p is the density of the nodes in a mask."""
        inside, outside = self.density[region].sum(), self.density[~region].sum()
        return self._sensitivities(np.where(region, 1 / inside, -1 / outside), 0.0)

    def _sensitivities(self, rewards: Array, product_reward: float) -> Array:
        """Return the sensitivities of the stationary mean of `rewards`.

        A node's reward is for each lag spent in it, and includes `product_reward` for entering a product.
        """
        gains = np.zeros(len(self.density))
        if len(gains) > 1:
            others, laplacian = self._without_reference
            gains[others] = laplacian.solve(rewards[others])
        links = sparse.coo_array(self.transitions)
        steps = gains[links.col] - gains[links.row]
        moments = [
            np.bincount(links.row, links.data * steps**power, len(gains))
            + self.to_product * (product_reward - gains) ** power
            + self.to_other * (-gains) ** power
            for power in (1, 2)
        ]
        return self.density * np.sqrt(np.maximum(moments[1] - moments[0] ** 2, 0))

    def first_entries(self, region: Array) -> tuple[Array, float]:
        """Return the flux of excursions that enter a region first at each node, and of those that react before that.

        `region` is a mask of nodes outside the reactant.
        """
        visits = np.where(self.in_reactant, self.density, 0)
        before = np.flatnonzero(~self.in_reactant & ~region)
        if len(before):
            laplacian = _factorized(self.transitions, before, self.to_product + self.to_other)
            visits[before] = np.maximum(laplacian.solve((visits @ self.transitions)[before], trans="T"), 0)
        return np.where(region, visits @ self.transitions, 0), float(visits @ self.to_product)


def _factorized(weights: Matrix, nodes: Array, losses: Array | float = 0.0) -> Any:
    """Factorize the Laplacian of a graph on some of its nodes, with `losses` added to the diagonal."""
    links = sparse.csr_array(weights - sparse.diags_array(weights.diagonal()))
    laplacian = sparse.csr_array(sparse.diags_array(links.sum(axis=1) + losses) - links)
    return splu(sparse.csc_array(laplacian[nodes][:, nodes]), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
