"""Reference structures, for variables such as the RMSD."""

from pathlib import Path

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.images import assemble
from openmm_rare._cv.labels import Labels
from openmm_rare._cv.molecules import gathered, made_whole
from openmm_rare._errors import InputError
from openmm_rare._systems.matching import matching_atoms
from openmm_rare._systems.naming import labels_of, topology_of
from openmm_rare._systems.structures import Structure, read_structure


def read_reference(file: Path, atoms: list[int], labels: Labels, molecules: Array) -> Array:
    """Return the positions of some atoms in a structure file, with their molecules whole and together.

    A file with names may hold any part of the system with those atoms. One without holds all of it, or just them.
    """
    structure = read_structure(file)
    count = len(structure.positions)
    all_alike = len(labels.names[0].words) == len(labels.residue_names[0].words) == 1
    if (theirs := _labels(structure)) is not None and not all_alike:
        chosen = matching_atoms(atoms, labels, theirs, file.name)
    elif count in (len(labels), len(atoms)):
        chosen = atoms if count == len(labels) else list(range(count))
    else:
        raise InputError(
            f"there are no names to match the atoms by, so {file} must have the system's {len(labels)} atoms or the "
            f"group's {len(atoms)}, and it has {count}."
        )
    box = None if structure.space_group else structure.box
    if count != len(labels):  # a part may come from a crystal, whose cell is smaller than a complex
        return made_whole(structure.positions, np.zeros((0, 2), int) if theirs is None else theirs.bonds, box)[chosen]
    same_order = theirs is None or chosen == atoms
    positions = made_whole(structure.positions, labels.bonds if theirs is None or same_order else theirs.bonds, box)
    if same_order and (assembly := assemble(np.array(atoms), positions, molecules, box)).touching:
        return positions[chosen] + assembly.shifts
    return gathered(positions[chosen], molecules[atoms], box)


def _labels(structure: Structure) -> Labels | None:
    if (file := structure.labels) is None:
        return None
    return labels_of(structure.topology or topology_of(file, [None] * len(file.names), np.zeros((0, 2), int)), [file])
