"""Reference structures, for variables such as the RMSD."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.images import assemble
from openmm_rare._cv.labels import Labels
from openmm_rare._cv.molecules import gathered, lattice_part, made_whole, molecule_numbers
from openmm_rare._errors import InputError
from openmm_rare._systems.matching import matching_atoms
from openmm_rare._systems.naming import labels_of, topology_of
from openmm_rare._systems.structures import Structure, read_structure

_LIKE_THE_BOX = 0.15  # relative. A cell that differs by less is taken for the box of a simulation
_NEXT_ATOM = 0.8  # nm, within which the next atom of a molecule lies


def read_reference(
    file: Path, atoms: list[int], labels: Labels, molecules: Array, box: Array | None, warn: Callable[[str], None]
) -> Array:
    """Return the positions of some atoms in a structure file, with their molecules whole and together.

    A file with names may hold any part of the system with those atoms. One without holds all of it, or just them.
    """
    structure = read_structure(file)
    count = len(structure.positions)
    all_alike = len(labels.names[0].words) == len(labels.residue_names[0].words) == 1
    if (theirs := _labels(structure)) is not None and not all_alike:
        chosen = matching_atoms(atoms, labels, theirs, structure.positions, file.name, warn)
    elif count in (len(labels), len(atoms)):
        chosen = atoms if count == len(labels) else list(range(count))
    else:
        raise InputError(
            f"there are no names to match the atoms by, so {file} must have the system's {len(labels)} atoms or the "
            f"group's {len(atoms)}, and it has {count}."
        )
    cell, positions = None if structure.space_group else structure.box, structure.positions
    if count == len(labels) and chosen == atoms:
        pairs = labels.bonds
    elif cell is not None and box is not None and np.abs(cell - box).max() < _LIKE_THE_BOX * box.max():
        pairs = _neighbours_in_file(positions, cell)
    else:  # such a cell may be a crystal's, which is smaller than a complex
        return made_whole(positions, np.zeros((0, 2), int) if theirs is None else theirs.bonds, cell)[chosen]
    positions = made_whole(positions, pairs, cell)
    if (assembly := assemble(np.array(chosen), positions, molecule_numbers(count, pairs), cell)).touching:
        return positions[chosen] + assembly.shifts
    return gathered(positions[chosen], molecules[atoms], cell)


def _neighbours_in_file(positions: Array, box: Array) -> Array:
    """Return the pairs of atoms that follow each other and lie close. They stand in for bonds that a file lacks."""
    steps = np.diff(positions, axis=0)
    firsts = np.flatnonzero(np.linalg.norm(steps - lattice_part(steps, box), axis=1) < _NEXT_ATOM)
    return np.column_stack((firsts, firsts + 1))


def _labels(structure: Structure) -> Labels | None:
    if (file := structure.labels) is None:
        return None
    return labels_of(structure.topology or topology_of(file, [None] * len(file.names), np.zeros((0, 2), int)), [file])
