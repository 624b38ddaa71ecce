"""Finding a group's atoms in another structure, by the sequence of its residues and the names of their atoms."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.labels import Labels
from openmm_rare._errors import InputError

_MUTATED = 0.1  # of the residues that two chains share, which may differ
_SHORTEST_MUTANT = 5  # residues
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


def matching_atoms(
    atoms: list[int], ours: Labels, theirs: Labels, positions: Array, file: str, warn: Callable[[str], None]
) -> list[int]:
    """Return the index in `theirs` of each of `atoms`, or raise InputError if that is missing or ambiguous.

    `positions` are those of `theirs`.
    """
    own = _residues(ours)
    other = _with_our_ligand_names(_residues(theirs), theirs, own, ours)
    wanted, kinds = ours.residue_indices[atoms].tolist(), [residue.kind for residue in other]
    if [residue.kind for residue in own] == kinds:
        pairing = {residue: residue for residue in wanted}
    elif [own[residue].kind for residue in dict.fromkeys(wanted)] == kinds and len({one.chain for one in other}) == 1:
        pairing = {residue: place for place, residue in enumerate(dict.fromkeys(wanted))}
    else:
        places = positions[[residue.atoms[0] for residue in other]]
        pairing = _paired_residues(set(wanted), own, other, places, ours, file)
    for residue, place in pairing.items():
        if own[residue].kind != other[place].kind:
            warn(
                f"{file} has {theirs.residue(other[place].atoms[0])} in the place of "
                f"{ours.residue(own[residue].atoms[0])}. Leave that residue out of the group, unless it is a mutation."
            )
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


def _with_our_ligand_names(other: list[_Residue], theirs: Labels, own: list[_Residue], ours: Labels) -> list[_Residue]:
    """Return the other residues, with our name for a ligand that has the same atoms under a name that we lack."""

    def ligands(residues: list[_Residue], labels: Labels, known: list[_Residue]) -> dict[str, frozenset[str]]:
        kinds, polymer = {one.kind for one in known}, labels.protein | labels.nucleic
        names = {
            one.kind: frozenset(name for atom in one.atoms if (name := labels.names[0][atom]).lstrip("123")[:1] != "H")
            for one in residues
            if one.kind not in kinds and not polymer[one.atoms[0]]
        }
        return {kind: heavy for kind, heavy in names.items() if len(heavy) > 2}

    by_atoms = {heavy: kind for kind, heavy in ligands(own, ours, other).items()}
    renamed = {kind: by_atoms.get(heavy, kind) for kind, heavy in ligands(other, theirs, own).items()}
    return [residue._replace(kind=renamed.get(residue.kind, residue.kind)) for residue in other]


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


def _paired_residues(
    wanted: set[int], own: list[_Residue], other: list[_Residue], places: Array, ours: Labels, file: str
) -> _Pairing:
    """Pair the wanted residues, one chain at a time, where most of that chain's sequence agrees.

    Among equal copies the same chain and numbers decide, or else the order if both structures have equally many.
    A lone ligand is the copy nearest to the chains already paired. `places` has a position for each other residue.
    """
    copies: dict[tuple[str, ...], list[list[int]]] = defaultdict(list)
    for members in _chains(own, ours):
        copies[tuple(own[index].kind for index in members)].append(members)
    numbered = {(residue.chain, residue.number, residue.code): index for index, residue in enumerate(other)}

    pairing: _Pairing = {}
    for alike in sorted(copies.values(), key=lambda alike: -len(alike[0])):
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
            if pairing and len(members) == len(alike) == 1:
                paired = places[list(pairing.values())]
                best = [min(best, key=lambda one: np.linalg.norm(paired - places[one[needed[0]]], axis=1).min())]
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
    for placement in _placements(members, needed[:2], own, other, numbered):
        agreeing = {index for index, place in placement.items() if own[index].kind == other[place].kind}
        # A short chain may have one mutation too, but only outside the group.
        allowed = max(_MUTATED * len(placement), agreeing.issuperset(needed) and len(placement) > _SHORTEST_MUTANT)
        if placement.keys() >= set(needed) and len(placement) - len(agreeing) <= allowed:
            places = tuple(placement[index] for index in needed)
            scores[places] = max(scores.get(places, 0), len(agreeing))
    most: dict[str, int] = defaultdict(int)
    for places, score in scores.items():
        most[other[places[0]].chain] = max(most[other[places[0]].chain], score)
    return [
        dict(zip(needed, places, strict=True))
        for places, score in sorted(scores.items())
        if score == most[other[places[0]].chain] >= max(most.values()) / 2
    ]


def _placements(
    members: list[int],
    anchors: list[int],
    own: list[_Residue],
    other: list[_Residue],
    numbered: dict[tuple[str, int, str], int],
) -> Iterator[_Pairing]:
    """Yield each way to lay a chain along one of the other structure: by order, or by numbers and an offset."""
    for anchor, (place, start) in itertools.product(anchors, enumerate(other)):  # two, since one may be mutated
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
