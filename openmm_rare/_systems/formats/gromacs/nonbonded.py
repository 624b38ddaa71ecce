"""GROMACS's charges, Lennard-Jones terms, exclusions and pairs as OpenMM forces."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from math import sqrt
from typing import Any

import openmm as mm

from openmm_rare._systems.formats.gromacs.molecules import Molecule, Pair, Term, ordered
from openmm_rare._systems.formats.gromacs.parameters import Parameters, Values

Blocks = Sequence[tuple[Molecule, range]]  # each with the first atoms of its copies

_COULOMB = 138.93545764438198  # kJ nm / (mol e^2)


def nonbonded_forces(blocks: Blocks, parameters: Parameters) -> list[Any]:
    """Return a NonbondedForce, and a force each for the Lennard-Jones terms and the pairs that it cannot hold."""
    names = sorted({atom.type_name for molecule, _ in blocks for atom in molecule.atoms})
    custom, by_type = _lennard_jones(names, parameters)
    force = mm.NonbondedForce()
    extra = mm.CustomBondForce(f"{_COULOMB!r}*q/r-C/r^6+A/r^12")
    extra.setName("Pairs")
    for name in "qCA":
        extra.addPerBondParameter(name)
    for molecule, offsets in blocks:
        exceptions, others = _exceptions(molecule)
        for offset in offsets:
            for atom in molecule.atoms:
                force.addParticle(atom.charge, *(by_type[atom.type_name] if custom is None else (1.0, 0.0)))
                if custom is not None:
                    custom.addParticle(by_type[atom.type_name])
            for (first, second), values in exceptions.items():
                force.addException(offset + first, offset + second, *values)
                if custom is not None:
                    custom.addExclusion(offset + first, offset + second)
            for _, (first, second), values in others:
                extra.addBond(offset + first, offset + second, values)
    return [one for one in (force, custom, extra if extra.getNumBonds() else None) if one is not None]


def _lennard_jones(names: list[str], parameters: Parameters) -> tuple[Any, dict[str, Values]]:
    """Return a CustomNonbondedForce, or None if a NonbondedForce will do, and each type's parameters in that force."""
    own = {name: parameters.own(name) for name in names}
    overridden = any(parameters.is_overridden(*pair) for pair in combinations_with_replacement(names, 2))
    if overridden or any(min(values) < 0 for values in own.values()):
        force = mm.CustomNonbondedForce("(a/r6)^2-b/r6; r6=r^6; a=acoef(type1, type2); b=bcoef(type1, type2)")
        force.addPerParticleParameter("type")
        table = [parameters.between(first, second) for first in names for second in names]
        for name, values in (("acoef", [sqrt(c12) for _, c12 in table]), ("bcoef", [c6 for c6, _ in table])):
            force.addTabulatedFunction(name, mm.Discrete2DFunction(len(names), len(names), values))
        by_type: dict[str, Values] = {name: (index,) for index, name in enumerate(names)}
    elif parameters.rule == 2:
        return None, own
    else:
        force = mm.CustomNonbondedForce("A1*A2/r^12-C1*C2/r^6")
        force.addPerParticleParameter("C")
        force.addPerParticleParameter("A")
        by_type = {name: tuple(map(sqrt, parameters.coefficients(values))) for name, values in own.items()}
    force.setName("LennardJonesForce")
    return force, by_type


def _exceptions(molecule: Molecule) -> tuple[dict[Pair, Values], list[Term]]:
    """Return the exceptions of a NonbondedForce, and the pairs that are none.

    A pair excludes nothing in GROMACS: it adds to the plain interaction if that is not excluded, and to itself if it is
    listed twice.
    """
    exceptions: dict[Pair, Values] = dict.fromkeys(molecule.exclusions, (0.0, 1.0, 0.0))
    free, others = set(exceptions), []
    for term in molecule.pairs:
        pair, (charges, c6, c12) = ordered(term.atoms), term.values
        if pair in free and (min(c6, c12) > 0 or c6 == c12 == 0):
            free.remove(pair)
            exceptions[pair] = (charges, (c12 / c6) ** (1 / 6), c6 * c6 / (4 * c12)) if c6 else (charges, 1.0, 0.0)
        else:
            others.append(term)
    return exceptions, others
