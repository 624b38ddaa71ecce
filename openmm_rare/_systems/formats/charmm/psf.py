"""Reading CHARMM's PSF file. Atoms are counted from 0."""

import re
from dataclasses import dataclass

from openmm_rare._errors import InputError
from openmm_rare._systems.file_labels import FileLabels

Rows = list[tuple[int, ...]]
LonePair = tuple[tuple[int, ...], tuple[float, ...]]  # its hosts; a distance and two angles

_HEADING = re.compile(r"\s*((?:\d+\s+)*\d+)\s*!\s*([A-Za-z]\w*)")
_WIDTHS = {"NBOND": 2, "NTHETA": 3, "NPHI": 4, "NIMPHI": 4, "NCRTERM": 8}
_KNOWN = {*_WIDTHS, "NTITLE", "NATOM", "NDON", "NACC", "NNB", "NGRP", "MOLNT", "NUMLP"}


@dataclass(frozen=True)
class Psf:
    """What a PSF file holds."""

    labels: FileLabels
    residues: list[range]
    residue_ids: list[str]  # for each atom: its residue's number with any insertion code
    segments: list[str]
    types: list[str]
    charges: list[float]
    masses: list[float]
    fixed: list[int]
    terms: dict[str, Rows]  # by the sections NBOND, NTHETA, NPHI, NIMPHI and NCRTERM
    exclusions: list[tuple[int, int]]
    lone_pairs: dict[int, LonePair]
    unread: list[str]  # the names of other sections that have entries


def read_psf(text: str, name: str) -> Psf:
    """Parse a PSF file. Raise ValueError or IndexError if it is none, and InputError for what cannot be run."""
    first, *lines = text.strip().splitlines()
    if not first.startswith("PSF"):
        raise ValueError("it does not begin with PSF")
    if "DRUDE" in first.split():
        raise InputError(f"{name} has Drude particles, whose two thermostats are not reversible. Use fixed charges.")
    counts: dict[str, int] = {}
    sections: dict[str, list[list[str]]] = {}
    rows: list[list[str]] = []
    for line in lines:
        if heading := _HEADING.match(line):
            counts[heading[2].upper()] = int(heading[1].split()[0])
            rows = sections[heading[2].upper()] = []
        elif words := line.split():
            rows.append(words)
    atoms = sections.get("NATOM", [])
    if not atoms or len(atoms) != counts["NATOM"] or min(map(len, atoms)) < 8:
        raise ValueError("NATOM needs a line with a segment, a residue, a type, a charge and a mass for each atom")
    serials, segments, ids, residue_names, names, types, charges, masses = (
        [row[at] for row in atoms] for at in range(8)
    )
    numbers = [re.fullmatch(r"(-?\d+)([A-Za-z]*)", one) for one in ids]
    if not all(numbers):
        raise ValueError(f"{ids[numbers.index(None)]} is no residue number")
    starts = [atom for atom, row in enumerate(atoms) if not atom or row[1:4] != atoms[atom - 1][1:4]]
    labels = FileLabels(
        name,
        names,
        residue_names,
        residue_numbers=[int(match[1]) for match in numbers if match],
        insertion_codes=[match[2] for match in numbers if match],
        segments=segments,
        serials=list(map(int, serials)) if all(map(str.isdigit, serials)) else None,
    )
    terms = {}
    for section, width in _WIDTHS.items():
        indices = _indices(sections.get(section, []), len(atoms))
        if len(indices) != width * counts.get(section, 0):
            raise ValueError(f"{section} has {len(indices)} numbers for {counts[section]} entries")
        terms[section] = [tuple(indices[at : at + width]) for at in range(0, len(indices), width)]
    return Psf(
        labels,
        list(map(range, starts, [*starts[1:], len(atoms)])),
        ids,
        segments,
        [one.upper() for one in types],
        list(map(float, charges)),
        list(map(float, masses)),
        [atom for atom, row in enumerate(atoms) if row[8:9] == ["1"]],
        terms,
        _exclusions(sections.get("NNB", []), counts.get("NNB", 0), len(atoms)),
        _lone_pairs(sections.get("NUMLP", []), counts.get("NUMLP", 0), len(atoms), name),
        [section for section, count in counts.items() if count and section not in _KNOWN],
    )


def _indices(rows: list[list[str]], atoms: int) -> list[int]:
    indices = [int(word) - 1 for row in rows for word in row]
    if indices and not 0 <= min(indices) <= max(indices) < atoms:
        raise ValueError("it refers to an atom that it does not have")
    return indices


def _exclusions(rows: list[list[str]], count: int, atoms: int) -> list[tuple[int, int]]:
    """Return the pairs of NNB, which lists all partners, and then for each atom where its partners end."""
    numbers = [int(word) for row in rows for word in row] if count else [0] * atoms
    partners, ends = numbers[:count], numbers[count:]
    if len(ends) != atoms or max(partners, default=0) > atoms:
        raise ValueError(f"NNB does not fit {count} exclusions among {atoms} atoms")
    pairs, start = [], 0
    for atom, end in enumerate(ends):
        pairs += [(atom, partner - 1) for partner in partners[start:end] if 0 < partner != atom + 1]
        start = max(start, end)
    return pairs


def _lone_pairs(rows: list[list[str]], count: int, atoms: int, name: str) -> dict[int, LonePair]:
    indices = _indices(rows[count:], atoms)
    found: dict[int, LonePair] = {}
    for hosts, start, weighted, *written in rows[:count]:
        site, *others = indices[int(start) - 1 : int(start) + int(hosts)]
        distance, angle, dihedral = map(float, written)
        if weighted != "F" or not ((len(others) == 3 and distance) or (len(others) == 2 and not angle)):
            raise InputError(
                f"the lone pair that is atom {site + 1} of {name} is not of a relative, bisector or unscaled colinear "
                "kind. Build the System with its virtual sites, and give system.xml."
            )
        found[site] = (tuple(others), (distance, angle, dihedral))
    return found
