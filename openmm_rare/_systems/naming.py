"""From what the user's files call the atoms to one set of labels, and to a topology where there is none."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from openmm import app

from openmm_rare._arrays import Array
from openmm_rare._cv.labels import Column, Labels
from openmm_rare._systems.file_labels import FileLabels

_T = TypeVar("_T")


def labels_of(topology: app.Topology, files: Sequence[FileLabels] = (), bonds: Array | None = None) -> Labels:
    """Return the labels of a topology's atoms.

    `files` come in the order in which their numbers are trusted. What none of them has is taken from the topology.
    `bonds` stand in for the topology's, and may hold repeats and a rigid water's pair of hydrogens.
    """
    atoms = list(topology.atoms())
    own = _as_file(atoms)

    def first(columns: Sequence[Sequence[_T] | None]) -> Sequence[_T]:
        return next(column for column in columns if column is not None)

    def filled(columns: Sequence[Sequence[str] | None]) -> list[Column]:
        return [Column.of(column) for column in columns if column and any(column)] or [Column.of([""] * len(atoms))]

    numbered = next(one for one in (*files, own) if one.residue_numbers is not None)
    if bonds is None:
        bonds = np.array([(one.index, other.index) for one, other in topology.bonds()], dtype=np.int32).reshape(-1, 2)
    elements = Column.of(atom.element.symbol if atom.element else "" for atom in atoms)
    bonds = np.unique(np.sort(bonds, axis=1), axis=0)
    bond_counts = np.bincount(bonds.ravel(), minlength=len(atoms))
    labels = Labels(
        names=[Column.of(one.names) for one in (*files, own)],
        residue_names=[Column.of(one.residue_names) for one in (*files, own)],
        chains=filled([one.chains for one in files or [own]]),
        segments=filled([one.segments for one in files or [own]]),
        residue_numbers=np.array(numbered.residue_numbers),
        insertion_codes=filled([numbered.insertion_codes])[0],
        serials=np.array(first([one.serials for one in (*files, own)])),
        elements=elements,
        residue_indices=np.array([atom.residue.index for atom in atoms]),
        chain_indices=np.array([atom.residue.chain.index for atom in atoms]),
        bonds=bonds[~elements.where("H".__eq__)[bonds].all(axis=1) | (bond_counts[bonds] == 1).all(axis=1)],
    )
    for other in files:
        if other.residue_numbers is not None and other is not numbered:
            numbers = np.where(labels.protein | labels.nucleic, other.residue_numbers, labels.residue_numbers)
            if (numbers != labels.residue_numbers).any():
                return replace(labels, other_numbering=f"{numbered.file}, and not {other.file}", other_numbers=numbers)
    return labels


def _as_file(atoms: list[app.Atom]) -> FileLabels:
    """Return what a topology calls its atoms. OpenMM keeps a PSF file's segments as chains with long names."""

    def number(text: object, otherwise: int) -> int:
        return int(str(text)) if str(text).strip().lstrip("-").isdigit() else otherwise

    chains = [str(atom.residue.chain.id).strip() for atom in atoms]
    return FileLabels(
        "the topology",
        [atom.name for atom in atoms],
        [atom.residue.name for atom in atoms],
        [number(atom.residue.id, atom.residue.index + 1) for atom in atoms],
        [atom.residue.insertionCode.strip() for atom in atoms],
        chains,
        [chain if len(chain) > 1 and not chain.isdigit() else "" for chain in chains],
        [number(atom.id, atom.index + 1) for atom in atoms],
    )


def topology_of(file: FileLabels, elements: Sequence[app.Element | None], bonds: Array) -> app.Topology:
    """Return a topology with OpenMM's standard names, for a file that has names and no more."""
    app.PDBFile._loadNameReplacementTables()
    topology, count = app.Topology(), len(file.names)
    segments, codes = file.segments or [""] * count, file.insertion_codes or [""] * count
    keys = list(zip(segments, file.residue_names, file.residue_numbers or range(count), codes, strict=True))
    atoms = []
    for index, (segment, name, number, code) in enumerate(keys):
        if not index or segment != segments[index - 1]:
            chain = topology.addChain(segment or None)
        if not index or keys[index] != keys[index - 1]:
            residue = topology.addResidue(
                app.PDBFile._residueNameReplacements.get(name, name), chain, str(number), code
            )
        standard = app.PDBFile._atomNameReplacements.get(residue.name, {})
        atoms.append(topology.addAtom(standard.get(file.names[index], file.names[index]), elements[index], residue))
    for first, second in bonds.tolist():
        topology.addBond(atoms[first], atoms[second])
    return topology


def disagreement(first: FileLabels, second: FileLabels) -> str | None:
    """Return a warning if two files seem to list the atoms in different orders, or else None.

    Programs spell names differently, so only the first letters are compared, and residues of one atom are let pass.
    """
    letters = [[name.lstrip("0123456789")[:1].upper() for name in one.names] for one in (first, second)]
    differing = [
        atom
        for atom, (one, other) in enumerate(zip(*letters, strict=True))
        if one != other and {one, other} & set("CHNO") and not _is_alone(first, atom)
    ]
    if not differing:
        return None
    atom = differing[0]
    return (
        f"{len(differing)} atom(s) have different names in {first.file} and {second.file}, the first at index {atom} "
        f"({first.names[atom]} and {second.names[atom]}). Atoms are paired by their order: check that it is the same."
    )


def _is_alone(file: FileLabels, atom: int) -> bool:
    """Return whether an atom is named like its residue, as an ion is."""
    return file.names[atom].strip("+-0123456789").upper() == file.residue_names[atom].strip("+-0123456789").upper()
