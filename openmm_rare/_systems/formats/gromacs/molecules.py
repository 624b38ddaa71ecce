"""One GROMACS molecule type, with the parameters of all its terms looked up."""

import re
from typing import NamedTuple

from openmm import app

from openmm_rare._errors import InputError
from openmm_rare._systems.elements import infer_elements
from openmm_rare._systems.formats.gromacs.parameters import AtomType, Parameters, Values
from openmm_rare._systems.formats.gromacs.sections import SITES, MoleculeType
from openmm_rare._systems.formats.gromacs.sites import atom_indices, read_site
from openmm_rare._systems.formats.gromacs.text import Line, is_number

Pair = tuple[int, int]

# For each section: its atoms, its section of types, and the number of parameters of each function that is supported.
_LAYOUTS = {
    "bonds": (2, "bondtypes", {1: 2, 2: 2, 3: 3, 4: 3, 5: 0, 6: 2, 7: 2, 10: 4}),
    "constraints": (2, "constrainttypes", {1: 1, 2: 1}),
    "pairs": (2, "pairtypes", {1: 2, 2: 5}),
    "angles": (3, "angletypes", {1: 2, 2: 2, 5: 4, 6: 6, 10: 2}),
    "dihedrals": (4, "dihedraltypes", {1: 3, 2: 2, 3: 6, 4: 3, 5: 4, 9: 3}),
}
_CHEMICAL = (1, 2, 3, 4, 5, 7)  # the functions of [ bonds ] that nrexcl counts


class Atom(NamedTuple):
    name: str
    residue: tuple[int, str, str]  # number, insertion code and name
    type_name: str
    type: AtomType
    charge: float
    mass: float


class Term(NamedTuple):
    function: int
    atoms: tuple[int, ...]  # counted from the start of the molecule
    values: Values  # in the file's order and units; for a pair, the product of charges, C6 and C12


