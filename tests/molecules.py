"""Small systems from outside the package, as a user would build them."""

import numpy as np
import openmm as mm
from openmm import app

from openmm_rare._systems.models import plain_topology

STATES = {"variables": {"r": "distance(0, 3)"}, "states": {"A": "r < 0.5", "B": "r > 5"}, "sampling": {"order": "r"}}


def simulation(system, positions, integrator):
    made = app.Simulation(
        plain_topology(system.getNumParticles()), system, integrator, mm.Platform.getPlatformByName("Reference")
    )
    made.context.setPositions(positions)
    return made


def chain(integrator, constrained=True, site=False):
    """Four unequal atoms in vacuum, with a torsion; perhaps with rigid bonds and a virtual site."""
    system, bonds, angles, torsion = (
        mm.System(),
        mm.HarmonicBondForce(),
        mm.HarmonicAngleForce(),
        mm.PeriodicTorsionForce(),
    )
    for mass in (12, 14, 16, 4):
        system.addParticle(mass)
    for atom in range(3):
        if constrained and atom != 1:
            system.addConstraint(atom, atom + 1, 0.15)
        else:
            bonds.addBond(atom, atom + 1, 0.15, 5e4)
    angles.addAngle(0, 1, 2, 1.9, 300)
    angles.addAngle(1, 2, 3, 1.9, 300)
    torsion.addTorsion(0, 1, 2, 3, 3, 0.0, 4)
    positions = [[-0.05, 0.141, 0.01], [0, 0, 0], [0.15, 0, 0], [0.2, 0.07, 0.122]]
    if site:
        system.setVirtualSite(system.addParticle(0), mm.TwoParticleAverageSite(0, 1, 0.5, 0.5))
        bonds.addBond(4, 3, 0.25, 500)
        positions.append([0, 0, 0])
    for force in (bonds, angles, torsion, mm.CMMotionRemover()):
        system.addForce(force)
    integrator.setConstraintTolerance(1e-10)
    return simulation(system, np.array(positions), integrator)


def mixture(integrator, periodic=True):
    """Six particles that use every feature of the three custom forces which both engines must copy."""
    random = np.random.default_rng(3)
    system = mm.System()
    system.setDefaultPeriodicBoxVectors([0.9, 0, 0], [0, 1.0, 0], [0, 0, 1.1])
    pairs = mm.CustomNonbondedForce("scale*e*((s/r)^12 - (s/r)^6) + q1*q2/r; s = (size1 + size2)/2; e = sqrt(q1*q2)")
    pairs.addGlobalParameter("scale", 3.0)
    pairs.addPerParticleParameter("size")
    pairs.addPerParticleParameter("q")
    if periodic:
        pairs.setNonbondedMethod(pairs.CutoffPeriodic)
        pairs.setCutoffDistance(0.44)
    bonds = mm.CustomBondForce("k*(r - rest)^2")
    bonds.addPerBondParameter("k")
    bonds.addPerBondParameter("rest")
    bonds.addBond(0, 3, [800, 0.25])
    bonds.addBond(1, 2, [500, 0.3])
    field = mm.CustomExternalForce("scale*depth*cos(7*x) + y*z")
    field.addGlobalParameter("scale", 3.0)
    field.addPerParticleParameter("depth")
    for atom in range(6):
        system.addParticle(10 + 3 * atom)
        pairs.addParticle([0.2 + 0.01 * atom, 0.1 + 0.05 * atom])
        if atom % 2:
            field.addParticle(atom, [0.3 * atom])
    pairs.addExclusion(3, 0)
    for force in (pairs, bonds, field):
        system.addForce(force)
    return simulation(system, 0.3 * np.indices((1, 2, 3)).reshape(3, -1).T + 0.02 * random.random((6, 3)), integrator)
