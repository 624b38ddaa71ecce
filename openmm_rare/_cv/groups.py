"""The expression language's functions of selections.

Small groups are written into the program term by term, so that they compile and have a gradient. For the others, a
`Measure` computes the value in NumPy.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sympy as sp

from openmm_rare._arrays import Array
from openmm_rare._cv import measures
from openmm_rare._cv.functions import Expr
from openmm_rare._cv.geometry import Geometry, Vector
from openmm_rare._cv.molecules import Atoms
from openmm_rare._errors import InputError

# The largest groups that are written out term by term
WRITTEN_ATOMS = 100
WRITTEN_PAIRS = 300
_CONTACT = 0.45  # nm
_NEAR_RESIDUES = 3  # along a chain, within which no pair is a native contact


@dataclass(frozen=True)
class TopologyContext:
    """What variables may know of the system besides its positions."""

    atoms: Atoms
    select: Callable[[str], list[int]]
    reference: Callable[[str, str], Array]  # from a selection and a file's name, the selection's positions there
    energy: measures.Measure | None = None


class Groups:
    """Builds the functions of selections. Each method takes a selection's text, and returns program values."""

    def __init__(self, geometry: Geometry, topology_context: TopologyContext) -> None:
        self._geometry, self._topology, self._box = geometry, topology_context, geometry.box
        self._centres: dict[str, Vector] = {}

    def centre(self, text: str) -> Vector:
        """Return the centre of mass."""
        if text not in self._centres:
            group = self._group(text)
            if self._is_measured(group):
                self._centres[text] = self._geometry.measure(measures.Centre(group))
            else:
                self._centres[text] = self._geometry.mean(self._written(group), group.shares.tolist())
        return self._centres[text]

    def radius_of_gyration(self, text: str) -> Expr:
        group = self._group(text)
        if self._is_measured(group):
            return self._geometry.measure(measures.Gyration(group))[0]
        return self._geometry.spread(self._written(group), group.shares.tolist())

    def rmsd(self, text: str, file: str) -> Expr:
        group = self._group(text)
        if len(group.atoms) < 3:
            raise InputError("rmsd() needs at least three atoms. Select more.")
        reference = self._topology.reference(text, file)[:, : self._geometry.dimensions]
        return self._geometry.measure(measures.Rmsd(group, reference))[0]

    def native_contacts(self, text: str, file: str, within: Expr | None = None) -> Expr:
        """Return the fraction that is formed of the contacts in a reference structure."""
        from scipy.spatial import KDTree  # slow to import

        group, reference = self._group(text), self._topology.reference(text, file)
        cutoff = _CONTACT if within is None else _constant(within)
        near = KDTree(reference).query_pairs(cutoff, output_type="ndarray")
        residues, molecules = self._topology.atoms.residues[group.atoms][near], group.molecules[near]
        near = near[(np.abs(residues[:, 0] - residues[:, 1]) > _NEAR_RESIDUES) | (molecules[:, 0] != molecules[:, 1])]
        if not len(near):
            raise InputError(
                f"no two atoms of '{text}' that are over {_NEAR_RESIDUES} residues apart lie within {cutoff:g} nm in "
                f"{file}. Select all heavy atoms, or give a longer distance as a third argument."
            )
        lengths = np.linalg.norm(reference[near[:, 0]] - reference[near[:, 1]], axis=1)
        return self._geometry.measure(measures.Contacts(group.atoms[near], lengths, self._box))[0]

    def coordination(self, text: str, other: str, r0: Expr) -> Expr:
        """Return the sum of 1 / (1 + (r / r0)^6) over the pairs between two selections."""
        atoms, others = self._topology.select(text), self._topology.select(other)
        if len(atoms) * len(others) > WRITTEN_PAIRS:
            measure = measures.Coordination(np.array(atoms), np.array(others), _constant(r0), self._box)
            return self._geometry.measure(measure)[0]
        pairs = sorted({(min(pair), max(pair)) for pair in itertools.product(atoms, others) if pair[0] != pair[1]})
        return sp.Add(*(self._geometry.bond(*pair, r0) for pair in pairs))

    def coordination_moment(self, text: str, r0: Expr, power: Expr) -> Expr:
        if not (power.is_Number and float(power).is_integer() and 2 <= power <= 16):
            raise InputError("the last argument of coordination_moment() is a whole number from 2 to 16.")
        atoms = self._topology.select(text)
        if len(atoms) > WRITTEN_ATOMS:
            measure = measures.CoordinationMoment(np.array(atoms), _constant(r0), int(power), self._box)
            return self._geometry.measure(measure)[0]
        return self._geometry.coordination_moment(atoms, r0, int(power))

    def _group(self, text: str) -> measures.Group:
        atoms = np.array(self._topology.select(text))
        masses = self._topology.atoms.masses[atoms]
        masses = masses if masses.any() else np.ones(len(atoms))
        return measures.Group(atoms, masses / masses.sum(), self._topology.atoms.molecules[atoms], self._box)

    def _is_measured(self, group: measures.Group) -> bool:
        """Return whether a group needs a `Measure`: it is large, or has several molecules in a triclinic box."""
        return len(group.atoms) > WRITTEN_ATOMS or bool(self._geometry.triclinic_shifts and np.ptp(group.molecules))

    def _written(self, group: measures.Group) -> list[Vector]:
        return self._geometry.gathered(group.atoms.tolist(), group.molecules.tolist())


def _constant(value: Expr) -> float:
    if not (value.is_Number and value > 0):
        raise InputError("the distance must be a plain number above zero here, in nm.")
    return float(value)
