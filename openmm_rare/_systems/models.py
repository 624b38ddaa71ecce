"""A system with its starting structure, and the built-in ones."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import openmm as mm
from openmm import app, unit

from openmm_rare._arrays import Array, in_three_dimensions
from openmm_rare._cv.selections import Selector
from openmm_rare._errors import InputError, error_key
from openmm_rare._systems.forces import (
    LJ_CUTOFF,
    WCA_CUTOFF,
    double_well_force,
    lennard_jones_force,
    potential_force,
    wca_force,
)


@dataclass(frozen=True, eq=False)
class Model:
    """A System, its topology and its starting positions, of shape (atoms, 3) with zeros beyond `dimensions`."""

    system: mm.System
    topology: app.Topology
    positions: Array
    dimensions: int = 3
    _selector: Selector | None = None  # of a molecule: what its files call the atoms, and the structure as given


def wca_dimer(
    particles: int = 25, density: float = 0.7, barrier: float = 15.0, width: float = 0.5, dimensions: int = 2
) -> Model:
    """Particles 0 and 1 bound by a double well, in a periodic bath. All pairs repel, the dimer's too.

    The structure is an energy minimum with the dimer compact. The defaults give the high-barrier system of
    van Erp, Moroni and Bolhuis, J. Chem. Phys. 118, 7762 (2003).
    """
    side = (particles / density) ** (1 / dimensions)
    if side < 2 * (WCA_CUTOFF + 2 * width):
        raise InputError(
            f"the box side {side:.3g} is less than twice the extended dimer's length. "
            "Use more particles, a lower density or a smaller width.",
            "system.particles",
        )
    system = mm.System()
    system.setDefaultPeriodicBoxVectors(*(side * np.eye(3)))
    for _ in range(particles):
        system.addParticle(1.0)
    system.addForce(wca_force(particles))
    system.addForce(double_well_force(barrier, width))

    per_side = next(count for count in itertools.count(2) if count**dimensions >= particles)
    sites = np.indices((per_side,) * dimensions).reshape(dimensions, -1).T[:particles, ::-1]
    positions = in_three_dimensions((sites + 0.5) * side / per_side)
    positions[1, 0] = positions[0, 0] + min(WCA_CUTOFF, side / per_side)

    topology = plain_topology(particles)
    topology.addBond(*list(topology.atoms())[:2])
    topology.setUnitCellDimensions((side, side, side))
    return Model(system, topology, _minimized(system, positions), dimensions)


def lj_cluster(particles: int = 7, dimensions: int = 2, box: float | None = None) -> Model:
    """Lennard-Jones particles in open space, at the minimum nearest to a round piece of the close-packed lattice.

    With `box`, the side of a periodic box, they are a vapour that has yet to condense, and start spread out over it.
    """
    system = mm.System()
    for _ in range(particles):
        system.addParticle(1.0)
    system.addForce(lennard_jones_force(particles, periodic=box is not None))
    if box is not None:
        per_side = next(count for count in itertools.count(2) if count**dimensions >= particles)
        if box < max(2 * LJ_CUTOFF, per_side * WCA_CUTOFF):
            raise InputError(
                f"the side must be at least {max(2 * LJ_CUTOFF, per_side * WCA_CUTOFF):.3g}.", "system.box"
            )
        system.setDefaultPeriodicBoxVectors(*(box * np.eye(3)))
        spots = np.indices((per_side,) * dimensions).reshape(dimensions, -1).T[:particles]
        topology = plain_topology(particles)
        topology.setUnitCellDimensions((box, box, box))
        return Model(system, topology, in_three_dimensions((spots + 0.5) * box / per_side), dimensions)
    cell = np.array([[1, 0, 0], [1 / 2, 3**0.5 / 2, 0], [1 / 2, 3**0.5 / 6, (2 / 3) ** 0.5]])[:dimensions]
    reach = math.ceil(particles ** (1 / dimensions))
    sites = WCA_CUTOFF * (np.indices((2 * reach + 1,) * dimensions).reshape(dimensions, -1).T - reach) @ cell
    # A little off centre, so that a shell that is not full fills from one side and no symmetry holds it on a saddle
    positions = sites[np.argsort(np.linalg.norm(sites - [0.05, 0.03, 0.01], axis=1))[:particles]]
    positions[:, :dimensions] += 0.01 * np.random.default_rng(0).standard_normal((particles, dimensions))
    return Model(system, plain_topology(particles), _minimized(system, positions, 1e-4), dimensions)


def tagged_particle(
    particles: int = 44,
    density: float = 0.8,
    barrier: float = 10.0,
    frequency: float = 2.2,
    length: float = 10.0,
    dimensions: int = 2,
) -> Model:
    """A Lennard-Jones fluid in which particle 0 alone feels a parabolic barrier across the middle of the box.

    `length` is the box's side along x. The barrier is that of Ruiz-Montero, Frenkel and Brey, Mol. Phys. 90, 925
    (1997). On either side lies a flat well of width 1, with a wall that keeps the particle from going round the box.
    """
    foot = math.sqrt(2 * barrier) / frequency  # the barrier's half-width
    side = (particles / density / length) ** (1 / (dimensions - 1))
    needed = max(2 * foot + 4.5, 2 * LJ_CUTOFF)
    if length < needed:
        raise InputError(f"the barrier and its wells need at least {math.ceil(10 * needed) / 10}.", "system.length")
    if side < 2 * LJ_CUTOFF:
        fewest = math.ceil(density * length * (2 * LJ_CUTOFF) ** (dimensions - 1))
        raise InputError(f"the box is narrower than twice the cutoff. Use at least {fewest}.", "system.particles")
    sides = np.array([length, side, side])
    system = mm.System()
    system.setDefaultPeriodicBoxVectors(*np.diag(sides))
    for _ in range(particles):
        system.addParticle(1.0)
    system.addForce(lennard_jones_force(particles, periodic=True))
    hill = f"max(0, {barrier!r} - {frequency**2 / 2!r}*s^2)"
    system.addForce(potential_force(f"{hill} + 10*max(0, abs(s) - {foot + 1!r})^2; s = x - {length / 2!r}"))

    counts = np.ceil(sides[:dimensions] * density ** (1 / dimensions)).astype(int)
    sites = np.indices(counts).reshape(dimensions, -1).T * sides[:dimensions] / counts
    sites = sites[np.arange(particles) * len(sites) // particles]
    sites[1:] += 0.01 * np.random.default_rng(0).standard_normal((particles - 1, dimensions))  # off any saddle
    sites[:, 0] += length / 2 - foot - 0.5
    topology = plain_topology(particles)
    topology.setUnitCellDimensions(tuple(sides))
    return Model(system, topology, _minimized(system, in_three_dimensions(sites)), dimensions)


def _minimized(system: mm.System, positions: Array, tolerance: float = 1e-2) -> Array:
    context = mm.Context(system, mm.VerletIntegrator(1.0), mm.Platform.getPlatformByName("Reference"))
    context.setPositions(positions)
    mm.LocalEnergyMinimizer.minimize(context, tolerance)
    return context.getState(positions=True).getPositions(asNumpy=True).value_in_unit(unit.nanometer)


def particle_in_potential(potential: str, start: Sequence[float], mass: float = 1.0) -> Model:
    """One particle in a typed potential of x, y and z. The length of `start` sets the number of dimensions."""
    model = free_particle(start, mass)
    with error_key("system.potential"):
        model.system.addForce(potential_force(potential, len(start)))
    return model


def free_particle(start: Sequence[float], mass: float) -> Model:
    """One particle with no forces. The length of `start` sets the number of dimensions."""
    if not 1 <= len(start) <= 3:
        raise InputError("give 1, 2 or 3 coordinates, such as [-1.0].", "system.start")
    system = mm.System()
    system.addParticle(mass)
    return Model(system, plain_topology(1), in_three_dimensions(np.array([start], dtype=float)), len(start))


def plain_topology(particles: int) -> app.Topology:
    """Return a topology of one argon residue for each particle, for systems that come with none."""
    topology = app.Topology()
    chain = topology.addChain()
    for _ in range(particles):
        topology.addAtom("AR", app.element.argon, topology.addResidue("AR", chain))
    return topology
