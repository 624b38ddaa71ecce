"""Finding a group's atoms in another structure, by the sequence of its residues and the names of their atoms."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from openmm_rare._cv.labels import Labels
from openmm_rare._errors import InputError

_MUTATED = 0.1  # of the residues that two chains share, which may differ if they are outside the group
_VARIANTS = {  # of a residue, by its protons or its place in the chain, beyond those that OpenMM renames
    "CYS": "CYX CYM CYS2 CYSH",
    "ASP": "ASH ASPH ASPP",
    "GLU": "GLH GLUH GLUP",
    "LYS": "LYN LYSH LYSN LSN",
    "HIS": "HID HIE HIP HSD HSE HSP HISA HISB HISD HISE HISH",
}
_PLAIN = {variant: name for name, variants in _VARIANTS.items() for variant in variants.split()}

_Pairing = dict[int, int]  # from residues of the system to those of the other structure, by index


class _Residue(NamedTuple):
    kind: str
    chain: str
    number: int
    code: str
    atoms: range


def matching_atoms(atoms: list[int], ours: Labels, theirs: Labels, file: str) -> list[int]:
    """Return the index in `theirs` of each of `atoms`, or raise InputError if that is missing or ambiguous."""
    own, other = _residues(ours), _residues(theirs)
    wanted = ours.residue_indices[atoms].tolist()
    if [residue.kind for residue in own] == [residue.kind for residue in other]:
        pairing = {residue: residue for residue in wanted}
    else:
        pairing = _paired_residues(set(wanted), own, other, ours, file)
    found = []
    by_residue: dict[int, list[int]] = defaultdict(list)
    for atom, residue in zip(atoms, wanted, strict=True):
        by_residue[residue].append(atom)
    for residue, members in by_residue.items():
        found += _paired_atoms(members, own[residue], other[pairing[residue]], ours, theirs, file)
    return found


def _residues(labels: Labels) -> list[_Residue]:
    firsts = np.unique(labels.residue_indices, return_index=True)[1].tolist()
    residues = []
    for first, stop in zip(firsts, [*firsts[1:], len(labels)], strict=True):
        name, chain = labels.residue_names[-1][first], labels.chains[0][first] or labels.segments[0][first]
        kind = "HOH" if labels.water[first] else _PLAIN.get(name, name)
        number, code = int(labels.residue_numbers[first]), labels.insertion_codes[first]
        residues.append(_Residue(kind, chain, number, code, range(first, stop)))
    return residues


def _chains(residues: list[_Residue], labels: Labels) -> list[list[int]]:
    """Return the runs of residues that are each bonded to the one before, so that a disulfide joins no two chains.

    A ligand or a water is a chain of one. Amino acids with no bonds, as in a model of beads, go by their chain's name.
    """
    links = {(first, second) for first, second in labels.residue_indices[labels.bonds].tolist() if first != second}
    linked = {index for link in links for index in link}
    chains: list[list[int]] = []
    for index, residue in enumerate(residues):
        before = index - 1
        beads = all(labels.protein[residues[one].atoms[0]] and one not in linked for one in (before, index))
        if index and residue.chain == residues[before].chain and (beads or (before, index) in links):
            chains[-1].append(index)
        else:
            chains.append([index])
    return chains


def _paired_residues(wanted: set[int], own: list[_Residue], other: list[_Residue], ours: Labels, file: str) -> _Pairing:
    """Pair the wanted residues, one chain at a time, where most of that chain's sequence agrees.

    Among equal copies the same chain and numbers decide, or else the order if both structures have equally many.
    """
    copies: dict[tuple[str, ...], list[list[int]]] = defaultdict(list)
    for members in _chains(own, ours):
        copies[tuple(own[index].kind for index in members)].append(members)
    numbered = {(residue.chain, residue.number, residue.code): index for index, residue in enumerate(other)}

    pairing: _Pairing = {}
    for alike in copies.values():
        touched = [members for members in alike if wanted.intersection(members)]
        for members in touched:
            needed = [index for index in members if index in wanted]
            name = ours.residue(own[needed[0]].atoms[0])
            if not (best := _best_placements(members, needed, own, other, numbered)):
                sequence = "-".join(own[index].kind for index in needed[:6]) + "..." * (len(needed) > 6)
                raise InputError(
                    f"{file} does not hold the group's residues from {name} on ({sequence}) with the same neighbours. "
                    "Give a structure that has them all, under the same names, or select fewer."
                )
            chosen = _one_of(best, own[needed[0]], needed[0], other, members, [alike, touched])
            if chosen is None or not set(chosen.values()).isdisjoint(pairing.values()):
                raise InputError(
                    f"{file} has {len(best)} place(s) that fit {name}, and nothing tells which is its own. "
                    "Give the system's chains and numbers there, or keep just the group's molecules in it."
                )
            pairing |= chosen
    return pairing


def _best_placements(
    members: list[int],
    needed: list[int],
    own: list[_Residue],
    other: list[_Residue],
    numbered: dict[tuple[str, int, str], int],
) -> list[_Pairing]:
    """Return the pairings of a chain's needed residues under which the most of all its residues agree.

    Each chain of the other structure has its own best, since the copies in a crystal lack different residues.
    """
    scores: dict[tuple[int, ...], int] = {}
    for placement in _placements(members, needed[0], own, other, numbered):
        agreeing = {index for index, place in placement.items() if own[index].kind == other[place].kind}
        if agreeing.issuperset(needed) and len(agreeing) >= (1 - _MUTATED) * len(placement):
            places = tuple(placement[index] for index in needed)
            scores[places] = max(scores.get(places, 0), len(agreeing))
    most: dict[str, int] = defaultdict(int)
    for places, score in scores.items():
        most[other[places[0]].chain] = max(most[other[places[0]].chain], score)
    return [
        dict(zip(needed, places, strict=True))
        for places, score in scores.items()
        if score == most[other[places[0]].chain] >= max(most.values()) / 2
    ]


def _placements(
    members: list[int],
    anchor: int,
    own: list[_Residue],
    other: list[_Residue],
    numbered: dict[tuple[str, int, str], int],
) -> Iterator[_Pairing]:
    """Yield each way to lay a chain along one of the other structure: by order, or by numbers and an offset."""
    for place, start in enumerate(other):
        if start.kind != own[anchor].kind:
            continue
        in_order = ((index, place + index - anchor) for index in members)
        yield {
            index: there
            for index, there in in_order
            if 0 <= there < len(other) and other[there].chain == start.chain and _is_like(other[there], own[index])
        }
        offset = start.number - own[anchor].number
        keys = ((index, (start.chain, own[index].number + offset, own[index].code)) for index in members)
        by_number = {index: numbered[key] for index, key in keys if key in numbered}
        yield {index: there for index, there in by_number.items() if _is_like(other[there], own[index])}


def _is_like(first: _Residue, second: _Residue) -> bool:
    """Return False for water against anything else, which is past the end of a chain and is no mutation."""
    return (first.kind == "HOH") == (second.kind == "HOH")


def _one_of(
    best: list[_Pairing],
    residue: _Residue,
    index: int,
    other: list[_Residue],
    members: list[int],
    orders: list[list[list[int]]],
) -> _Pairing | None:
    """Choose among placements that fit equally well. `orders` are lists of like chains that include `members`."""
    in_chain = [one for one in best if residue.chain and other[one[index]].chain == residue.chain]
    by_number = [one for one in in_chain or best if other[one[index]].number == residue.number]
    for narrowed in (by_number, in_chain):
        if len(narrowed) == 1:
            return narrowed[0]
    return next((best[order.index(members)] for order in orders if len(order) == len(best)), None)


def _paired_atoms(
    atoms: list[int], own: _Residue, other: _Residue, ours: Labels, theirs: Labels, file: str
) -> list[int]:
    """Pair some atoms of a residue by their standard names, or else by the files' names."""
    for column in (-1, 0):
        names, their_names = ours.names[column], [theirs.names[column][atom] for atom in other.atoms]
        if [names[atom] for atom in own.atoms] == their_names:
            return [other.atoms[own.atoms.index(atom)] for atom in atoms]
        missing = [atom for atom in atoms if their_names.count(names[atom]) != 1]
        if not missing and len({names[atom] for atom in atoms}) == len(atoms):
            return [other.atoms[their_names.index(names[atom])] for atom in atoms]
    atom = (missing or atoms)[0]
    raise InputError(
        f"{file} has no single atom {ours.names[0][atom]} in its residue for {ours.residue(atom)}. "
        "Match their names, or leave the atom out of the group."
    )
