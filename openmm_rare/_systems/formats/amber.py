"""A System from Amber's prmtop file."""

import math
import re
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import openmm as mm
from openmm import app, unit
from openmm.app.internal.unitcell import computePeriodicBoxVectors

from openmm_rare._arrays import Array
from openmm_rare._errors import InputError
from openmm_rare._systems.elements import infer_elements
from openmm_rare._systems.file_labels import FileLabels
from openmm_rare._systems.formats.building import (
    Built,
    Options,
    box_vectors,
    create_system,
    needs_box,
    remark_on_solvent,
    with_nonbonded_method,
)
from openmm_rare._systems.formats.prmtop import Prmtop
from openmm_rare._systems.formats.water import Water, find_waters, note_water_names
from openmm_rare._systems.reading import read_text, reading
from openmm_rare._systems.remarks import Remarks
from openmm_rare._systems.structures import Structure, in_nanometres

# The flags that OpenMM reads, that are handled here, or that have no part in the energy.
_KNOWN = re.compile(
    r"C?TITLE|POINTERS|FORCE_FIELD_TYPE|CHARGE|MASS|ATOMIC_NUMBER|AMBER_ATOM_TYPE|ATOMS_PER_MOLECULE"
    r"|ATOM_(NAME|TYPE_INDEX|NUMBER|ELEMENT|OCCUPANCY|BFACTOR|ALTLOC)|RESIDUE_(LABEL|POINTER|NUMBER|ICODE|CHAINID)"
    r"|NUMBER_EXCLUDED_ATOMS|EXCLUDED_ATOMS_LIST|NONBONDED_PARM_INDEX|LENNARD_JONES_(14_[AB]|[ABC])COEF"
    r"|(BOND|ANGLE)_(FORCE_CONSTANT|EQUIL_VALUE)|DIHEDRAL_(FORCE_CONSTANT|PERIODICITY|PHASE)|SC(EE|NB)_SCALE_FACTOR"
    r"|(BONDS|ANGLES|DIHEDRALS)_(INC|WITHOUT)_HYDROGEN|HBOND_[AB]COEF|HBCUT|SOLTY|TREE_CHAIN_CLASSIFICATION"
    r"|JOIN_ARRAY|IROTAT|SOLVENT_POINTERS|BOX_DIMENSIONS|CAP_INFO2?|RADIUS_SET|RADII|SCREEN"
    r"|IPOL|POLARIZABILITY|DIPOLE_DAMP_FACTOR|(CHARMM_)?CMAP_(COUNT|RESOLUTION|INDEX|PARAMETER_\d+)"
    r"|CHARMM_(UREY_BRADLEY\w*|IMPROPER\w*|NUM_IMPR\w*)"
)
_REFUSED = {
    "AMOEBA_": 'the AMOEBA force field, which OpenMM does not read from it. Use forcefield = ["amoeba2018.xml"].',
    "LES_": "the copies of locally enhanced sampling, whose dynamics are not physical. Give the one without copies.",
    "PERT_": "a perturbed topology, which OpenMM does not read. Give that of one end state.",
    "POL_GAUSS_": "Gaussian multipoles, which OpenMM does not have. Use a force field with fixed charges.",
}
_RADII = {"HCT": "mbondi", "OBC1": "mbondi2", "OBC2": "mbondi2", "GBn": "bondi", "GBn2": "mbondi3"}
_IFBOX, _IFCAP = 27, 29  # places in POINTERS
_OCTAHEDRAL = math.degrees(math.acos(-1 / 3))


