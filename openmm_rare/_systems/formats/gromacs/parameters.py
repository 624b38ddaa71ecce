"""The force field of a GROMACS topology, and grompp's rules for finding parameters in it."""

from collections import defaultdict
from math import sqrt
from operator import contains
from typing import NamedTuple

from openmm_rare._systems.formats.gromacs.text import Line, is_number

Values = tuple[float, ...]
Names = tuple[str, ...]

_NAMES = {"bondtypes": 2, "constrainttypes": 2, "pairtypes": 2, "nonbond_params": 2, "angletypes": 3}
SECTIONS = ("defaults", "atomtypes", "dihedraltypes", "cmaptypes", *_NAMES)


class AtomType(NamedTuple):
    bonded: str  # its name in the tables of bonds, angles and dihedrals
    number: int  # the atomic number, or 0
    mass: float
    charge: float
    particle: str  # A for an atom, S for a shell, V or D for a virtual site
    lennard_jones: Values  # C6 and C12 under combination rule 1, and else sigma and epsilon


class Parameters:
    """The sections of a topology that hold parameters by atom type."""

    def __init__(self) -> None:
        self.rule = 0  # the combination rule, once [ defaults ] is read
        self.generates_pairs = False
        self.fudge_lj = self.fudge_qq = 1.0
        self._atoms: dict[str, AtomType] = {}
        self._types: dict[tuple[str, int, Names], Line] = {}
        self._dihedrals: dict[int, dict[Names, list[Line]]] = defaultdict(dict)
        self._last_dihedral: Names = ()
        self._matches: dict[tuple[int, Names], list[Line]] = {}
        self._maps: list[Line] = []

    def add(self, section: str, line: Line) -> None:
        """Take a line of one of the SECTIONS. As in grompp, a later line replaces one for the same types."""
        if section == "defaults":
            self._add_defaults(line)
        elif section == "atomtypes":
            self._add_atom(line)
        elif section == "dihedraltypes":
            self._add_dihedral(line)
        elif section == "cmaptypes":
            self._maps.append(line)
        else:
            count = _NAMES[section]
            if section == "nonbond_params" and line.integer(count) != 1:
                raise line.error("only Lennard-Jones, function 1, is supported. Use such a force field.")
            self._types[section, line.integer(count), _either_way(tuple(line.fields[:count]))] = line

    def _add_defaults(self, line: Line) -> None:
        if self.rule:
            raise line.error("this is a second [ defaults ] line. Include only one force field.")
        fields = line.fields
        if fields[0].lower() not in ("1", "lj") or (len(fields) > 5 and line.numbers(5, 1) != (12,)):
            raise line.error("only the 12-6 Lennard-Jones potential is supported. Use such a force field.")
        self.rule = line.integer(1)
        if self.rule not in (1, 2, 3):
            raise line.error("there is no such combination rule. Give 1, 2 or 3.")
        self.generates_pairs = len(fields) > 2 and fields[2].lower().startswith("y")
        self.fudge_lj, self.fudge_qq = (line.numbers(n, 1)[0] if len(fields) > n else 1.0 for n in (3, 4))

    def _add_atom(self, line: Line) -> None:
        fields = line.fields
        at = next((n for n in (5, 3, 4) if n < len(fields) and len(fields[n]) == 1 and fields[n].isalpha()), None)
        if at is None:
            raise line.error("it has no particle type. Give name, mass, charge, A or V, and two parameters.")
        has_bonded = at == 5 or (at == 4 and fields[1][0].isalpha())
        number = line.integer(at - 3) if at == 5 or (at == 4 and not has_bonded) else 0
        mass, charge = line.numbers(at - 2, 2)
        bonded = fields[1 if has_bonded else 0]
        self._atoms[fields[0]] = AtomType(bonded, number, mass, charge, fields[at].upper(), line.numbers(at + 1, 2))

    def _add_dihedral(self, line: Line) -> None:
        fields = line.fields
        if len(fields) > 2 and len(fields[2]) == 1 and fields[2].isdigit():
            # Two names are the outer atoms of a harmonic improper, and the inner atoms of any other dihedral.
            four = [fields[0], "X", "X", fields[1]] if fields[2] == "2" else ["X", *fields[:2], "X"]
            line = line._replace(fields=four + fields[2:])
        function, written = line.integer(4), tuple(line.fields[:4])
        terms = self._dihedrals[1 if function == 9 else function].setdefault(_either_way(written), [])
        if not terms or (function == 9 and written == self._last_dihedral):
            terms.append(line)
            if function in (1, 9):
                self._last_dihedral = written
        elif function != 9:
            terms[:] = [line] * len(terms)
        elif any(_numbers(line) != _numbers(term) for term in terms):
            raise line.error(f"{terms[0].place} has other terms for these types. Keep one of the blocks.")

    def atom(self, name: str, line: Line) -> AtomType:
        if name not in self._atoms:
            raise line.error(f"there is no atom type {name}. Add it to [ atomtypes ], or include its force field.")
        return self._atoms[name]

    def find(self, section: str, function: int, names: Names) -> list[Line]:
        """Return the lines with the parameters for these types: none, one, or the terms of a dihedral."""
        if section != "dihedraltypes":
            line = self._types.get((section, function, _either_way(names)))
            return [] if line is None else [line]
        key = (1 if function == 9 else function, names)
        if key not in self._matches:
            table = self._dihedrals[key[0]]
            patterns = {
                _either_way(tuple("X" if mask >> n & 1 else name for n, name in enumerate(names))) for mask in range(16)
            }
            # The fewest wildcards win, and among equals the first in the file.
            best = min((one for one in table if one in patterns), key=lambda one: one.count("X"), default=None)
            self._matches[key] = [] if best is None else table[best]
        return self._matches[key]

    def find_map(self, names: Names, residues: Names) -> Line | None:
        """Return the first map for these atom types. A map may ask for residues too, as in XC-ALA or N-*."""
        allowed = [(name, f"{name}-*", f"{name}-{residue}") for name, residue in zip(names, residues, strict=True)]
        return next((line for line in self._maps if all(map(contains, allowed, line.fields))), None)

    def coefficients(self, values: Values) -> Values:
        """Return C6 and C12 for two parameters as the file gives them. A negative sigma stands for C6 = 0."""
        if self.rule == 1:
            return values
        sigma, epsilon = values
        return 4 * epsilon * max(sigma, 0) ** 6, 4 * epsilon * sigma**12

    def is_overridden(self, first: str, second: str) -> bool:
        return bool(self.find("nonbond_params", 1, (first, second)))

    def own(self, name: str) -> Values:
        """Return the two Lennard-Jones parameters of an atom type, as the file gives them."""
        return self._atoms[name].lennard_jones

    def between(self, first: str, second: str) -> Values:
        """Return C6 and C12 between two atom types, from [ nonbond_params ] or else by the combination rule."""
        for line in self.find("nonbond_params", 1, (first, second)):
            return self.coefficients(line.numbers(3, 2))
        (v1, w1), (v2, w2) = self.own(first), self.own(second)
        mixed = (abs(v1) + abs(v2)) / 2 if self.rule == 2 else sqrt(abs(v1 * v2))
        return self.coefficients((-mixed if min(v1, v2) < 0 else mixed, sqrt(w1 * w2)))


def _either_way(names: Names) -> Names:
    return min(names, names[::-1])


def _numbers(line: Line) -> list[float]:
    return [float(word) for word in line.fields[5:8] if is_number(word)]
