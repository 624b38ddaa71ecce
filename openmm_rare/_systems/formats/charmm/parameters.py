"""CHARMM's parameters, read and looked up by CHARMM's rules. Units are the files': kcal/mol, Å and degrees."""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from itertools import combinations, combinations_with_replacement, takewhile
from typing import NamedTuple

from openmm_rare._errors import InputError
from openmm_rare._systems.formats.charmm.files import Card
from openmm_rare._systems.remarks import Remarks

Types = tuple[str, ...]
Term = tuple[float, ...]

_KEYWORDS = {"ATOM": "atom", "BOND": "bond", "ANGL": "angle", "THET": "angle", "DIHE": "dihedral", "PHI": "dihedral"}
_KEYWORDS |= {"IMPR": "improper", "IMPH": "improper", "CMAP": "CMAP", "NONB": "nonbonded", "NBON": "nonbonded"}
_KEYWORDS |= {"NBFI": "NBFIX", "HBON": "HBOND", "THOL": "THOLE", "NBTH": "THOLE"}
# For each section: how many atom types begin a line, and how many numbers may follow.
_SHAPES = {"bond": (2, (2,)), "angle": (3, (2, 4)), "dihedral": (4, (3,)), "improper": (4, (2, 3)), "CMAP": (8, (1,))}
_SHAPES |= {"nonbonded": (1, (3, 6)), "NBFIX": (2, (2, 4)), "HBOND": (2, (2,)), "THOLE": (2, (1,))}
# The places of X, in the order in which they are tried.
_ANY = [places for count in range(4) for places in combinations(range(4), count)]
_WILDCARDS = {"dihedral": [(), (0, 3), *_ANY], "improper": [(), (1, 2), (0,), (3,), (0, 3), (0, 1), (2, 3), *_ANY]}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ED][-+]?\d+)?")
_PATTERNS = {"*": ".*", "%": ".", "#": r"\d*", "+": r"\d"}


class Entry(NamedTuple):
    """The parameters of one combination of types: a term for each periodicity of a torsion, and otherwise one."""

    terms: list[Term]
    file: str
    replaced: str | None  # the file of other values that came before


class Mass(NamedTuple):
    mass: float
    element: str | None


class Header(NamedTuple):
    """The words after NONBONDED in one file."""

    file: str
    words: list[str]

    def has(self, key: str) -> bool:
        return any(word[:4] == key[:4] for word in self.words)

    def number(self, key: str) -> float | None:
        for word, value in zip(self.words, self.words[1:], strict=False):
            if word[:4] == key[:4] and _NUMBER.fullmatch(value):
                return float(value.replace("D", "E"))
        return None


