"""What burn-in tells of the barrier: its top, the dividing surface, and where trajectories are to start."""

import math
from dataclasses import dataclass

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import REACTANT
from openmm_rare._errors import InputError, RunError
from openmm_rare._methods.reactive_flux.settings import ReactiveFluxSettings, StartScheme, guessed_free_energy
from openmm_rare._tags import stored

BINS = 80
_CELLS = 400
_DEPTH = 5.0  # in kT below the top. No trajectory starts lower down
_KEY = "sampling.reactive-flux"


@stored("reactive_flux.barrier")
@dataclass(frozen=True, eq=False)
class Barrier:
    """The top of the free energy barrier, the dividing surface, and the distribution of starting points."""

    scheme: StartScheme
    edges: Array  # of the bins of the free energy
    top: float  # what lies below counts as the reactant's population
    surface: float
    half_width: float  # of the thin slab that stands for the surface
    cells: Array  # edges, between the states
    profile: Array  # the steady state's share of the product at `cells`: 1 - Eq. 136 of Ruiz-Montero et al.

    def slab(self, order: Array) -> Array:
        """Return the dividing surface's delta function, as a thin slab."""
        return (np.abs(order - self.surface) < self.half_width) / (2 * self.half_width)

    def slope(self, order: Array) -> Array:
        """Return the slope of `profile`. It is the paper's p(q), which goes as exp(F / kT)."""
        slopes = np.concatenate(([0.0], np.diff(self.profile) / np.diff(self.cells), [0.0]))
        return slopes[np.searchsorted(self.cells, order)]

    def starts(self, order: Array) -> Array:
        """Return the weight of starting points, relative to equilibrium."""
        if self.scheme == "surface":
            return self.slab(order)
        return self.slope(order) ** (2 if self.scheme == "matched" else 1)


def find_barrier(settings: ReactiveFluxSettings, order: Array, states: Array, weights: Array) -> Barrier:
    """Locate the barrier from umbrella samples: their order parameters, states and unbiased weights."""
    from scipy.ndimage import gaussian_filter1d  # slow to import

    in_reactant, in_product = order[states == REACTANT], order[states > REACTANT]
    if not len(in_reactant):
        raise RunError("the umbrella windows never visited the reactant. Make it as wide as the bottom of its basin.")
    low, high = np.quantile(in_reactant, 0.999), np.quantile(in_product, 0.001)
    if low >= high:
        raise RunError(
            f"the order parameter does not separate the states: the reactant reaches up to {low:.4g}, and the product "
            f"down to {high:.4g}. Reactive flux needs a surface between them. Choose another, or use retis."
        )
    if in_reactant.max() < in_product.min():  # so that no shot starts in a state
        low, high = in_reactant.max(), in_product.min()
    edges = np.linspace(min(np.quantile(order, 0.002), low), np.quantile(in_product, 0.9), BINS + 1)
    masses = np.histogram(order, edges, weights=weights)[0]
    centres, cells = (edges[1:] + edges[:-1]) / 2, np.linspace(low, high, _CELLS + 1)
    rough = np.interp(centres, centres[masses > 0], -np.log(masses[masses > 0]))
    middles = (cells[1:] + cells[:-1]) / 2
    energy = np.interp(middles, centres, gaussian_filter1d(rough, 1.0, mode="nearest"))
    # The median of a sharpened peak is the top of a round barrier, and the middle of a flat one, whatever the noise.
    top = float(np.interp(0.5, _cumulative_share(4 * energy), cells))

    surface = top if settings.surface is None else settings.surface
    if not low < surface < high:
        message = f"this must lie between the states, from {low:.4g} to {high:.4g}. Change it, and give another --out."
        raise InputError(message, f"{_KEY}.surface")
    # So thin that the mean density in the slab is that at its middle, within half a percent
    width = (high - low) / _CELLS * np.exp(energy - energy.max()).sum() / math.sqrt(2 * math.pi)
    steepness = abs(np.diff(np.interp([surface - width / 2, surface + width / 2], middles, energy))[0]) / width
    half_width = min(0.12 * width, 0.15 / max(steepness, 1e-300), surface - low, high - surface)

    if settings.guess is not None:
        energy = guessed_free_energy(settings.guess, middles)
        if not np.isfinite(energy).all():
            message = f"this is not finite everywhere from {low:.4g} to {high:.4g}. Change it, and give another --out."
            raise InputError(message, f"{_KEY}.guess")
    profile = _cumulative_share(np.where(energy > energy.max() - _DEPTH, energy, -np.inf))
    return Barrier(settings.scheme, edges, top, surface, float(half_width), cells, profile)


def _cumulative_share(energy: Array) -> Array:
    """Return the running integral of exp(energy), normalized to rise from 0 to 1."""
    sums = np.concatenate(([0.0], np.cumsum(np.exp(energy - energy.max()))))
    return sums / sums[-1]
