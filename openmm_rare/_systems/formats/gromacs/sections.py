"""The lines of a GROMACS topology, sorted into its force field and its molecule types."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from openmm_rare._errors import InputError, suggest
from openmm_rare._systems.formats.gromacs.leap import LEAP_MACRO, LeapOrder
from openmm_rare._systems.formats.gromacs.parameters import SECTIONS, Parameters
from openmm_rare._systems.formats.gromacs.text import Line, Preprocessor
from openmm_rare._systems.remarks import Remarks

SITES = ("virtual_sites1", "virtual_sites2", "virtual_sites3", "virtual_sites4", "virtual_sitesn")
_BUILT = ("atoms", "bonds", "pairs", "angles", "dihedrals", "cmap", "exclusions", "constraints", "settles", *SITES)
_HARMLESS = ("system", "implicit_genborn_params", "implicit_surface_params")
_BETWEEN = "intermolecular_interactions"
_NOT_BUILT = (
    *(f"{kind}_restraints" for kind in ("position", "distance", "dihedral", "orientation", "angle")),
    *("angle_restraints_z", "pairs_nb", "polarization", "water_polarization", "thole_polarization", _BETWEEN),
)
_KNOWN = {name.replace("_", ""): name for name in (*SECTIONS, *_BUILT, *_HARMLESS, *_NOT_BUILT)}


@dataclass(eq=False)
class MoleculeType:
    """A [ moleculetype ] and the lines of its sections."""

    name: str
    excluded_bonds: int  # nrexcl
    sections: dict[str, list[Line]] = field(default_factory=dict)

    def lines(self, section: str) -> list[Line]:
        return self.sections.get(section, [])


class Sections(NamedTuple):
    parameters: Parameters
    molecules: list[tuple[MoleculeType, int]]  # the lines of [ molecules ] whose count is above zero


def read_sections(text: Preprocessor, remarks: Remarks) -> Sections:
    """Sort the lines. A section that applies to the system and cannot be built is refused, or dropped on request."""
    parameters, section = Parameters(), ""
    types: dict[str, MoleculeType] = {}
    molecules: list[tuple[MoleculeType, int]] = []
    current, leap = None, LeapOrder(parameters)
    for line in text.lines():
        if line.fields[0].startswith("["):
            section = section if section == _BETWEEN else _section_name(line)
            if section in ("system", "molecules", _BETWEEN, *SECTIONS):
                current = None
        elif not section or section in _HARMLESS:  # grompp skips what stands before the first section
            continue
        elif section in SECTIONS:
            if not line.fields[0].startswith("*"):
                parameters.add(section, line)
        elif section == "moleculetype":
            if line.fields[0] in types:
                raise line.error("this molecule type is defined twice. Remove or rename one.")
            current = types[line.fields[0]] = MoleculeType(line.fields[0], line.integer(1))
        elif section == "molecules":
            kind = _named(types, line)
            if (count := line.integer(1)) < 0:
                raise line.error("the count is below zero. Correct it.")
            molecules += [(kind, count)] if count else []
        elif current is not None:
            if section == "dihedrals" and LEAP_MACRO in text.macros:
                text.used.add(LEAP_MACRO)
                line = leap.reordered(line, current.lines("atoms"))
            current.sections.setdefault(section, []).append(line)
        elif section in _BUILT:
            raise line.error(f"[ {section} ] belongs to no [ moleculetype ]. Move it into one.")
        else:
            _drop(section, "", line, remarks)
    if not molecules:
        raise InputError("the topology lists no [ molecules ]. Give the .top file that grompp takes.", "system.gromacs")
    if not parameters.rule:
        raise InputError("the topology has no [ defaults ]. Include its forcefield.itp.", "system.gromacs")
    for kind, _ in molecules:
        for section, found in kind.sections.items():
            if section not in _BUILT:
                _drop(section, f" of {kind.name}", found[0], remarks)
    return Sections(parameters, molecules)


def _section_name(line: Line) -> str:
    """Return the usual spelling of a section's name, in which case, hyphens and underscores do not count."""
    found = re.fullmatch(r"\[\s*([^\s\]]+)\s*\].*", " ".join(line.fields))
    if found is None:
        raise line.error("this is no name of a section. Write it as [ name ].")
    plain = re.sub("[-_]", "", found[1].lower()).replace("dummies", "virtualsites")
    return plain if plain in ("moleculetype", "molecules") else _KNOWN.get(plain, found[1].lower())


def _named(types: dict[str, MoleculeType], line: Line) -> MoleculeType:
    name = line.fields[0]
    found = [types[name]] if name in types else [kind for key, kind in types.items() if key.lower() == name.lower()]
    if len(found) != 1:
        raise line.error(f"there is no such [ moleculetype ]. {suggest(name, types)}")
    return found[0]


def _drop(section: str, owner: str, line: Line, remarks: Remarks) -> None:
    what = f"the [ {section} ]{owner}"
    why = "cannot be built here" if section in _NOT_BUILT else "is no section that is known here"
    remarks.drop(section, what, f"{what} ({line.place}) {why}, and the system would differ from GROMACS's.")
