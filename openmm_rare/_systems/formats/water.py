"""Water, told by its atoms and bonds. OpenMM tells it by a few names, and leaves any other water flexible."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from openmm import app

from openmm_rare._systems.remarks import Remarks

_USUAL = {"HOH", "WAT", "TIP3", "SOL"}


class Water(NamedTuple):
    """One molecule, by the indices of its residue and its atoms."""

    residue: int
    oxygen: int
    hydrogens: tuple[int, int]
    sites: tuple[int, ...]  # without an element


def find_waters(
    residues: Iterable[Sequence[int]], elements: Sequence[app.Element | None], bonds: Iterable[tuple[int, int]]
) -> list[Water]:
    """Return the residues that are an oxygen with two hydrogens and perhaps extra sites, and bonded to no other."""
    neighbours: list[set[int]] = [set() for _ in elements]
    for first, second in bonds:
        neighbours[first].add(second)
        neighbours[second].add(first)
    waters = []
    for index, atoms in enumerate(residues):
        oxygens, hydrogens, sites = (
            [atom for atom in atoms if elements[atom] is element]
            for element in (app.element.oxygen, app.element.hydrogen, None)
        )
        if (len(oxygens), len(hydrogens), len(atoms) - len(sites)) != (1, 2, 3) or len(sites) > 3:
            continue
        if neighbours[oxygens[0]] >= set(hydrogens) and all(neighbours[atom] <= set(atoms) for atom in atoms):
            waters.append(Water(index, oxygens[0], (hydrogens[0], hydrogens[1]), tuple(sites)))
    return waters


def note_water_names(names: Iterable[str], remarks: Remarks) -> None:
    """Note which residues of unusual names were taken for water."""
    if unusual := sorted(set(names) - _USUAL):
        remarks.note(f"took the residues {', '.join(unusual)} for water")
