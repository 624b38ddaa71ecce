"""The System of a PSF file and its parameters.

OpenMM's CharmmPsfFile builds it, from a copy of the files without what it would misread: it goes by the first letters
of names, and by the order of the files. The terms that it lacks are added afterwards.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

import openmm as mm
from openmm import app

from openmm_rare._arrays import Array
from openmm_rare._errors import InputError
from openmm_rare._systems.elements import infer_elements
from openmm_rare._systems.formats.building import Options, box_vectors, create_system, needs_box
from openmm_rare._systems.formats.charmm.nonbonded import setting
from openmm_rare._systems.formats.charmm.parameters import Mass, Parameters, Term, Types
from openmm_rare._systems.formats.charmm.psf import Psf, Rows
from openmm_rare._systems.formats.water import find_waters, note_water_names
from openmm_rare._systems.remarks import Remarks

_KJ = 4.184  # in a kcal


class CharmmBuilder:
    """A PSF file with its parameters."""

    def __init__(self, psf: Psf, parameters: Parameters, box: Array | None, remarks: Remarks) -> None:
        self._psf, self._parameters, self._box, self._remarks = psf, parameters, box, remarks
        named = {written: parameters.type_named(written) for written in dict.fromkeys(psf.types)}
        self._types = [named[written] for written in psf.types]
        self._aliases = {name: f"T{number}" for number, name in enumerate(dict.fromkeys(self._types))}
        self.type_names = list(self._aliases)
        bonds = [(first, second) for first, second in psf.terms["NBOND"]]
        self._elements = self._find_elements(bonds)
        self._waters = find_waters(psf.residues, self._elements, bonds)
        note_water_names((psf.labels.residue_names[water.oxygen] for water in self._waters), remarks)
        between_hydrogens = {frozenset(water.hydrogens) for water in self._waters}
        self._spans = [bond for bond in bonds if frozenset(bond) in between_hydrogens]
        self._bonds: Rows = [
            bond
            for bond in bonds
            if frozenset(bond) not in between_hydrogens and psf.lone_pairs.keys().isdisjoint(bond)
        ]

    @property
    def topology(self) -> app.Topology:
        return self._file.topology

    def build(self, options: Options) -> mm.System:
        exclusion_mode = round(setting(self._parameters.headers, "NBXMOD", 5, self._remarks))
        scale = setting(self._parameters.headers, "E14FAC", 1.0, self._remarks)
        if abs(exclusion_mode) not in range(1, 6):
            raise InputError(f"NBXMOD {exclusion_mode} is not supported. Use 1 to 5.", "system.parameters")
        if self._psf.lone_pairs and (abs(exclusion_mode) == 4 or (abs(exclusion_mode) == 5 and scale != 1)):
            self._remarks.warn(
                "OpenMM gives lone pairs their whole interaction with the 1-4 partners of their hosts, whatever "
                "NBXMOD and E14FAC say. If that matters, build the System yourself, and give system.xml."
            )
        known = app.CharmmParameterSet()
        known.readParameterFile(list(self._parameter_lines(exclusion_mode, scale)))
        for name, element in zip(self._types, self._elements, strict=True):
            known.atom_types_str[self._aliases[name]].atomic_number = element.atomic_number if element else 0
        if not needs_box(options):  # or OpenMM takes a cutoff from the box, and shifts the implicit solvent by it
            self._file.box_vectors = None
            self.topology.setPeriodicBoxVectors(None)
        system = create_system(self._file, (known,), options, remarks=self._remarks)
        self._add_torsions(system)
        self._close_waters(system, options.get("rigidWater", True))
        if exclusion_mode > 0:
            self._exclude(system)
        return system

    def _of(self, atoms: Sequence[int]) -> Types:
        return tuple(self._types[atom] for atom in atoms)

    def _find_elements(self, bonds: list[tuple[int, int]]) -> list[app.Element | None]:
        """Return each atom's element: that of its type's MASS line, or else the one that its name and mass give."""
        psf, masses = self._psf, self._parameters.masses
        inferred = infer_elements(psf.labels.names, psf.masses, bonds)
        of_type: dict[str, app.Element | None] = {}
        for name, mass, element in zip(self._types, psf.masses, inferred, strict=True):
            if mass and not of_type.get(name):
                stated = masses.get(name, Mass(mass, None))
                of_type[name] = _element(stated.element) or element or infer_elements([name], [stated.mass], [])[0]
        return [of_type[name] if mass else None for name, mass in zip(self._types, psf.masses, strict=True)]

    @cached_property
    def _file(self) -> app.CharmmPsfFile:
        """OpenMM's reading of the PSF, with the standard names and the right elements."""
        with TemporaryDirectory() as folder:
            (copy := Path(folder, "psf")).write_text("\n".join(self._psf_lines()), encoding="ascii", errors="replace")
            file = app.CharmmPsfFile(str(copy), periodicBoxVectors=box_vectors(self._box))
        names = list(self._psf.labels.names)
        for water in self._waters:
            names[water.oxygen], (names[water.hydrogens[0]], names[water.hydrogens[1]]) = "O", ("H1", "H2")
        for atom, name, element in zip(file.topology.atoms(), names, self._elements, strict=True):
            atom.name = app.PDBFile._atomNameReplacements.get(atom.residue.name, {}).get(name, name)
            atom.element = element
        return file

    def _psf_lines(self) -> Iterator[str]:
        psf, waters = self._psf, {water.residue for water in self._waters}
        yield from ("PSF", "", "1 !NTITLE", "*", "", f"{len(psf.masses)} !NATOM")
        for index, atoms in enumerate(psf.residues):
            for atom in atoms:
                residue = "HOH" if index in waters else psf.labels.residue_names[atom]
                values = f"{self._aliases[self._types[atom]]} {psf.charges[atom]!r} {psf.masses[atom]!r}"
                yield f"{atom + 1} {psf.segments[atom]} {psf.residue_ids[atom]} {residue} X {values} 0"
        for section, rows in (("NBOND", self._bonds), *((one, psf.terms[one]) for one in ("NTHETA", "NCRTERM"))):
            if rows:
                yield from ("", f"{len(rows)} !{section}", *(" ".join(str(atom + 1) for atom in row) for row in rows))
        if psf.lone_pairs:
            listed = [str(atom + 1) for site, (hosts, _) in psf.lone_pairs.items() for atom in (site, *hosts)]
            yield from ("", f"{len(psf.lone_pairs)} {len(listed)} !NUMLP NUMLPH")
            yield from (f"{len(hosts)} 0 F {_spaced(values)}" for hosts, values in psf.lone_pairs.values())
            yield from (" ".join(listed[at : at + 8]) for at in range(0, len(listed), 8))
        yield "\n"

    def _parameter_lines(self, exclusion_mode: int, scale: float) -> Iterator[str]:
        """Yield a parameter file with only what the PSF uses, apart from its torsions."""
        parameters, aliases = self._parameters, self._aliases

        def line(types: Types, values: Term) -> str:
            return f"{' '.join(aliases[name] for name in types)} {_spaced(values)}"

        yield "ATOMS"
        yield from (f"MASS {number} {alias} 1.008 H" for number, alias in enumerate(aliases.values(), 1))
        for section, rows in (("bond", self._bonds), ("angle", self._psf.terms["NTHETA"])):
            yield section
            yield from (
                line(types, parameters.terms(section, types)[0]) for types in dict.fromkeys(map(self._of, rows))
            )
        yield "CMAP"
        for types in dict.fromkeys(map(self._of, self._psf.terms["NCRTERM"])):
            size, *grid = parameters.terms("CMAP", types)[0]
            if len(grid) != size**2:
                raise InputError(f"the CMAP of {' '.join(types)} has {len(grid)} values. Give all {size**2:g}.")
            yield from (line(types, (round(size),)), _spaced(grid))
        yield f"NONBONDED NBXMOD {exclusion_mode} E14FAC {scale!r}"
        for name in aliases:
            depth, radius, depth14, radius14 = parameters.lennard_jones(name)
            yield line((name,), (0, -depth, radius, 0, -depth14, radius14))
        yield "NBFIX"
        yield from (line(pair, values) for pair, values in parameters.pairs(self.type_names).items())

    def _add_torsions(self, system: mm.System) -> None:
        """Add dihedrals and impropers. In both, a periodicity of 0 stands for a harmonic term."""
        (periodic,) = (force for force in system.getForces() if isinstance(force, mm.PeriodicTorsionForce))
        (harmonic,) = (force for force in system.getForces() if isinstance(force, mm.CustomTorsionForce))
        terms: Callable[[str, Types], list[Term]] = cache(self._parameters.terms)
        for section, rows in (("dihedral", self._psf.terms["NPHI"]), ("improper", self._psf.terms["NIMPHI"])):
            for atoms in rows:
                for strength, periodicity, phase in terms(section, self._of(atoms)):
                    if periodicity:
                        periodic.addTorsion(*atoms, abs(round(periodicity)), math.radians(phase), strength * _KJ)
                    else:
                        harmonic.addTorsion(*atoms, [strength * _KJ, math.radians(math.remainder(phase, 360))])

    def _close_waters(self, system: mm.System, rigid: bool) -> None:
        """Give the bond between a water's hydrogens, which OpenMM passes over, its constraint or its energy."""
        held = {frozenset(system.getConstraintParameters(at)[:2]) for at in range(system.getNumConstraints())}
        springs = next(force for force in system.getForces() if isinstance(force, mm.HarmonicBondForce))
        for bond in self._spans:
            if frozenset(bond) in held:
                continue
            if rigid:
                system.addConstraint(*bond, self._parameters.terms("bond", self._of(bond))[0][1] / 10)
                held.add(frozenset(bond))
            elif (terms := self._parameters.find("bond", self._of(bond))) and terms[0][0]:
                springs.addBond(*bond, terms[0][1] / 10, 200 * _KJ * terms[0][0])
                held.add(frozenset(bond))
        bent = {middle for _, middle, _ in self._psf.terms["NTHETA"]}
        for water in self._waters:
            if frozenset(water.hydrogens) not in held and water.oxygen not in bent:
                raise InputError(
                    f"nothing holds the angle of the water at index {water.oxygen}. Give the PSF its angle, "
                    "or give it the bond between its hydrogens and keep rigidWater."
                )

    def _exclude(self, system: mm.System) -> None:
        """Add the PSF's explicit exclusions, which also take a 1-4 pair's interaction away."""
        pairs = dict.fromkeys(map(frozenset, self._psf.exclusions))
        for force in system.getForces() if pairs else ():
            if isinstance(force, mm.NonbondedForce):
                for first, second in self._psf.exclusions:
                    force.addException(first, second, 0.0, 0.1, 0.0, True)
            elif isinstance(force, mm.CustomNonbondedForce):
                present = {frozenset(force.getExclusionParticles(at)) for at in range(force.getNumExclusions())}
                for pair in pairs:
                    if pair not in present:
                        force.addExclusion(*sorted(pair))
            elif isinstance(force, mm.CustomBondForce):  # the 1-4 pairs under a force switch
                for at in range(force.getNumBonds()):
                    first, second, (sigma, _) = force.getBondParameters(at)
                    if frozenset((first, second)) in pairs:
                        force.setBondParameters(at, first, second, [sigma, 0.0])


def _element(symbol: str | None) -> app.Element | None:
    try:
        return app.Element.getBySymbol(symbol) if symbol and symbol != "D" else None
    except KeyError:
        return None


def _spaced(values: Sequence[float]) -> str:
    return " ".join(map(repr, values))