class Parameters:
    """All that the cards hold. A later entry replaces an earlier one, wherever its types are defined."""

    def __init__(self, cards: Sequence[Card], remarks: Remarks) -> None:
        self.masses: dict[str, Mass] = {}
        self.headers: list[Header] = []
        self._numbered: dict[int, set[str]] = {}
        self._tables: dict[str, dict[Types, Entry]] = {section: {} for section in _SHAPES}
        self._remarks = remarks
        for card in cards:
            self._read(card)

    def type_named(self, written: str) -> str:
        """Return the name of a PSF's atom type, which older files give by the number of its MASS line."""
        if not written.isdigit() or written in self.masses or (written,) in self._tables["nonbonded"]:
            return written
        if len(names := self._numbered.get(int(written), set())) != 1:
            found = f"which the MASS lines give to {' and '.join(sorted(names))}" if names else "which no MASS line has"
            raise InputError(
                f"the PSF has the atom type {written}, {found}. Give the topology files that it was built with, "
                "or write it with named types: WRITE PSF CARD XPLOR."
            )
        return next(iter(names))

    def find(self, section: str, types: Types) -> list[Term] | None:
        """Return the terms for these atom types, if the files have them."""
        table = self._tables[section]
        for places in _WILDCARDS.get(section, [()]):
            if (key := _key(tuple("X" if at in places else name for at, name in enumerate(types)))) in table:
                return self._used(section, key)
        if section == "nonbonded":
            return next((self._used(section, key) for key in reversed(table) if self._fits(key[0], types[0])), None)
        return None

    def terms(self, section: str, types: Types) -> list[Term]:
        """Return the terms for these atom types, or raise InputError."""
        if (found := self.find(section, types)) is None:
            raise InputError(
                f"there are no {section} parameters for {' '.join(types)}. Add the file that has them.",
                "system.parameters",
            )
        return found

    def lennard_jones(self, name: str) -> Term:
        """Return the depth and half of the distance of a type's minimum, and the same for 1-4 pairs."""
        values = self.terms("nonbonded", (name,))[0]
        _, depth, radius, _, depth14, radius14 = (values * 2)[:6]
        if max(depth, depth14) > 0:
            raise InputError(
                f"the well depth of {name} is positive, which CHARMM takes for the Slater-Kirkwood formula. "
                "Write a Lennard-Jones depth with a minus sign.",
                "system.parameters",
            )
        return -depth, radius, -depth14, radius14

    def pairs(self, names: Sequence[str]) -> dict[Types, Term]:
        """Return the depth and distance of the minimum of all pairs, and the same for 1-4 pairs.

        The table is empty if the arithmetic rule gives all of them.
        """
        fixed = {pair: self._used("NBFIX", key)[0] for pair, key in dict(self._matches("NBFIX", names)).items()}
        geometric = any(header.has("GEOM") for header in self.headers)
        if geometric:
            self._remarks.note("Lennard-Jones radii combine by the geometric rule, as the NONBONDED line says")
        elif not fixed:
            return {}
        own = {name: self.lennard_jones(name) for name in names}
        table: dict[Types, Term] = {}
        for pair in combinations_with_replacement(sorted(names), 2):
            values: list[float] = []
            for at in (0, 2):
                (depth, radius), (other_depth, other_radius) = (own[name][at : at + 2] for name in pair)
                distance = 2 * math.sqrt(radius * other_radius) if geometric else radius + other_radius
                values += [math.sqrt(depth * other_depth), distance]
            table[pair] = tuple(map(abs, (fixed[pair] * 2)[:4] if pair in fixed else values))
        return table

    def hydrogen_bonds(self, names: Sequence[str]) -> str | None:
        """Return the name of a file that has an explicit hydrogen bond term for these types."""
        entries = (self._tables["HBOND"][key] for key in dict(self._matches("HBOND", names)).values())
        return next((entry.file for entry in entries if entry.terms[0][0]), None)

    def _matches(self, section: str, names: Sequence[str]) -> Iterator[tuple[Types, Types]]:
        """Yield each pair of types with the key of each entry that covers it, in the order of the files."""
        words = {word for key in self._tables[section] for word in key}
        fitting = {word: [name for name in names if self._fits(word, name, names)] for word in words}
        for key in self._tables[section]:
            yield from ((_key((first, second)), key) for first in fitting[key[0]] for second in fitting[key[1]])

    def _fits(self, word: str, name: str, known: Collection[str] = ()) -> bool:
        """Return whether a word is this type or a wildcard for it. The name of a type, such as NA+, is no wildcard."""
        if word == name or word in self.masses or word in known or _PATTERNS.keys().isdisjoint(word):
            return word == name
        return bool(re.fullmatch("".join(_PATTERNS.get(letter, re.escape(letter)) for letter in word), name))

    def _used(self, section: str, key: Types) -> list[Term]:
        entry = self._tables[section][key]
        if entry.replaced:
            self._remarks.note(f"{section} parameters in {entry.file} replace earlier ones in {entry.replaced}")
        if section == "dihedral" and len({term[1] for term in entry.terms}) < len(entry.terms):
            self._remarks.warn(
                f"{entry.file} has several terms of one periodicity for the dihedral {' '.join(key)}. They add up, "
                "as in CHARMM, where OpenMM would keep the last. If one is to replace another, remove that one."
            )
        return entry.terms

    def _read(self, card: Card) -> None:
        section, name = "", card.file.name
        entries: dict[tuple[str, Types], Entry] = {}
        grid: list[Term] = []  # the terms of the CMAP that is being read
        opening: list[str] | None = None  # the words of a header that may go on in the next line
        for number, text in card.lines:
            words = text.upper().split()
            if words[0] == "MASS":
                self._read_mass(words, f"line {number} of {card.file}")
            elif words == ["RETURN"]:
                break
            elif words == ["END"]:
                section = ""
            elif card.is_topology:
                if words[0][:4] in ("READ", "NONB", "NBON", "NBFI"):
                    raise InputError(
                        f"line {number} of {card.file} begins parameters within a residue topology. "
                        "End that with END, and put READ PARAMETER CARD before them."
                    )
            elif section == "CMAP" and grid and len(values := _numbers(words)) == len(words):
                grid[0] += values
            elif row := _row(section, words):
                key, values = row
                terms, opening = [values], None
                earlier = entries.get((section, key))
                if earlier and section in _WILDCARDS:  # one card's lines add up, and a later card replaces them all
                    others = (term for term in earlier.terms if term != values)
                    terms = [*(term for term in others if section == "dihedral" or term[1] != values[1]), values]
                lost = earlier and any(term not in terms for term in earlier.terms) and section != "CMAP"
                entries[section, key] = Entry(terms, name, name if lost else None)
                grid = terms if section == "CMAP" else []
            elif words[0].startswith("*"):
                continue
            elif (new := _KEYWORDS.get(words[0][:4])) and (
                new in ("nonbonded", "HBOND", "THOLE") or not any(map(_NUMBER.fullmatch, words))
            ):
                section, opening = new, words[1:]
                if section == "nonbonded":
                    self.headers.append(Header(name, opening))
            elif opening is not None and section in ("nonbonded", "HBOND") and _continues_header(words):
                opening += words
            else:
                raise InputError(
                    f"cannot read line {number} of {card.file}: {text[:80]}. Give CHARMM's parameters without "
                    "equivalences or tables, and put ! before a comment."
                )
        for (section, key), entry in entries.items():
            if (earlier := self._tables[section].pop(key, None)) is not None:
                same = sorted(earlier.terms) == sorted(entry.terms)
                entry = earlier if same else entry._replace(replaced=earlier.file)
            self._tables[section][key] = entry

    def _read_mass(self, words: list[str], where: str) -> None:
        if len(words) < 4 or not re.fullmatch(r"-?\d+", words[1]) or not (mass := _numbers(words[3:4])):
            raise InputError(f"cannot read {where}. Write it like MASS -1 CT1 12.011 C.")
        earlier = self.masses.get(words[2])
        self.masses[words[2]] = Mass(mass[0], words[4] if len(words) > 4 else earlier and earlier.element)
        self._numbered.setdefault(int(words[1]), set()).add(words[2])


def _key(types: Types) -> Types:
    """Return the types in the one of their two directions that the tables use."""
    return _key(types[:4]) + _key(types[4:]) if len(types) == 8 else min(types, types[::-1])


def _numbers(words: Sequence[str]) -> Term:
    return tuple(float(word.replace("D", "E")) for word in takewhile(_NUMBER.fullmatch, words))


def _row(section: str, words: list[str]) -> tuple[Types, Term] | None:
    """Return the key and the numbers of a line, if it has the shape of the section's entries."""
    if section not in _SHAPES:
        return None
    count, lengths = _SHAPES[section]
    values = _numbers(words[count:])[: max(lengths)]
    if len(values) not in lengths:
        return None
    if section == "improper" and len(values) == 2:  # without its periodicity
        values = (values[0], 0.0, values[1])
    return _key(tuple(words[:count])), values


def _continues_header(words: list[str]) -> bool:
    return len(_numbers(words[1:])) < 2
