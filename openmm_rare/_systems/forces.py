"""The model forces, as plain OpenMM forces. Reduced units map onto nm, kJ/mol and dalton, which makes tau 1 ps."""

import openmm as mm

from openmm_rare._cv.lepton import to_lepton
from openmm_rare._cv.variables import Variables

WCA_CUTOFF = 2 ** (1 / 6)
LJ_CUTOFF = 2.5


def wca_force(particles: int) -> mm.CustomNonbondedForce:
    """The Weeks-Chandler-Andersen repulsion between all pairs in a periodic box.

    V(r) = 4 (r^-12 - r^-6) + 1 for r < 2^(1/6), and 0 beyond.
    """
    force = mm.CustomNonbondedForce("4*u*(u - 1) + 1; u = r^-6")
    force.setName("WCA")
    force.setNonbondedMethod(mm.CustomNonbondedForce.CutoffPeriodic)
    force.setCutoffDistance(WCA_CUTOFF)
    for _ in range(particles):
        force.addParticle([])
    return force


def lennard_jones_force(particles: int, periodic: bool) -> mm.CustomNonbondedForce:
    """V(r) = 4 (r^-12 - r^-6) between all pairs. In a periodic box it is switched off between r = 2 and 2.5."""
    force = mm.CustomNonbondedForce("4*u*(u - 1); u = r^-6")
    force.setName("LennardJones")
    if periodic:
        force.setNonbondedMethod(mm.CustomNonbondedForce.CutoffPeriodic)
        force.setCutoffDistance(LJ_CUTOFF)
        force.setUseSwitchingFunction(True)
        force.setSwitchingDistance(2.0)
    for _ in range(particles):
        force.addParticle([])
    return force


def double_well_force(
    barrier: float, width: float, pair: tuple[int, int] = (0, 1), periodic: bool = True
) -> mm.CustomBondForce:
    """The dimer bond of van Erp, Moroni and Bolhuis, J. Chem. Phys. 118, 7762 (2003), Eq. 19.

    V(r) = barrier [1 - (r - r0 - width)^2 / width^2]^2, with minima at r0 = 2^(1/6) and at r0 + 2 width.
    """
    force = mm.CustomBondForce(f"barrier*(1 - ((r - {WCA_CUTOFF!r} - width)/width)^2)^2")
    force.setName("DoubleWell")
    force.addPerBondParameter("barrier")
    force.addPerBondParameter("width")
    force.addBond(*pair, [barrier, width])
    force.setUsesPeriodicBoundaryConditions(periodic)
    return force


def potential_force(potential: str, dimensions: int = 3) -> mm.CustomExternalForce:
    """A typed potential of x, y and z, such as "x^4 - 2*x^2", acting on particle 0."""
    Variables({}, atoms=1, dimensions=dimensions).number(potential)  # its errors are clearer than Lepton's
    formula, definitions = to_lepton(potential)
    force = mm.CustomExternalForce("; ".join([formula, *definitions]))
    force.setName("Potential")
    force.addParticle(0, [])
    return force
