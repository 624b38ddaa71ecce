"""Many copies of a System's particles and forces in one System."""

import copy
import itertools
from collections.abc import Sequence
from typing import Any

import openmm as mm
from openmm import unit

NONBONDED = (mm.NonbondedForce, mm.CustomNonbondedForce, mm.GBSAOBCForce, mm.CustomGBForce)
# What each force lists: the word in its methods' names, and which of an entry's values are particles
_PAIR, _NONE = slice(2), slice(0)
_LISTS: dict[type, dict[str, slice]] = {
    **{kind: {"Bond": _PAIR} for kind in (mm.HarmonicBondForce, mm.CustomBondForce)},
    **{kind: {"Angle": slice(3)} for kind in (mm.HarmonicAngleForce, mm.CustomAngleForce)},
    **{kind: {"Torsion": slice(4)} for kind in (mm.PeriodicTorsionForce, mm.RBTorsionForce, mm.CustomTorsionForce)},
    mm.CMAPTorsionForce: {"Torsion": slice(1, 9)},
    mm.CustomExternalForce: {"Particle": slice(1)},
    mm.NonbondedForce: {"Particle": _NONE, "Exception": _PAIR},
    mm.GBSAOBCForce: {"Particle": _NONE},
    mm.CustomNonbondedForce: {"Particle": _NONE, "Exclusion": _PAIR},
    mm.CustomGBForce: {"Particle": _NONE, "Exclusion": _PAIR},
}


def is_repeatable(force: mm.Force) -> bool:
    """Return whether `repeated` can copy this force."""
    if type(force) is mm.NonbondedForce:
        return not (force.getNumParticleParameterOffsets() or force.getNumExceptionParameterOffsets())
    return type(force) in _LISTS and not (type(force) is mm.CustomNonbondedForce and force.getNumInteractionGroups())


def is_simple(force: mm.Force) -> bool:
    """Return whether a force is a plain sum over particles or pairs."""
    if type(force) is not mm.CustomNonbondedForce:
        return type(force) in (mm.CustomBondForce, mm.CustomExternalForce)
    return not (
        force.getNumTabulatedFunctions()
        or force.getNumInteractionGroups()
        or force.getNumComputedValues()
        or force.getUseSwitchingFunction()
        or force.getUseLongRangeCorrection()
    )


def repeated(system: mm.System, copies: int, forces: Sequence[mm.Force]) -> mm.System:
    """Return a System with so many copies of the particles and constraints, and of `forces` in place of its own."""
    packed, atoms = mm.System(), system.getNumParticles()
    offsets = range(0, atoms * copies, atoms)
    for mass in [system.getParticleMass(atom).value_in_unit(unit.dalton) for atom in range(atoms)] * copies:
        packed.addParticle(mass)
    constraints = [_plain(system.getConstraintParameters(index)) for index in range(system.getNumConstraints())]
    for offset, (i, j, length) in itertools.product(offsets, constraints):
        packed.addConstraint(i + offset, j + offset, length)
    for force in forces:
        packed.addForce(_repeat(force, offsets))
    return packed


def cutoff(force: mm.Force) -> float:
    return force.getCutoffDistance().value_in_unit(unit.nanometer)


def with_cutoff(force: Any, distance: float) -> mm.Force:
    """Return the force with a cutoff at `distance`, unless it has one.

    The forces between particles within that distance stay the same. The energy may change by a constant.
    """
    if force.getNonbondedMethod() != force.NoCutoff:
        return force
    force = copy.deepcopy(force)
    force.setNonbondedMethod(force.CutoffNonPeriodic)
    force.setCutoffDistance(distance)
    if hasattr(force, "setUseSwitchingFunction"):
        force.setUseSwitchingFunction(False)
    if isinstance(force, mm.NonbondedForce):
        force.setReactionFieldDielectric(1.0)
    return force


def as_bonds(force: mm.CustomNonbondedForce) -> mm.CustomBondForce:
    """Return the same interaction as explicit bonds between all pairs, so that overlaid copies do not interact."""
    energy, separator, definitions = force.getEnergyFunction().partition(";")
    if force.getNonbondedMethod() != force.NoCutoff:
        energy = f"select(step(r - {cutoff(force)!r}), 0, {energy})"
    bonds = mm.CustomBondForce(energy + separator + definitions)
    bonds.setUsesPeriodicBoundaryConditions(force.usesPeriodicBoundaryConditions())
    for index in range(force.getNumGlobalParameters()):
        bonds.addGlobalParameter(force.getGlobalParameterName(index), force.getGlobalParameterDefaultValue(index))
    for side, index in itertools.product("12", range(force.getNumPerParticleParameters())):
        bonds.addPerBondParameter(force.getPerParticleParameterName(index) + side)
    parameters = [force.getParticleParameters(index) for index in range(force.getNumParticles())]
    excluded = {tuple(sorted(pair)) for pair in _entries(force, "Exclusion")}
    for i, j in itertools.combinations(range(len(parameters)), 2):
        if (i, j) not in excluded:
            bonds.addBond(i, j, [*parameters[i], *parameters[j]])
    return bonds


def _repeat(force: Any, offsets: range) -> mm.Force:
    many = copy.deepcopy(force)
    for word, particles in _LISTS[type(force)].items():
        add = getattr(many, f"add{word}")
        for offset, entry in itertools.product(offsets[1:], _entries(force, word)):
            moved = list(entry)
            moved[particles] = [particle + offset for particle in entry[particles]]
            add(*moved)
    return many


def _entries(force: Any, word: str) -> list[list[Any]]:
    """Return a force's bonds, particles or other entries, each as the arguments that would add it."""
    get = force.getExclusionParticles if word == "Exclusion" else getattr(force, f"get{word}Parameters")
    entries = [get(index) for index in range(getattr(force, f"getNum{word}s")())]
    in_one_list = word == "Particle" and isinstance(force, mm.CustomNonbondedForce | mm.CustomGBForce)
    return [[entry] if in_one_list else _plain(entry) for entry in entries]


def _plain(values: Sequence[Any]) -> list[Any]:
    return [one.value_in_unit_system(unit.md_unit_system) if unit.is_quantity(one) else one for one in values]
