"""The model forces, as plain OpenMM forces. Reduced units map onto nm, kJ/mol and dalton, which makes tau 1 ps."""

import openmm as mm

from openmm_rare._errors import InputError
from openmm_rare._model.expression import CONSTANTS, Call, Name, Node, parse
from openmm_rare._model.functions import ALGEBRA
from openmm_rare._model.variables import Variables

WCA_CUTOFF = 2 ** (1 / 6)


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
    Variables({}, 1, dimensions).number(potential)  # its errors are clearer than Lepton's
    expression = parse(potential)
    # Lepton wants each definition after its uses, and our language takes any order.
    ordered: dict[str, str] = {}

    def write(node: Node) -> str:
        if isinstance(node, Name):
            if node.text not in expression.definitions:
                return repr(CONSTANTS[node.text]) if node.text in CONSTANTS else node.text
            if node.text not in ordered:
                ordered[node.text] = write(expression.definitions[node.text])
            return f"{node.text}_"
        if not isinstance(node, Call):
            return repr(node)
        if node.function not in ALGEBRA:
            raise InputError(f"a potential cannot use {node.function}(). Write it with x, y, z and OpenMM's functions.")
        parts = [write(argument) for argument in node.arguments]
        if node.function.isidentifier():
            return f"(-{parts[0]})" if node.function == "negate" else f"{node.function}({', '.join(parts)})"
        return f"({node.function.join(parts)})"

    main = write(expression.tree)
    force = mm.CustomExternalForce("; ".join([main, *(f"{name}_={ordered[name]}" for name in reversed(ordered))]))
    force.setName("Potential")
    force.addParticle(0, [])
    return force
