"""Two ways to let a solvent move on while the order parameter stays beyond an interface.

Shots from there last femtoseconds, and with fresh velocities each time they leave the solvent nearly where it was. It
then lags behind the interfaces, and the rate comes out too low: for a pair of ions in water, by orders of magnitude.
"""

import math

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._engines.base import Snapshot
from openmm_rare._paths.context import MoveContext

_NUDGE = 1e-4  # of a time step, over which the order parameter's slope is taken
_STEPS = 200  # of one relaxation: several times as long as water remembers its velocities


def relax_solvent(positions: Array, context: MoveContext, random: np.random.Generator) -> tuple[Array, int]:
    """Run the solvent from fresh velocities while the solute is held still. Return the structure, and the steps.

    That is reversible with respect to the Boltzmann distribution. If it blows up, the structure is NaN.
    """
    assert context.solvent is not None
    if (start := context.momenta.kick(Snapshot(positions, np.zeros_like(positions)), 1.0, random)) is None:
        return positions, 0
    return context.solvent.relaxed(start, _STEPS), _STEPS


def kick_solute(snapshot: Snapshot, context: MoveContext, random: np.random.Generator) -> Snapshot | None:
    """Draw the velocities of `Physics.solute` afresh, with the sign that reverses the order parameter's motion.

    The other velocities are kept. At constant energy they are scaled to what is left, and the solute's centre of mass
    counts among them if momentum is conserved. The way back is as likely, so the equilibrium distribution is kept.
    Returns None if the energy allows no velocities.
    """
    momenta = context.momenta
    physics, positions = momenta.physics, snapshot.positions
    if (fresh := momenta.kick(snapshot, 1.0, random)) is None:
        return None
    old = snapshot.velocities
    if snapshot.lead:
        assert fresh.forces is not None
        old = momenta.constrained(positions, old - snapshot.lead * physics.half_kick * fresh.forces)
    atoms = physics.solute
    assert atoms is not None
    if physics.dynamics.kT is None:
        split = momenta.accelerated(_split_at_constant_energy)
        velocities, old_own, own = split(
            old.copy(), fresh.velocities, atoms, physics.masses, physics.conserves_momentum
        )
    else:
        velocities, old_own, own = old.copy(), old[atoms], fresh.velocities[atoms]
        velocities[atoms] = 0
    velocities[atoms] += -own if _same_way(positions, atoms, old_own, own, context) else own
    return Snapshot(positions, velocities, 0, fresh.forces)


def _split_at_constant_energy(
    old: Array, fresh: Array, atoms: Array, masses: Array, conserves_momentum: bool
) -> tuple[Array, Array, Array]:
    """Return the rest of the old velocities with the energy of the rest of the fresh ones, and the solute's of both."""
    own_masses, old_own, own, drift = masses[atoms], old[atoms], fresh[atoms], np.zeros(old.shape[1])
    if conserves_momentum:
        old_own -= (own_masses * old_own).sum(axis=0) / own_masses.sum()
        own -= (own_masses * own).sum(axis=0) / own_masses.sum()
        drift = (masses * old).sum(axis=0) / masses.sum()
    rest = old - drift
    rest[atoms] -= old_own
    left = (masses * (fresh - drift) ** 2).sum() - (own_masses * own**2).sum()
    return drift + rest * math.sqrt(max(left, 0.0) / (masses * rest**2).sum()), old_own, own


def _same_way(positions: Array, atoms: Array, first: Array, second: Array, context: MoveContext) -> bool:
    """Return whether two sets of velocities of `atoms` both raise the order parameter, or both lower it."""
    read, time = context.classifier.read, _NUDGE * context.momenta.physics.dynamics.timestep
    order, moved, own, product = read(positions, positions)[0], positions.copy(), positions[atoms], 1.0
    for velocities in (first, second):
        moved[atoms] = own + time * velocities
        product *= read(moved, moved)[0] - order
    return product > 0
