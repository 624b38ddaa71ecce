"""Metropolis rotations about a molecule's bonds, which carry a shooting point along an interface.

A path spends only femtoseconds beyond a steep interface, and a torsion needs a picosecond to turn. So shooting alone
leaves the torsions nearly where they were.
"""

import math
from collections.abc import Callable

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._paths.momenta import Momenta

ROTATIONS = 12  # that are tried in one walk
_WIDEST = 0.6  # radians. A wider one could leap over a barrier that the dynamics does not cross, as of an amide bond


def torsion_walk(
    positions: Array, allowed: Callable[[Array], bool], momenta: Momenta, random: np.random.Generator
) -> tuple[Array, int]:
    """Return the structure after some rotations, and how many energies that has cost.

    A rigid rotation keeps all bond lengths and angles, and has no Jacobian. So the walk is reversible with respect to
    the Boltzmann distribution of the structures that are `allowed`, as the first must be.
    """
    torsions, log_weight, energies = momenta.physics.torsions, momenta.log_boltzmann_factor(positions), 1
    for u_torsion, u_angle, u_width, u_accept in random.random((ROTATIONS, 4)).tolist():
        angle = _WIDEST * (2 * u_angle - 1) * (1 if u_width < 0.6 else 0.4)
        trial = _rotated(positions, *torsions[int(u_torsion * len(torsions))], angle)
        if not allowed(trial):
            continue
        trial_weight, energies = momenta.log_boltzmann_factor(trial), energies + 1
        if math.log(1 - u_accept) < trial_weight - log_weight:
            positions, log_weight = trial, trial_weight
    return positions, energies


def _rotated(positions: Array, first: int, second: int, atoms: Array, angle: float) -> Array:
    """Return the structure with `atoms` turned about the bond from `first` to `second`, by Rodrigues' formula."""
    origin = positions[second]
    axis = origin - positions[first]
    x, y, z = (axis / math.sqrt(axis @ axis)).tolist()
    cross = np.array(((0.0, -z, y), (z, 0.0, -x), (-y, x, 0.0)))
    change = math.sin(angle) * cross + (1 - math.cos(angle)) * cross @ cross
    moved = positions.copy()
    moved[atoms] += (positions[atoms] - origin) @ change.T
    return moved