def load_amber(file: Path, structure: Structure, options: Options, remarks: Remarks) -> Built:
    """Build a System from a prmtop file."""
    text = read_text(file)
    with reading([file], "a prmtop file"), TemporaryDirectory() as folder:
        prmtop = Prmtop(text)
        _check_flags(prmtop, file.name, remarks)
        residues, bonds = _residues(prmtop), _bonds(prmtop)
        labels = _labels(prmtop, file.name, residues)
        elements = _elements(prmtop, labels, bonds, remarks)
        waters = find_waters(residues, elements, bonds)
        note_water_names((labels.residue_names[water.oxygen] for water in waters), remarks)
        prmtop.replace("ATOMIC_NUMBER", (element.atomic_number if element else 0 for element in elements))
        _name_waters(prmtop, waters)
        _mend_torsions(prmtop, remarks)
        if structure.box is None and needs_box(options):
            structure = structure._replace(box=_own_box(prmtop, file.name, remarks))
        (mended := Path(folder, "prmtop")).write_text(str(prmtop), encoding="ascii", errors="replace")
        builder = app.AmberPrmtopFile(str(mended), periodicBoxVectors=box_vectors(structure.box))
    options = with_nonbonded_method(options, structure, builder.topology)
    joined = {frozenset(bond) for bond in bonds}
    bending = [water for water in waters if frozenset(water.hydrogens) not in joined]
    if bending and len(bending) == len(waters) and "rigidWater" not in options:
        options["rigidWater"] = False
        remarks.warn(
            f"The water of {file.name} has no bond between its hydrogens, so it bends, as it does in Amber. "
            "Set system.rigidWater to false if the model is flexible, and to true if it is not."
        )
    if options.get("constraints") is not None:
        _refuse_lost_bonds(prmtop, labels, elements, options["constraints"] is app.HBonds)
    said = Remarks()
    system = create_system(builder, (), options, remarks=said)
    _relay(said, prmtop, options, remarks)
    if options.get("rigidWater", True) and options.get("constraints") is not app.HAngles:
        _fix_angles(system, bending, remarks)
    elif options.get("rigidWater") is False and options.get("constraints") and len(bending) < len(waters):
        remarks.note("water stays rigid, since the constraints include the bond between its hydrogens")
    _refuse_loose_sites(system, prmtop, labels)
    _refuse_lost_pairs(prmtop, labels)
    remark_on_solvent(options, remarks)
    if options.get("implicitSolvent") is not None and "sasaMethod" not in options:
        remarks.warn(
            "The implicit solvent has a surface term (ACE), which OpenMM adds and Amber's igb does not. "
            'Set system.sasaMethod to "None" for gbsa = 0, to "LCPO" for gbsa = 1, or to "ACE" to keep it.'
        )
    return Built(system, builder.topology, labels)


def _check_flags(prmtop: Prmtop, name: str, remarks: Remarks) -> None:
    """Refuse the sections that OpenMM would pass over, unless system.drop names them."""
    for prefix, what in _REFUSED.items():
        if any(flag.startswith(prefix) for flag in prmtop.flags):
            raise InputError(f"{name} has {what}")
    for flag in prmtop.flags:
        if not _KNOWN.fullmatch(flag):
            remarks.drop(flag, f"the section {flag} of {name}", f"{name} has a section {flag}, which is not read.")
    if any(prmtop.numbers("POLARIZABILITY")):
        if prmtop.integers("IPOL") == [0]:
            remarks.note(f"the polarizabilities in {name} are not used, since its IPOL is 0")
        else:
            why = f"{name} is polarizable, and OpenMM reads only its fixed charges."
            remarks.drop("polarization", f"the polarizabilities of {name}", why)
    if (pointers := prmtop.integers("POINTERS"))[_IFCAP]:
        remarks.drop("cap", f"the water cap's restraint of {name}", f"{name} has a water cap, which OpenMM lacks.")
        pointers[_IFCAP] = 0
        prmtop.replace("POINTERS", pointers)
    if any(prmtop.numbers("HBOND_ACOEF") + prmtop.numbers("HBOND_BCOEF")):
        why = f"{name} has 10-12 terms for hydrogen bonds, which OpenMM lacks."
        remarks.drop("hbond", f"the 10-12 terms of {name}", why)
        prmtop.replace("HBOND_ACOEF", [])


def _residues(prmtop: Prmtop) -> list[range]:
    starts = [*prmtop.integers("RESIDUE_POINTER"), prmtop.integers("POINTERS")[0] + 1]
    return [range(start - 1, end - 1) for start, end in pairwise(starts)]


