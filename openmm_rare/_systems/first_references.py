"""Reference structures as input rules 1 match them. Only the runs that began under those rules use this."""

from pathlib import Path

import openmm as mm

from openmm_rare._arrays import Array
from openmm_rare._cv.first_selections import FirstSelector
from openmm_rare._cv.molecules import Atoms, bonds, gathered, made_whole
from openmm_rare._errors import InputError
from openmm_rare._systems.models import Model
from openmm_rare._systems.structures import read_structure


def read_first_reference(
    file: Path, group: str, atoms: Atoms, select: FirstSelector, model: Model | None = None
) -> Array:
    """Return the positions of the selection `group` in a structure file.

    The file holds the whole system, or the group alone, or anything in which the selection finds the group.
    """
    structure = read_structure(file)
    positions, box, topology = structure.positions, structure.box, structure.topology
    wanted, whole = select(group), len(positions) == len(atoms.masses)
    chosen = wanted if whole else list(range(len(positions)))
    if topology is not None and len({name for _, name in select.labels(list(range(len(atoms.masses))))}) > 1:
        theirs = FirstSelector(topology)
        chosen = chosen if len(positions) == len(wanted) else theirs(group)
        if len(chosen) == len(wanted):
            chosen = _by_name(select.labels(wanted), theirs.labels(chosen), chosen, file)
    if len(chosen) != len(wanted):
        raise InputError(f"'{group}' has {len(wanted)} atoms in the system, and {len(chosen)} in {file}. Match them.")
    if topology is not None:
        positions = made_whole(positions, bonds(mm.System(), topology), box)
    elif whole and model is not None:
        positions = made_whole(positions, bonds(model.system, model.topology), box)
    # A part of the system may come from a crystal, whose cell is smaller than a complex.
    return gathered(positions[chosen], atoms.molecules[wanted], box if whole else None)


def _by_name(ours: list[tuple[int, str]], theirs: list[tuple[int, str]], chosen: list[int], file: Path) -> list[int]:
    """Return `chosen` in the order of our atoms' names, since programs order the atoms of a residue differently."""
    places = dict(zip(theirs, chosen, strict=True))
    if ours != theirs and (len(places) < len(ours) or places.keys() != set(ours)):
        residue, name = next((label for label in ours if label not in places), ours[0])
        raise InputError(f"{file} has no single atom {name} in residue {residue + 1} of the group. Match their names.")
    return chosen if ours == theirs else [places[label] for label in ours]
