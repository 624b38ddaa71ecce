"""Lennard-Jones terms that are looked up in tables of pairs of types, as for NBFIX."""

import re

import numpy as np
import openmm as mm


def number_types_in_order(system: mm.System) -> None:
    """Number the rows of each force's tables as their atoms first appear. OpenMM takes them from a set of strings."""
    for force in system.getForces():
        if isinstance(force, mm.CustomNonbondedForce):
            _renumber(force)


def _renumber(force: mm.CustomNonbondedForce) -> None:
    tables = [force.getTabulatedFunction(index) for index in range(force.getNumTabulatedFunctions())]
    names = [force.getPerParticleParameterName(index) for index in range(force.getNumPerParticleParameters())]
    elsewhere = re.search(r"\btype[12]\b", re.sub(r"\w\(type1, ?type2\)", "", force.getEnergyFunction()))
    if names != ["type"] or elsewhere or not all(isinstance(table, mm.Discrete2DFunction) for table in tables):
        return
    types = [round(force.getParticleParameters(atom)[0]) for atom in range(force.getNumParticles())]
    numbers = {old: new for new, old in enumerate(dict.fromkeys(types))}
    for atom, old in enumerate(types):
        force.setParticleParameters(atom, [numbers[old]])
    for table in tables:
        columns, rows, values = table.getFunctionParameters()
        ordered = np.reshape(values, (rows, columns))[np.ix_(list(numbers), list(numbers))]
        table.setFunctionParameters(len(numbers), len(numbers), ordered.ravel().tolist())