def _bonds(prmtop: Prmtop) -> list[tuple[int, int]]:
    rows = prmtop.integers("BONDS_INC_HYDROGEN") + prmtop.integers("BONDS_WITHOUT_HYDROGEN")
    return [(first // 3, second // 3) for first, second in zip(rows[::3], rows[1::3], strict=True)]


def _labels(prmtop: Prmtop, name: str, residues: list[range]) -> FileLabels:
    def by_atom(flag: str) -> list[str]:
        values = prmtop.texts(flag, len(residues))
        return [value for value, atoms in zip(values, residues, strict=False) for _ in atoms]

    numbers = [int(number or 0) for number in by_atom("RESIDUE_NUMBER")]
    return FileLabels(
        name,
        prmtop.texts("ATOM_NAME", residues[-1].stop),
        by_atom("RESIDUE_LABEL"),
        numbers or [number for number, atoms in enumerate(residues, 1) for _ in atoms],
        by_atom("RESIDUE_ICODE") or None,
        by_atom("RESIDUE_CHAINID") or None,
    )


def _elements(
    prmtop: Prmtop, labels: FileLabels, bonds: list[tuple[int, int]], remarks: Remarks
) -> list[app.Element | None]:
    """Return the elements of ATOMIC_NUMBER, and where it is missing or contradicts the mass, inferred ones.

    OpenMM takes an atom without an element for an extra point, and drops its bonds instead of constraining them.
    """
    masses, types = prmtop.numbers("MASS"), prmtop.texts("AMBER_ATOM_TYPE", len(labels.names))
    masses = [0.0 if kind == "EP" else mass for kind, mass in zip(types, masses, strict=True)]
    elements, changed = infer_elements(labels.names, masses, bonds), []
    for atom, number in enumerate(prmtop.integers("ATOMIC_NUMBER")):
        stated = app.Element.getByAtomicNumber(number) if 0 < number < 117 else None
        if stated is elements[atom] or not masses[atom]:
            continue
        if stated and (not elements[atom] or abs(stated.mass.value_in_unit(unit.dalton) - masses[atom]) < 0.015):
            elements[atom] = stated
        else:
            changed.append(atom)
    if changed:
        remarks.note(
            f"took the elements of {len(changed)} atom(s), such as {_atom(labels, changed[0])}, from their names "
            f"and masses, which ATOMIC_NUMBER in {labels.file} does not fit"
        )
    return elements


def _atom(labels: FileLabels, atom: int) -> str:
    return f"{labels.names[atom]} of {labels.residue_names[atom]} (index {atom})"


def _name_waters(prmtop: Prmtop, waters: list[Water]) -> None:
    """Give the waters and their atoms the names by which OpenMM makes them rigid and places their extra points."""
    pointers = prmtop.integers("POINTERS")
    residues, names = prmtop.texts("RESIDUE_LABEL", pointers[11]), prmtop.texts("ATOM_NAME", pointers[0])
    for water in waters:
        residues[water.residue] = "WAT"
        for atom, name in zip((water.oxygen, *water.hydrogens), ("O", "H1", "H2"), strict=True):
            names[atom] = name
        for number, site in enumerate(water.sites, 1):
            names[site] = names[site] if names[site].startswith(("EP", "LP")) else f"EP{number}"
    prmtop.replace("RESIDUE_LABEL", (name or "UNK" for name in residues))
    prmtop.replace("ATOM_NAME", (name or "X" for name in names))


def _mend_torsions(prmtop: Prmtop, remarks: Remarks) -> None:
    """Rewrite the torsions that OpenMM would misread."""
    prmtop.replace("DIHEDRAL_PERIODICITY", map(abs, prmtop.numbers("DIHEDRAL_PERIODICITY")))
    for flag in ("DIHEDRALS_INC_HYDROGEN", "DIHEDRALS_WITHOUT_HYDROGEN"):
        rows = prmtop.integers(flag)
        for at in range(0, len(rows), 5):
            if min(rows[at + 2 : at + 4]) == 0:  # only a negative index turns off the 1-4 pair
                rows[at : at + 4] = rows[at : at + 4][::-1]
        prmtop.replace(flag, rows)
    phases = prmtop.numbers("CHARMM_IMPROPER_PHASE")
    if any(abs(phase) > 2 * math.pi + 0.01 for phase in phases):
        remarks.note("read CHARMM_IMPROPER_PHASE in degrees, since it has values above 2 pi")
        prmtop.replace("CHARMM_IMPROPER_PHASE", map(math.radians, phases))


def _own_box(prmtop: Prmtop, name: str, remarks: Remarks) -> Array | None:
    if not (kind := prmtop.integers("POINTERS")[_IFBOX]):
        return None
    angle, *lengths = prmtop.numbers("BOX_DIMENSIONS")
    if abs(angle - _OCTAHEDRAL) > 0.01 and (kind != 1 or abs(angle - 90) > 0.01):
        raise InputError(
            f"it has no box, and {name} has only one of the three angles. Give system.box.", "system.structure"
        )
    size = " x ".join(f"{length / 10:g}" for length in lengths)
    remarks.note(f"took the box of {size} nm from {name}: it is the box as built, before any run at constant pressure")
    return in_nanometres(computePeriodicBoxVectors(*(length / 10 for length in lengths), *[math.radians(angle)] * 3))


def _relay(said: Remarks, prmtop: Prmtop, options: Options, remarks: Remarks) -> None:
    """Pass on what building the System had to say, with the remedy for radii that do not suit the model."""
    for note in said.notes:
        remarks.note(note)
    for warning in said.warnings:
        if "Non-optimal GB" not in warning:
            remarks.warn(warning)
            continue
        model, radii = repr(options["implicitSolvent"]), " ".join(prmtop.texts("RADIUS_SET")) or "not named"
        remarks.warn(
            f"The prmtop's radii and screening factors are used, as in Amber, but some of them (set: {radii}) differ "
            f"from those that {model} was fitted with, as in files from an older LEaP. "
            f"If that is not meant, run LEaP with: set default PBRadii {_RADII[model]}."
        )


def _fix_angles(system: mm.System, waters: list[Water], remarks: Remarks) -> None:
    """Constrain the distance between the hydrogens of waters that have an angle in place of that bond."""
    if not waters:
        return
    remarks.note(f"made {len(waters)} water(s) rigid that bend in the prmtop, as rigidWater says")
    constraints = map(system.getConstraintParameters, range(system.getNumConstraints()))
    lengths = {frozenset(atoms): length.value_in_unit(unit.nanometer) for *atoms, length in constraints}
    (force,) = (force for force in system.getForces() if isinstance(force, mm.HarmonicAngleForce))
    rows = map(force.getAngleParameters, range(force.getNumAngles()))
    angles = {middle: angle.value_in_unit(unit.radian) for _, middle, _, angle, _ in rows}
    for water in waters:
        a, b = (lengths.get(frozenset((water.oxygen, hydrogen))) for hydrogen in water.hydrogens)
        if water.oxygen not in angles or a is None or b is None:
            raise InputError(
                f"the water at index {water.oxygen} lacks its angle, or its bonds among those to hydrogen. "
                "Build the prmtop again."
            )
        system.addConstraint(*water.hydrogens, math.sqrt(a * a + b * b - 2 * a * b * math.cos(angles[water.oxygen])))


def _refuse_lost_bonds(
    prmtop: Prmtop, labels: FileLabels, elements: list[app.Element | None], only_hydrogen: bool
) -> None:
    """Raise InputError for a bond that OpenMM would neither constrain nor keep, since an atom has no element."""
    masses = prmtop.numbers("MASS")
    count = len(prmtop.integers("BONDS_INC_HYDROGEN")) // 3 if only_hydrogen else None
    for atom in (atom for bond in _bonds(prmtop)[:count] for atom in bond):
        if masses[atom] and elements[atom] is None:
            raise InputError(
                f"{_atom(labels, atom)} has no element, so OpenMM would drop its bonds and not constrain them. "
                "Give it an ATOMIC_NUMBER in the prmtop, or remove the key.",
                "system.constraints",
            )


def _refuse_loose_sites(system: mm.System, prmtop: Prmtop, labels: FileLabels) -> None:
    types = prmtop.texts("AMBER_ATOM_TYPE", len(labels.names))
    for atom, mass in enumerate(prmtop.numbers("MASS")):
        if (not mass or types[atom] == "EP") and not system.isVirtualSite(atom):
            raise InputError(
                f"{_atom(labels, atom)} is an extra point or has no mass. OpenMM places only those of 4- and 5-site "
                "water, so it would not follow its atoms. Build the System with its virtual sites, and give system.xml."
            )


def _refuse_lost_pairs(prmtop: Prmtop, labels: FileLabels) -> None:
    """Raise InputError for a 1-4 pair with only one of its two Lennard-Jones terms, which OpenMM sets to zero."""
    prefix = "LENNARD_JONES_14" if "CTITLE" in prmtop.flags else "LENNARD_JONES"
    terms = zip(prmtop.numbers(f"{prefix}_ACOEF"), prmtop.numbers(f"{prefix}_BCOEF"), strict=True)
    lopsided = {number for number, (a, b) in enumerate(terms, 1) if bool(a) != bool(b)}
    types, table = prmtop.integers("ATOM_TYPE_INDEX"), prmtop.integers("NONBONDED_PARM_INDEX")
    rows = prmtop.integers("DIHEDRALS_INC_HYDROGEN") + prmtop.integers("DIHEDRALS_WITHOUT_HYDROGEN") if lopsided else []
    for first, third, last in zip(rows[::5], rows[2::5], rows[3::5], strict=True):
        if min(third, last) > 0:
            pair = math.isqrt(len(table)) * (types[first // 3] - 1) + types[last // 3] - 1
            if table[pair] in lopsided:
                raise InputError(
                    f"the 1-4 pair of {_atom(labels, first // 3)} and {_atom(labels, last // 3)} has only one "
                    "Lennard-Jones term, which OpenMM would drop. Build the System yourself, and give system.xml."
                )
