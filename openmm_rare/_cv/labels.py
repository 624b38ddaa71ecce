"""The names and numbers by which atoms are selected and shown."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._tags import stored

_NUCLEOTIDES = {"A", "C", "G", "U", "I", "DA", "DC", "DG", "DT", "DI"}
_BACKBONE = ("N", "CA", "C", "O")
_NUCLEIC_BACKBONE = ("P", "OP1", "OP2", "O5'", "C5'", "C4'", "C3'", "O3'")
_SHOWN = 4  # atoms or residues of a group, by name


@stored("topology.column")
@dataclass(frozen=True)
class Column:
    """A word for each atom, kept as the distinct words and each atom's place among them."""

    words: list[str]
    places: Array

    @classmethod
    def of(cls, words: Iterable[str]) -> "Column":
        known: dict[str, int] = {}
        places = [known.setdefault(word, len(known)) for word in words]
        return cls(list(known), np.array(places, dtype=np.int32))

    def __getitem__(self, atom: int) -> str:
        return self.words[self.places[atom]]

    def where(self, test: Callable[[str], object]) -> Array:
        """Return a mask of the atoms whose word passes a test."""
        return np.array([bool(test(word)) for word in self.words])[self.places]


@stored("topology.labels")
@dataclass(frozen=True)
class Labels:
    """What the user's files call each atom.

    A list of columns has one for each file that names the atoms, the most trusted first. Those of the atoms' and the
    residues' names end with OpenMM's standard names.
    """

    names: list[Column]
    residue_names: list[Column]
    chains: list[Column]
    segments: list[Column]
    residue_numbers: Array
    insertion_codes: Column
    serials: Array
    elements: Column  # symbols, and "" for none
    residue_indices: Array  # from 0
    chain_indices: Array
    bonds: Array
    other_numbering: str | None = None  # the names of two files that number the residues differently
    other_numbers: Array | None = None  # of the residues, in the second of those

    def __len__(self) -> int:
        return len(self.serials)

    @cached_property
    def water(self) -> Array:
        """The atoms of residues that are named as water, or that are one oxygen and two hydrogens."""
        oxygens, hydrogens, atoms = (self._per_residue(self._is(symbol)) for symbol in ("O", "H", None))
        return self._by_residue_name("is_water") | ((oxygens == 1) & (hydrogens == 2) & (atoms == 3))

    @cached_property
    def protein(self) -> Array:
        """The atoms of residues that are named as amino acids or caps, or that have a backbone and lie in a chain."""
        has = [self._per_residue(self.names[-1].where(name.__eq__)) > 0 for name in _BACKBONE]
        return self._by_residue_name("is_protein") | (np.all(has, axis=0) & self._linked)

    @cached_property
    def nucleic(self) -> Array:
        """The atoms of residues that are named as nucleotides, or that have a sugar and lie in a chain."""
        has = [self._per_residue(self.names[-1].where(name.__eq__)) > 0 for name in ("C1'", "O3'", "O5'")]
        return self.residue_names[-1].where(_NUCLEOTIDES.__contains__) | (np.all(has, axis=0) & self._linked)

    @cached_property
    def ions(self) -> Array:
        """The atoms that are a residue of their own, have no bond, and are no noble gas or carbon."""
        alone = (np.bincount(self.residue_indices)[self.residue_indices] == 1) & (self.bond_counts == 0)
        alone &= ~(self.protein | self.water)
        return alone & ~self.elements.where({"", "C", "He", "Ne", "Ar", "Kr", "Xe"}.__contains__)

    @cached_property
    def backbone(self) -> Array:
        return self.protein & self.names[-1].where(_BACKBONE.__contains__)

    @cached_property
    def nucleic_backbone(self) -> Array:
        return self.nucleic & self.names[-1].where(_NUCLEIC_BACKBONE.__contains__)

    @cached_property
    def sidechain(self) -> Array:
        return self.protein & ~self.names[-1].where({*_BACKBONE, "H", "HA"}.__contains__)

    @cached_property
    def bond_counts(self) -> Array:
        return np.bincount(self.bonds.ravel(), minlength=len(self))

    @cached_property
    def codes(self) -> Column:
        """Each amino acid's one letter, and "" for other residues."""
        standard = self.residue_names[-1]
        return Column([_residue_named(word).code or "" for word in standard.words], standard.places)

    def residue(self, atom: int) -> str:
        """Return the name of an atom's residue for a message, such as "A:ALA31"."""
        place = self.chains[0][atom] or self.segments[0][atom]
        name, number = self.residue_names[0][atom], f"{self.residue_numbers[atom]}{self.insertion_codes[atom]}"
        return f"{place}{':' * bool(place)}{name}{' ' * name[-1:].isdigit()}{number}"

    def atom(self, atom: int) -> str:
        """Return an atom's name for a message, such as "A:ALA31-CA"."""
        return f"{self.residue(atom)}-{self.names[0][atom]}"

    def describe(self, atoms: list[int]) -> str:
        """Return a group's size, and its atoms by name and index, or for many atoms its residues."""
        if len(atoms) <= _SHOWN:
            listed = ", ".join(f"{self.atom(atom)} (index {atom})" for atom in atoms)
            return f"{len(atoms)} atom{'s' * (len(atoms) > 1)}: {listed}"
        firsts = np.array(atoms)[np.unique(self.residue_indices[atoms], return_index=True)[1]].tolist()
        if len(firsts) <= _SHOWN:
            residues = ", ".join(map(self.residue, firsts))
        else:
            kinds = _shortened(list(dict.fromkeys(self.residue_names[0][atom] for atom in firsts)))
            residues = f"{len(firsts)} residues ({kinds}) from {self.residue(firsts[0])} to {self.residue(firsts[-1])}"
        names = _shortened(list(dict.fromkeys(self.names[0][atom] for atom in atoms)))
        return f"{len(atoms)} atoms ({names}) in {residues}, indices {atoms[0]} to {atoms[-1]}"

    @cached_property
    def _linked(self) -> Array:
        """The atoms of residues that have a bond to another residue."""
        ends = self.residue_indices[self.bonds]
        return np.isin(self.residue_indices, ends[ends[:, 0] != ends[:, 1]])

    def _is(self, symbol: str | None) -> Array:
        """Return a mask of one element's atoms, or for None of those that have any element."""
        return self.elements.where(bool if symbol is None else symbol.__eq__)

    def _per_residue(self, mask: Array) -> Array:
        """Return for each atom how many atoms of its residue are in a mask."""
        return np.bincount(self.residue_indices, mask)[self.residue_indices]

    def _by_residue_name(self, kind: str) -> Array:
        return self.residue_names[-1].where(lambda name: getattr(_residue_named(name), kind))


def _residue_named(name: str) -> Any:
    """Return an MDTraj residue, which knows from its name what kind it is."""
    import mdtraj  # slow to import

    topology = mdtraj.Topology()
    return topology.add_residue(name, topology.add_chain())


def _shortened(words: list[str]) -> str:
    return " ".join(words if len(words) <= 2 * _SHOWN else [*words[: 2 * _SHOWN], "..."])
