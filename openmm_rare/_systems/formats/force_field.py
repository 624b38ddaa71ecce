"""A System from OpenMM's force fields."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import openmm as mm
from openmm import app

from openmm_rare._errors import InputError, suggest
from openmm_rare._systems.formats.building import (
    Built,
    Options,
    box_vectors,
    create_system,
    nanometres,
    relayed_warnings,
    with_nonbonded_method,
)
from openmm_rare._systems.formats.water import find_waters, note_water_names
from openmm_rare._systems.reading import reading
from openmm_rare._systems.remarks import Remarks
from openmm_rare._systems.structures import Structure

_ACE = "28.3919551*"  # how the surface term of OpenMM's generalized Born forces begins
_CHARMM36 = 'vdwSwitching = "force", switchDistance = "1 nm" and nonbondedCutoff = "1.2 nm"'


def load_force_field(files: Sequence[str], structure: Structure, options: Options, remarks: Remarks) -> Built:
    """Build a System from force field files. Each is a path, or the name of one that OpenMM ships."""
    if (topology := structure.topology) is None:
        raise InputError(
            "a force field needs the atoms' names and bonds. Give a PDB or mmCIF file.", "system.structure"
        )
    wanted = f'paths, or names of the files that come with OpenMM {mm.__version__}, such as "amber14-all.xml"'
    with reading(files, wanted), relayed_warnings(remarks):
        force_field = app.ForceField(*files)
    topology.setPeriodicBoxVectors(box_vectors(structure.box))
    passed = dict(options)
    if "residueTemplates" in options:
        passed["residueTemplates"] = _templates(options["residueTemplates"], topology, force_field)
    if options.get("sasaMethod") != "LCPO":  # only some files take it, in newer versions of OpenMM
        passed.pop("sasaMethod", None)
    _name_waters(topology, remarks)
    implicit = any(Path(file).parent.name == "implicit" or file.endswith("_obc.xml") for file in files)
    advice = (
        "The structure must be complete, with hydrogens and any extra sites of its water: "
        "OpenMM's Modeller has addHydrogens and addExtraParticles."
    )
    passed = with_nonbonded_method(passed, structure, topology, implicit)
    system = create_system(force_field, (topology,), passed, advice, remarks)
    _settle_surface_term(system, options, remarks)
    if any(Path(file).name.lower().startswith("charmm36") for file in files):
        _remark_on_charmm36(passed, remarks)
    return Built(system, topology, None)


def _templates(
    written: Mapping[str, str], topology: app.Topology, force_field: app.ForceField
) -> dict[app.Residue, str]:
    """Return the template for each residue that is named, or numbered as "12" or "A:12". A number goes first."""
    by_name: dict[str, list[app.Residue]] = {}
    by_number: dict[str, list[app.Residue]] = {}
    for residue in topology.residues():
        by_name.setdefault(residue.name.upper(), []).append(residue)
        number = f"{residue.id}{residue.insertionCode}".strip()
        for label in (number, f"{residue.chain.id}:{number}"):
            by_number.setdefault(label.upper(), []).append(residue)
    written = {label.upper(): template for label, template in written.items()}  # a run file's keys have no case
    templates: dict[app.Residue, str] = {}
    for label in sorted(written, key=lambda label: label in by_number):
        key, template = f"system.residueTemplates.{label}", written[label]
        if template not in force_field._templates:
            known = suggest(template, force_field._templates)[:300]
            raise InputError(f"the force field has no template '{template}'. {known}", key)
        if not (residues := by_number.get(label) or by_name.get(label)):
            raise InputError(f"no residue has this name or number. {suggest(label, by_name)}", key)
        if label in by_number and len(residues) > 1:
            raise InputError(
                f'{len(residues)} residues have this number. Give it with its chain, like "A:12", or give a name.', key
            )
        templates |= dict.fromkeys(residues, template)
    return templates


def _name_waters(topology: app.Topology, remarks: Remarks) -> None:
    residues = list(topology.residues())
    waters = find_waters(
        ([atom.index for atom in residue.atoms()] for residue in residues),
        [atom.element for atom in topology.atoms()],
        ((first.index, second.index) for first, second in topology.bonds()),
    )
    note_water_names((residues[water.residue].name for water in waters), remarks)
    for water in waters:
        residues[water.residue].name = "HOH"


def _settle_surface_term(system: mm.System, options: Options, remarks: Remarks) -> None:
    """Remove the ACE term of the implicit solvent if sasaMethod says so, and note it if it stays unasked."""
    wanted, found = options.get("sasaMethod", "ACE"), False
    for force in system.getForces():
        if isinstance(force, mm.GBSAOBCForce):
            found = True
            if wanted is None:
                force.setSurfaceAreaEnergy(0.0)
        elif isinstance(force, mm.CustomGBForce):
            for index in range(force.getNumEnergyTerms()):
                energy, kind = force.getEnergyTermParameters(index)
                if energy.startswith(_ACE):
                    found = True
                    if wanted is None:
                        force.setEnergyTermParameters(index, "0", kind)
    if "sasaMethod" not in options:
        if found:
            remarks.note('the implicit solvent has the ACE surface term, which sasaMethod = "None" leaves out')
    elif not found and wanted != "LCPO":
        raise InputError(
            'this force field has no such surface term. Remove the key, or add a file such as "implicit/gbn2.xml".',
            "system.sasaMethod",
        )


def _remark_on_charmm36(options: Options, remarks: Remarks) -> None:
    if options["nonbondedMethod"] in (app.NoCutoff, app.LJPME) or "vdwSwitching" in options:
        return
    has = "a switch of the potential" if nanometres(options, "switchDistance", 0.0) else "a plain cutoff"
    remarks.warn(
        f"CHARMM36 is meant for a force switch from 1 to 1.2 nm, and this system has {has}, "
        f"which matters most for lipids. In [system], set {_CHARMM36}."
    )
