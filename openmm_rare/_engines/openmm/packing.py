"""Many copies of a small System in one System, with no force between copies.

There are two layouts. A planar system is stacked along z, further apart than the cutoff, which keeps OpenMM's
neighbour list. Any other is overlaid in the same space, with each copy's nonbonded pairs written out as bonds.
"""

import copy
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm as mm
from openmm import unit

from openmm_rare._model.physics import periodic_box, sees_coordinates

_MOST_OVERLAID = 64  # atoms. The pairs grow with the square, and beyond this one copy with a neighbour list is faster
_FEWEST_STACKED = 13  # atoms. Below this the pairs are faster than a neighbour list


@dataclass(frozen=True)
class Layout:
    spacing: float  # between copies, along z; 0 when they are overlaid

    def pack(self, system: mm.System, copies: int) -> mm.System:
        atoms = system.getNumParticles()
        packed = mm.System()
        masses = [system.getParticleMass(atom).value_in_unit(unit.dalton) for atom in range(atoms)]
        for mass in masses * copies:
            packed.addParticle(mass)
        a, b, c = system.getDefaultPeriodicBoxVectors()
        packed.setDefaultPeriodicBoxVectors(a, b, mm.Vec3(0, 0, self.spacing * copies) if self.spacing else c)
        for force in system.getForces():
            if isinstance(force, mm.CustomNonbondedForce):
                force = force if self.spacing else _as_bonds(force)
            packed.addForce(_repeat(force, range(0, atoms * copies, atoms)))
        return packed


def find_layout(system: mm.System, dimensions: int, platform: str) -> Layout | None:
    """The faster layout on `platform`, or None if the system cannot be packed."""
    atoms, forces = system.getNumParticles(), system.getForces()
    if system.getNumConstraints() or any(map(system.isVirtualSite, range(atoms))) or not all(map(_repeatable, forces)):
        return None
    nonbonded = [force for force in forces if isinstance(force, mm.CustomNonbondedForce)]
    if not nonbonded:
        return Layout(0.0)
    box = periodic_box(system)
    stackable = (
        dimensions == 2
        and (box is None or not box[2, :2].any())
        and all(force.getNonbondedMethod() != force.NoCutoff for force in nonbonded)
        and not any(sees_coordinates(force, "z") for force in forces)
    )
    if atoms <= _MOST_OVERLAID and (not stackable or atoms < _FEWEST_STACKED or platform == "Reference"):
        return Layout(0.0)
    if not stackable:
        return None
    # A whole number stays exact in single precision, so all atoms of a copy keep the very same z.
    return Layout(float(np.ceil(2.1 * max(_cutoff(force) for force in nonbonded))))


def _cutoff(force: mm.CustomNonbondedForce) -> float:
    return force.getCutoffDistance().value_in_unit(unit.nanometer)


def _repeatable(force: mm.Force) -> bool:
    if type(force) is not mm.CustomNonbondedForce:
        return type(force) in (mm.CustomBondForce, mm.CustomExternalForce)
    return not (
        force.getNumTabulatedFunctions()
        or force.getNumInteractionGroups()
        or force.getNumComputedValues()
        or force.getUseSwitchingFunction()
        or force.getUseLongRangeCorrection()
    )


def _repeat(force: Any, offsets: range) -> mm.Force:
    repeated = copy.deepcopy(force)
    if isinstance(force, mm.CustomBondForce):
        bonds = [force.getBondParameters(index) for index in range(force.getNumBonds())]
        for offset, (i, j, parameters) in itertools.product(offsets[1:], bonds):
            repeated.addBond(i + offset, j + offset, parameters)
        return repeated
    particles = [force.getParticleParameters(index) for index in range(force.getNumParticles())]
    if isinstance(force, mm.CustomExternalForce):
        for offset, (i, parameters) in itertools.product(offsets[1:], particles):
            repeated.addParticle(i + offset, parameters)
        return repeated
    for parameters in particles * len(offsets[1:]):
        repeated.addParticle(parameters)
    for offset, (i, j) in itertools.product(offsets[1:], _exclusions(force)):
        repeated.addExclusion(i + offset, j + offset)
    return repeated


def _exclusions(force: mm.CustomNonbondedForce) -> list[tuple[int, ...]]:
    return [tuple(sorted(force.getExclusionParticles(index))) for index in range(force.getNumExclusions())]


def _as_bonds(force: mm.CustomNonbondedForce) -> mm.CustomBondForce:
    energy, separator, definitions = force.getEnergyFunction().partition(";")
    if force.getNonbondedMethod() != force.NoCutoff:
        energy = f"select(step(r - {_cutoff(force)!r}), 0, {energy})"
    bonds = mm.CustomBondForce(energy + separator + definitions)
    bonds.setUsesPeriodicBoundaryConditions(force.usesPeriodicBoundaryConditions())
    for index in range(force.getNumGlobalParameters()):
        bonds.addGlobalParameter(force.getGlobalParameterName(index), force.getGlobalParameterDefaultValue(index))
    for side, index in itertools.product("12", range(force.getNumPerParticleParameters())):
        bonds.addPerBondParameter(force.getPerParticleParameterName(index) + side)
    parameters = [force.getParticleParameters(index) for index in range(force.getNumParticles())]
    excluded = set(_exclusions(force))
    for i, j in itertools.combinations(range(len(parameters)), 2):
        if (i, j) not in excluded:
            bonds.addBond(i, j, [*parameters[i], *parameters[j]])
    return bonds
