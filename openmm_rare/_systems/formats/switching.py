"""CHARMM's force switch for Lennard-Jones terms: Steinbach and Brooks, J. Comput. Chem. 15, 667 (1994)."""

import re

import openmm as mm
from openmm import unit

from openmm_rare._errors import InputError

_KEY = "system.vdwSwitching"
_CHARGE_SQUARED = unit.elementary_charge**2
_PAIR = "4*epsilon*((sigma/r)^12-(sigma/r)^6)"


def switch_forces(system: mm.System, start: float, cutoff: float) -> None:
    """Take every Lennard-Jones force to zero between two distances in nm, with no dispersion correction.

    Below `start` the forces stay and the energy is shifted. As in CHARMM, that also holds for 1-4 pairs.
    """
    for force in system.getForces():
        if isinstance(force, mm.AmoebaVdwForce | mm.HippoNonbondedForce):
            raise InputError("this force field has no Lennard-Jones terms to switch. Remove the key.", _KEY)
        if isinstance(force, mm.NonbondedForce):
            _move_atoms(force, system)
            _move_pairs(force, system)
    for force in system.getForces():
        if not isinstance(force, mm.CustomNonbondedForce | mm.CustomBondForce):
            continue
        switched = _switched(force.getEnergyFunction(), start, cutoff)
        if isinstance(force, mm.CustomNonbondedForce):
            if switched is None:
                raise InputError(
                    f"a force switch is for 12-6 terms, and the system has {force.getEnergyFunction()}. "
                    'Use "potential".',
                    _KEY,
                )
            force.setUseSwitchingFunction(False)
            force.setUseLongRangeCorrection(False)
        if switched is not None:
            force.setEnergyFunction(switched)


def _move_atoms(nonbonded: mm.NonbondedForce, system: mm.System) -> None:
    """Move the Lennard-Jones terms of the atoms into a custom force."""
    nonbonded.setUseSwitchingFunction(False)
    nonbonded.setUseDispersionCorrection(False)
    custom = mm.CustomNonbondedForce(f"{_PAIR}; sigma=radius1+radius2; epsilon=root1*root2")
    custom.addPerParticleParameter("radius")
    custom.addPerParticleParameter("root")
    found = False
    for atom in range(nonbonded.getNumParticles()):
        charge, sigma, epsilon = nonbonded.getParticleParameters(atom)
        depth = epsilon.value_in_unit(unit.kilojoule_per_mole)
        custom.addParticle([sigma.value_in_unit(unit.nanometer) / 2, depth**0.5])
        nonbonded.setParticleParameters(atom, charge, sigma, 0.0)
        found |= depth != 0
    if not found:
        return
    for index in range(nonbonded.getNumExceptions()):
        custom.addExclusion(*nonbonded.getExceptionParameters(index)[:2])
    periodic = nonbonded.usesPeriodicBoundaryConditions()
    custom.setNonbondedMethod(custom.CutoffPeriodic if periodic else custom.CutoffNonPeriodic)
    custom.setCutoffDistance(nonbonded.getCutoffDistance())
    custom.setForceGroup(nonbonded.getForceGroup())
    custom.setName("LennardJones")
    system.addForce(custom)


def _move_pairs(nonbonded: mm.NonbondedForce, system: mm.System) -> None:
    """Move the Lennard-Jones terms of the 1-4 pairs into a custom force."""
    custom = mm.CustomBondForce(_PAIR)
    custom.addPerBondParameter("sigma")
    custom.addPerBondParameter("epsilon")
    for index in range(nonbonded.getNumExceptions()):
        first, second, charges, sigma, epsilon = nonbonded.getExceptionParameters(index)
        if depth := epsilon.value_in_unit(unit.kilojoule_per_mole):
            # Plain numbers, since OpenMM is slow to strip units from its arguments
            size, product = sigma.value_in_unit(unit.nanometer), charges.value_in_unit(_CHARGE_SQUARED)
            custom.addBond(first, second, [size, depth])
            nonbonded.setExceptionParameters(index, first, second, product, size, 0.0)
    if custom.getNumBonds():
        custom.setUsesPeriodicBoundaryConditions(nonbonded.getExceptionsUsePeriodicBoundaryConditions())
        custom.setForceGroup(nonbonded.getForceGroup())
        custom.setName("LennardJones14")
        system.addForce(custom)


def _switched(energy: str, start: float, cutoff: float) -> str | None:
    """Return the switched form of an expression A/r^12 + B/r^6, however it is written, and None for any other."""
    import sympy

    first, *definitions = (part.strip() for part in energy.split(";") if part.strip())
    r = sympy.Symbol("r", positive=True)

    def parsed(text: str) -> sympy.Expr:
        # The names are given so that sympy takes none of them for one of its own, such as C, N or gamma.
        names = {
            name: sympy.Function(name) if called else sympy.Symbol(name)
            for name, called in re.findall(r"(?<![\w.])([A-Za-z_]\w*)\s*(\(?)", text)
        }
        return sympy.parse_expr(text.replace("^", "**"), names | {"r": r})

    of_distance: dict[sympy.Symbol, sympy.Expr] = {}
    kept = []
    try:
        for definition in reversed(definitions):
            name, _, text = definition.partition("=")
            if (value := parsed(text.strip()).subs(of_distance)).has(r):
                of_distance[sympy.Symbol(name.strip())] = value
            else:
                kept.append(definition)
        terms = sympy.collect(sympy.expand(parsed(first).subs(of_distance), multinomial=False), r, evaluate=False)
    except (SyntaxError, TypeError):  # a name such as lambda
        return None
    if set(terms) != {r**-12, r**-6} or any(factor.has(r) for factor in terms.values()):
        return None

    def power(n: int) -> str:
        half = n // 2
        scale = cutoff**half / (cutoff**half - start**half)
        outer = f"{scale!r}*(1/r^{half}-{cutoff**-half!r})^2"
        return f"({terms[r**-n]})*select(step(r-{start!r}), {outer}, 1/r^{n}-{(start * cutoff) ** -half!r})"

    return "; ".join([f"step({cutoff!r}-r)*({power(12)}+{power(6)})".replace("**", "^"), *reversed(kept)])