class Molecule:
    """The atoms and terms that grompp makes of a molecule type, in state A."""

    def __init__(self, kind: MoleculeType, parameters: Parameters) -> None:
        self.name, self.has_state_b = kind.name, False
        self.repeated: Line | None = None  # a dihedral type in use that has the same term twice
        self._kind, self._parameters = kind, parameters
        self.atoms = [self._atom(number, line) for number, line in enumerate(kind.lines("atoms"), 1)]
        if not self.atoms:
            raise InputError(f"the molecule type {kind.name} has no [ atoms ]. Add them.", "system.gromacs")
        masses = [atom.mass for atom in self.atoms]
        self.sites = [read_site(section, line, masses) for section in SITES for line in kind.lines(section)]
        self._check_masses()
        self.bonds, self.angles, self.dihedrals = map(self._terms, ("bonds", "angles", "dihedrals"))
        self.pairs = self._terms("pairs")
        self.maps = [self._map(line) for line in kind.lines("cmap")]
        constraints, settles = self._terms("constraints"), self._settles()
        self.constraints = self._lengths(constraints + settles)

        chemical = [term for term in self.bonds if term.function in _CHEMICAL]
        chemical += [term for term in constraints if term.function == 1]
        self.exclusions = self._exclusions([ordered(term.atoms) for term in chemical])
        self.links = list(dict.fromkeys(ordered(one.atoms) for one in chemical + settles[0::3] + settles[1::3]))
        self.elements = self._elements()
        heavy = [one and one.symbol for one, mass in zip(self.elements, masses, strict=True) if mass]
        self.is_water = len(heavy) == 3 and heavy.count("H") == 2 and "O" in heavy
        if self.is_water:
            self.links = [link for link in self.links if not all(map(self.is_hydrogen, link))]

    def is_hydrogen(self, atom: int) -> bool:
        return self.elements[atom] is app.element.hydrogen

    def _atom(self, number: int, line: Line) -> Atom:
        fields = line.fields
        residue = re.fullmatch(r"(-?\d+)(\D?)", fields[2]) if len(fields) >= 5 else None
        if residue is None:
            raise line.error("this is no atom. Give number, type, residue number, residue and name.")
        if line.integer(0) != number:
            raise line.error(f"this is atom {number} of {self.name}. Number the atoms from 1 without gaps.")
        kind = self._parameters.atom(fields[1], line)
        if kind.particle == "S":
            raise line.error("a shell is moved to its minimum in every step, which no path does. Use fixed charges.")
        charge = line.numbers(6, 1)[0] if len(fields) > 6 else kind.charge
        mass = line.numbers(7, 1)[0] if len(fields) > 7 else kind.mass
        self.has_state_b |= len(fields) > 8
        return Atom(fields[4], (int(residue[1]), residue[2], fields[3]), fields[1], kind, charge, mass)

    def _check_masses(self) -> None:
        sites = {site.atom for site in self.sites}
        if len(sites) < len(self.sites):
            raise InputError(f"a virtual site of {self.name} is built twice. Keep one line.", "system.gromacs")
        for index, (atom, line) in enumerate(zip(self.atoms, self._kind.lines("atoms"), strict=True)):
            if index in sites and atom.mass:
                raise line.error("this virtual site has a mass. Set it to 0.")
            if index not in sites and atom.mass <= 0:
                raise line.error("this atom has no mass and is no virtual site, so it would never move. Give it one.")

    def _terms(self, section: str) -> list[Term]:
        count, table, sizes = _LAYOUTS[section]
        terms = []
        for line in self._kind.lines(section):
            atoms = atom_indices(line, range(count), len(self.atoms))
            if len(set(atoms)) < count:
                raise line.error("it names an atom twice. Correct it.")
            function = line.integer(count) if len(line.fields) > count else 1
            if function not in sizes:
                supported = ", ".join(map(str, sizes))
                raise line.error(f"function {function} of [ {section} ] is not supported. Use one of {supported}.")
            sources = [line]
            if len(line.fields) <= count + 1 and sizes[function]:
                members = [self.atoms[atom] for atom in atoms]
                names = tuple([one.type_name if section == "pairs" else one.type.bonded for one in members])
                sources = self._parameters.find(table, function, names)
                if not sources and section == "pairs" and function == 1 and self._parameters.generates_pairs:
                    terms.append(self._pair(Term(function, atoms, ())))
                elif not sources:
                    raise line.error(
                        f"[ {table} ] has no {' '.join(names)} of function {function}. Add the parameters."
                    )
            if len(sources) > 1 and len({source.numbers(5, 3) for source in sources}) < len(sources):
                self.repeated = sources[0]
            for source in sources:
                term = Term(function, atoms, source.numbers(count + 1, sizes[function]))
                if section == "dihedrals" and sizes[function] == 3:
                    source.integer(count + 3)
                extra = source.fields[count + 1 + sizes[function] :]
                if extra and sizes[function] and source is line and is_number(extra[0]):
                    self.has_state_b |= any(
                        is_number(b) and float(b) != a for a, b in zip(term.values, extra, strict=False)
                    )
                terms.append(self._pair(term) if section == "pairs" else term)
        return terms

    def _pair(self, term: Term) -> Term:
        """Return a pair with its product of charges, C6 and C12. One that has no values is generated."""
        parameters, (first, second) = self._parameters, (self.atoms[atom] for atom in term.atoms)
        scale, one, other = (
            term.values[:3] if term.function == 2 else (parameters.fudge_qq, first.charge, second.charge)
        )
        if term.values:
            c6, c12 = parameters.coefficients(term.values[-2:])
        else:
            c6, c12 = (parameters.fudge_lj * c for c in parameters.between(first.type_name, second.type_name))
        return term._replace(values=(scale * one * other, c6, c12))

    def _map(self, line: Line) -> Term:
        atoms = atom_indices(line, range(5), len(self.atoms))
        names = tuple(self.atoms[atom].type.bonded for atom in atoms)
        found = self._parameters.find_map(names, tuple(self.atoms[atom].residue[2] for atom in atoms))
        if found is None or line.fields[5:] not in ([], ["1"]):
            raise line.error(f"[ cmaptypes ] has no {' '.join(names)} of function 1. Add the map there.")
        if (size := found.integer(6)) != found.integer(7) or size % 2:
            raise found.error("only square maps of an even size are supported. Give such a map.")
        return Term(1, atoms, found.numbers(8, size * size))

    def _settles(self) -> list[Term]:
        terms = []
        for line in self._kind.lines("settles"):
            (oxygen,), (bond, across) = atom_indices(line, [0], len(self.atoms) - 2), line.numbers(2, 2)
            sides = ((oxygen, oxygen + 1), bond), ((oxygen, oxygen + 2), bond), ((oxygen + 1, oxygen + 2), across)
            terms += [Term(2, atoms, (length,)) for atoms, length in sides]
        return terms

    def _lengths(self, constraints: list[Term]) -> dict[Pair, float]:
        lengths: dict[Pair, float] = {}
        for _, atoms, (length,) in constraints:
            if length <= 0 or lengths.setdefault(ordered(atoms), length) != length:
                problem = "has no length, or two lengths. Give it one above zero"
            elif not all(self.atoms[atom].mass for atom in atoms):
                problem = "holds a virtual site. Make it a bond of function 5"
            else:
                continue
            which = f"atoms {atoms[0] + 1} and {atoms[1] + 1} of {self.name}"
            raise InputError(f"the constraint between {which} {problem}.", "system.gromacs")
        return lengths

    def _exclusions(self, bonds: list[Pair]) -> list[Pair]:
        """Return the pairs that are at most nrexcl bonds apart, and those of [ exclusions ]."""
        neighbours: list[set[int]] = [set() for _ in self.atoms]
        for first, second in bonds:
            neighbours[first].add(second)
            neighbours[second].add(first)
        excluded: set[Pair] = set()
        for atom in range(len(self.atoms)):
            reached = {atom}
            for _ in range(self._kind.excluded_bonds):
                reached = reached.union(*(neighbours[one] for one in reached))
            excluded.update((atom, other) for other in reached if other > atom)
        for line in self._kind.lines("exclusions"):
            atom, *others = atom_indices(line, range(len(line.fields)), len(self.atoms))
            excluded.update(ordered((atom, other)) for other in others if other != atom)
        return sorted(excluded)

    def _elements(self) -> list[app.Element | None]:
        """Return the elements by atomic number, and where there is none by name and mass. A bead has no element."""
        atoms = self.atoms
        guesses = infer_elements([atom.name for atom in atoms], [atom.mass for atom in atoms], self.links)
        has_beads = any(atom.mass and guess is None for atom, guess in zip(atoms, guesses, strict=True))
        if has_beads and app.element.hydrogen not in guesses:
            guesses = [None] * len(atoms)
        return [
            app.Element.getByAtomicNumber(atom.type.number) if atom.mass and 0 < atom.type.number < 117 else guess
            for atom, guess in zip(atoms, guesses, strict=True)
        ]


def ordered(atoms: tuple[int, ...]) -> Pair:
    """Return the first and the last of some atoms, the lower index first."""
    return min(atoms[0], atoms[-1]), max(atoms[0], atoms[-1])
