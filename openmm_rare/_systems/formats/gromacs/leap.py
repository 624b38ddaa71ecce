"""The order that grompp gives the atoms of an improper dihedral when a force field asks for that of Amber's LEaP."""

from openmm_rare._systems.formats.gromacs.parameters import Names, Parameters
from openmm_rare._systems.formats.gromacs.sites import atom_indices
from openmm_rare._systems.formats.gromacs.text import Line

LEAP_MACRO = "_FF_AMBER_LEAP_ATOM_REORDERING"  # defined by amber14sb.ff and amber19sb.ff of GROMACS 2026


class LeapOrder:
    """Takes the lines of [ dihedrals ] in the order of the file, as each one's order depends on those before it."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self._types: set[tuple[str, Names]] = set()
        self._firsts: set[tuple[str, tuple[int, ...]]] = set()

    def reordered(self, line: Line, atom_lines: list[Line]) -> Line:
        """Return the line with an improper's atoms in LEaP's order, and with the parameters of the file's order."""
        function = line.fields[4] if len(line.fields) > 4 else "1"
        if function not in ("2", "4"):
            return line
        atoms = atom_indices(line, range(4), len(atom_lines))
        names = tuple(self._parameters.atom(atom_lines[atom].fields[1], line).bonded for atom in atoms)
        entries = self._parameters.find("dihedraltypes", int(function), names)
        if not entries:
            return line
        entry = entries[0].fields
        forwards = all(wanted in ("X", name) for wanted, name in zip(entry, names, strict=False))
        types = tuple("" if name == "X" else name for name in (entry[:4] if forwards else entry[3::-1]))
        if types > types[::-1] and entries[0].numbers(6, 1) != (0,):
            types, atoms = types[::-1], atoms[::-1]
        if (function, types) in self._types or (function, atoms) in self._firsts:
            (_, first), (_, second), (_, last) = sorted((types[n], atoms[n]) for n in (0, 1, 3))
            atoms = (first, second, atoms[2], last)
        else:
            self._types.add((function, types))
            self._firsts.add((function, atoms))
        return line._replace(fields=[*(str(atom + 1) for atom in atoms), function, *(line.fields[5:] or entry[5:])])
