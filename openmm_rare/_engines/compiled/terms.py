"""An OpenMM System read as a list of energy terms, each one expression summed over particles or pairs."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm as mm
from openmm import unit

from openmm_rare._arrays import Array
from openmm_rare._errors import InputError

MOST_ATOMS = 1000  # every pair is computed, so beyond this a neighbour list wins


class UnsupportedError(InputError):
    """The compiled engine cannot run a system. The message says what is at fault."""

    def __init__(self, message: str, key: str | None = "platform", file: str | None = None) -> None:
        super().__init__(message, key, file)


@dataclass(frozen=True)
class Term:
    """One energy expression, with the particles or pairs that it is summed over and their parameters."""

    label: str
    expression: str
    particles: Array  # shape (count, 1) or (count, 2)
    parameters: dict[str, Array]  # each of shape (count,), the global ones too
    periodic: bool = False
    cutoff: float | None = None
    switch: float | None = None  # where the switching function starts


def read_terms(system: mm.System) -> list[Term]:
    """Return a term for each force. Raise UnsupportedError if the system cannot be written in that way."""
    atoms = system.getNumParticles()
    readers = {mm.CustomExternalForce: _external, mm.CustomBondForce: _bonds, mm.CustomNonbondedForce: _pairs}
    forces = {_label(force, index): force for index, force in enumerate(system.getForces())}
    if foreign := [label for label, force in forces.items() if type(force) not in readers]:
        known = ", ".join(kind.__name__ for kind in readers)
        raise UnsupportedError(f"{foreign[0]} is not one of {known}")
    if system.getNumConstraints() or any(map(system.isVirtualSite, range(atoms))):
        raise UnsupportedError("the system has constraints or virtual sites")
    if atoms > MOST_ATOMS:
        raise UnsupportedError(f"the system has more than {MOST_ATOMS} particles")
    return [readers[type(force)](force, label) for label, force in forces.items()]


def _label(force: mm.Force, index: int) -> str:
    kind = type(force).__name__
    return f"{kind} (force {index})" if force.getName() == kind else f"{kind} '{force.getName()}' (force {index})"


def _term(force: Any, label: str, particles: Array, names: list[str], values: Any, **options: Any) -> Term:
    columns = np.reshape(values, (len(particles), len(names))).T
    parameters = {
        force.getGlobalParameterName(index): np.full(len(particles), force.getGlobalParameterDefaultValue(index))
        for index in range(force.getNumGlobalParameters())
    }
    parameters |= dict(zip(names, columns, strict=True))
    return Term(
        label, force.getEnergyFunction(), particles, parameters, force.usesPeriodicBoundaryConditions(), **options
    )


def _external(force: mm.CustomExternalForce, label: str) -> Term:
    rows = [force.getParticleParameters(index) for index in range(force.getNumParticles())]
    names = [force.getPerParticleParameterName(index) for index in range(force.getNumPerParticleParameters())]
    return _term(force, label, np.reshape([row[0] for row in rows], (-1, 1)), names, [row[1] for row in rows])


def _bonds(force: mm.CustomBondForce, label: str) -> Term:
    rows = [force.getBondParameters(index) for index in range(force.getNumBonds())]
    names = [force.getPerBondParameterName(index) for index in range(force.getNumPerBondParameters())]
    return _term(force, label, np.reshape([row[:2] for row in rows], (-1, 2)), names, [row[2] for row in rows])


def _pairs(force: mm.CustomNonbondedForce, label: str) -> Term:
    features = {
        "tabulated functions": force.getNumTabulatedFunctions(),
        "interaction groups": force.getNumInteractionGroups(),
        "computed values": force.getNumComputedValues(),
        "a long-range correction": force.getUseLongRangeCorrection() and force.usesPeriodicBoundaryConditions(),
    }
    if used := [name for name, present in features.items() if present]:
        raise UnsupportedError(f"{label} uses {' and '.join(used)}")
    count = force.getNumParticles()
    interacting = np.triu(np.ones((count, count), dtype=bool), 1)
    for index in range(force.getNumExclusions()):
        interacting[tuple(sorted(force.getExclusionParticles(index)))] = False
    pairs = np.argwhere(interacting)
    own = [force.getPerParticleParameterName(index) for index in range(force.getNumPerParticleParameters())]
    values = np.reshape([force.getParticleParameters(index) for index in range(count)], (count, len(own)))
    names = [name + side for side, name in itertools.product("12", own)]
    cutoff = switch = None
    if force.getNonbondedMethod() != force.NoCutoff:
        cutoff = force.getCutoffDistance().value_in_unit(unit.nanometer)
        switch = force.getSwitchingDistance().value_in_unit(unit.nanometer) if force.getUseSwitchingFunction() else None
    return _term(force, label, pairs, names, values[pairs], cutoff=cutoff, switch=switch)
