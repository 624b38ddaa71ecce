"""The expression language's functions of selections.

Small groups are written into the program term by term, so that they compile and have a gradient. For the others, a
`Measure` computes the value in NumPy.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import sympy as sp

from openmm_rare._arrays import Array
from openmm_rare._cv import measures
from openmm_rare._cv.functions import Expr
from openmm_rare._cv.geometry import Geometry, Vector
from openmm_rare._cv.images import Assembly, assemble
from openmm_rare._cv.labels import Labels
from openmm_rare._cv.molecules import Atoms
from openmm_rare._errors import InputError

# The largest groups that are written out term by term
WRITTEN_ATOMS = 100
WRITTEN_PAIRS = 300
_CONTACT = 0.45  # nm
_NEAR_RESIDUES = 3  # along a chain, within which no pair is a native contact
_HYDROGEN_BOND, _HYDROGEN_BOND_ANGLE = 0.35, math.radians(30)  # nm from donor to acceptor, and at the donor


@dataclass(frozen=True)
class TopologyContext:
    """What variables may know of the system besides its positions."""

    atoms: Atoms
    select: Callable[[str], list[int]]
    reference: Callable[[str, str], Array]  # from a selection and a file's name, the selection's positions there
    energy: measures.Measure | None = None
    labels: Labels | None = None
    start: Array | None = None  # the positions that extended groups take their images from. None under input rules 1
    assemblies: Mapping[str, Assembly] = field(default_factory=dict)  # by selection, those that a run has stored


class Groups:
    """Builds the functions of selections. Each method takes a selection's text, and returns program values."""

    def __init__(self, geometry: Geometry, topology_context: TopologyContext) -> None:
        self._geometry, self._topology, self._box = geometry, topology_context, geometry.box
        self._centres: dict[str, Vector] = {}
        self.assemblies = dict(topology_context.assemblies)
        self.selections: dict[str, list[int]] = {}  # all that have been used
        self.fixed_images: dict[str, Array] = {}  # the shifts of the atoms of those that are extended
        self.scattered_points: list[str] = []  # whose molecules are far apart
        self.fitted_on_themselves: list[str] = []  # by an rmsd() that names no group to fit on

    @property
    def points(self) -> list[str]:
        """The selections that have been used as points."""
        return list(self._centres)

    def centre(self, text: str) -> Vector:
        """Return the centre of mass."""
        if text not in self._centres:
            group = self._group(text, as_point=True)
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

    def rmsd(self, text: str, file: str, fitted_text: str | None = None) -> Expr:
        """Return a group's RMSD from a reference, after a fit on itself or on another group."""
        group, fitted, axes = self._group(text), self._group(fitted_text or text), self._geometry.dimensions
        if len(fitted.atoms) < 3:
            raise InputError("rmsd() needs at least three atoms to fit on. Select more.")
        if fitted_text is None:
            self.fitted_on_themselves.append(text)
            return self._geometry.measure(measures.Rmsd(group, self._topology.reference(text, file)[:, :axes]))[0]
        reference = self._topology.reference(f"({text}) or ({fitted_text})", file)[:, :axes]
        both = np.union1d(group.atoms, fitted.atoms)
        own, fitted_reference = (reference[np.searchsorted(both, one.atoms)] for one in (group, fitted))
        return self._geometry.measure(measures.FittedRmsd(group, own, fitted, fitted_reference))[0]

    def min_distance(self, text: str, other: str) -> Expr:
        """Return the least distance between two selections."""
        atoms, others = self._select(text), self._select(other)
        if len({*atoms, *others}) < 2:
            raise InputError("min_distance() names the same atom twice. Give different atoms.")
        if len(atoms) * len(others) > WRITTEN_ATOMS:
            return self._geometry.measure(measures.LeastDistance(np.array(atoms), np.array(others), self._box))[0]
        return self._geometry.least_distance([pair for pair in itertools.product(atoms, others) if pair[0] != pair[1]])

    def hydrogen_bonds(self, text: str, other: str, distance: Expr | None = None, angle: Expr | None = None) -> Expr:
        """Return the number of hydrogen bonds between two selections, in either direction."""
        if (labels := self._topology.labels) is None:
            raise InputError("hydrogen_bonds() needs the atoms' elements and bonds, which this run has not kept.")
        polar, hydrogens = labels.elements.where(("N", "O").__contains__), labels.elements.where("H".__eq__)
        bonds = np.concatenate((labels.bonds, labels.bonds[:, ::-1]))
        donors = bonds[polar[bonds[:, 0]] & hydrogens[bonds[:, 1]]]
        first, second = (np.array(atoms)[polar[atoms]] for atoms in (self._select(text), self._select(other)))
        ways = [
            (donors[np.isin(donors[:, 0], one)], acceptors) for one, acceptors in ((first, second), (second, first))
        ]
        if not (ways := [(giving, taking) for giving, taking in ways if len(giving) and len(taking)]):
            raise InputError("one selection needs an N or O atom with a hydrogen, and the other an N or O atom.")
        if angle is not None and not (angle.is_Number and 0 < angle <= math.pi):
            raise InputError("the angle of hydrogen_bonds() is a plain number in radians, such as 30*deg.")
        reach = _HYDROGEN_BOND if distance is None else _constant(distance)
        measure = measures.HydrogenBonds(tuple(ways), reach, float(angle or _HYDROGEN_BOND_ANGLE), self._box)
        return self._geometry.measure(measure)[0]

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
        atoms, others = self._select(text), self._select(other)
        if len(atoms) * len(others) > WRITTEN_PAIRS:
            measure = measures.Coordination(np.array(atoms), np.array(others), _constant(r0), self._box)
            return self._geometry.measure(measure)[0]
        pairs = sorted({(min(pair), max(pair)) for pair in itertools.product(atoms, others) if pair[0] != pair[1]})
        return sp.Add(*(self._geometry.bond(*pair, r0) for pair in pairs))

    def coordination_moment(self, text: str, r0: Expr, power: Expr) -> Expr:
        if not (power.is_Number and float(power).is_integer() and 2 <= power <= 16):
            raise InputError("the last argument of coordination_moment() is a whole number from 2 to 16.")
        atoms = self._select(text)
        if len(atoms) > WRITTEN_ATOMS:
            measure = measures.CoordinationMoment(np.array(atoms), _constant(r0), int(power), self._box)
            return self._geometry.measure(measure)[0]
        return self._geometry.coordination_moment(atoms, r0, int(power))

    def _select(self, text: str) -> list[int]:
        self.selections[text] = self._topology.select(text)
        return self.selections[text]

    def _group(self, text: str, as_point: bool = False) -> measures.Group:
        """Return a selection with its masses and images.

        Layers of molecules that do not touch count as extended only for a point. They may be a vapour, whose size must
        come out small wherever it condenses.
        """
        atoms, known = np.array(self._select(text)), self._topology
        masses = known.atoms.masses[atoms]
        masses = masses if masses.any() else np.ones(len(atoms))
        shifts = None
        if known.start is not None:
            if text not in self.assemblies:
                self.assemblies[text] = assemble(atoms, known.start, known.atoms.molecules, self._box)
            assembly = self.assemblies[text]
            if as_point and assembly.doubtful:
                self.scattered_points.append(text)
            if assembly.extended and (assembly.touching or as_point):
                shifts = self.fixed_images[text] = assembly.shifts
        return measures.Group(atoms, masses / masses.sum(), known.atoms.molecules[atoms], self._box, shifts)

    def _is_measured(self, group: measures.Group) -> bool:
        """Return whether a group needs a `Measure`: it is large, or gathers several molecules in a triclinic box."""
        gathers = group.shifts is None and np.ptp(group.molecules)
        return len(group.atoms) > WRITTEN_ATOMS or bool(self._geometry.triclinic_shifts and gathers)

    def _written(self, group: measures.Group) -> list[Vector]:
        if group.shifts is not None:
            return self._geometry.shifted(group.atoms.tolist(), group.shifts.tolist())
        return self._geometry.gathered(group.atoms.tolist(), group.molecules.tolist())


def _constant(value: Expr) -> float:
    if not (value.is_Number and value > 0):
        raise InputError("the distance must be a plain number above zero here, in nm.")
    return float(value)
