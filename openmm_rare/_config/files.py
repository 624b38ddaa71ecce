"""From the keys of [system] that name a molecule's files, to a model."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import openmm as mm
from openmm import app
from openmm.app.internal.unitcell import computePeriodicBoxVectors

from openmm_rare._arrays import Array
from openmm_rare._config import options, schema
from openmm_rare._config.runfile import RunFile
from openmm_rare._errors import InputError, error_key
from openmm_rare._systems import loaders, units
from openmm_rare._systems.file_kinds import FileKind
from openmm_rare._systems.formats import first_rules
from openmm_rare._systems.formats.amber import load_amber
from openmm_rare._systems.formats.building import PERIODIC_METHODS, Built
from openmm_rare._systems.formats.charmm.load import load_charmm
from openmm_rare._systems.formats.force_field import load_force_field
from openmm_rare._systems.formats.gromacs.load import load_gromacs
from openmm_rare._systems.models import Model
from openmm_rare._systems.naming import disagreement
from openmm_rare._systems.reading import deserialize, refuse_other_kinds
from openmm_rare._systems.remarks import Remarks
from openmm_rare._systems.structures import Structure, in_nanometres, read_structure

_SECTIONS: dict[str, type[schema.StructureSource]] = {
    "xml": schema.XmlSource,
    "forcefield": options.ForceFieldSource,
    "amber": options.AmberSource,
    "gromacs": options.GromacsSource,
    "charmm": options.CharmmSource,
}
_LOADERS: dict[type, tuple[Callable[..., Built], Callable[..., tuple[mm.System, app.Topology]]]] = {
    options.ForceFieldSource: (load_force_field, first_rules.from_force_field),
    options.AmberSource: (load_amber, first_rules.from_amber),
    options.GromacsSource: (load_gromacs, first_rules.from_gromacs),
    options.CharmmSource: (load_charmm, first_rules.from_charmm),
}
_KINDS = {"amber": FileKind.PRMTOP, "gromacs": FileKind.TOP, "charmm": FileKind.PSF}
_OWN_BOX = "To simulate in water, solvate the structure first. To confirm a box, give it as system.box."
_BOTH_FILES = "Give a PDB or mmCIF file here, and this file as system.coordinates."
_Locate = Callable[[str, str], Path]  # from a key of [system] and a file's name in its value


def load_files(
    source: str, table: Mapping[str, Any], file: RunFile, remarks: Remarks
) -> tuple[Model, schema.StructureSource]:
    """Load a molecule from the files that [system] names, and return it with the validated table.

    `source` is the key that tells the format. `nonbonded_method` is taken for `nonbondedMethod`, and so on.
    """
    spellings = {options.plain(name): name for name in _SECTIONS[source].model_fields}
    written = {spellings.get(options.plain(key), key): key for key in table}
    section = schema.checked(_SECTIONS[source], {name: table[key] for name, key in written.items()}, "system")
    remarks.may_drop = section.drop

    def path(name: str, text: str) -> Path:
        return file.path(f"system.{written[name]}", text)

    structure = _structure(section, path, remarks)
    if source in _KINDS:
        refuse_other_kinds(path(source, getattr(section, source)), _KINDS[source])
    cell = structure.space_group if file.input_rules > 1 else None
    if isinstance(section, schema.XmlSource):
        system = deserialize(path("xml", section.xml), mm.System)
        if cell and system.usesPeriodicBoundaryConditions():
            remarks.warn(f"The structure's cell is a crystal's ({cell}), so the System keeps its own box. {_OWN_BOX}")
            structure = structure._replace(box=None)
        topology = structure.topology if file.input_rules == 1 else loaders.named_topology(system, structure)
        built = Built(system, topology, None)
    elif isinstance(section, options.ForceFieldSource) and structure.topology is None:
        raise InputError(f"a force field needs the atoms' names and bonds. {_BOTH_FILES}", "system.structure")
    else:
        arguments = options.system_options(section, file)
        if cell and arguments.get("nonbondedMethod") in PERIODIC_METHODS:
            remarks.warn(f"The box is a crystal's cell ({cell}), in which a molecule touches its images. {_OWN_BOX}")
        elif cell:
            remarks.warn(f"The structure's cell is a crystal's ({cell}), so it is not taken for a box. {_OWN_BOX}")
            structure, arguments = structure._replace(box=None), {"nonbondedMethod": app.NoCutoff} | arguments
        built = _build(section, path, structure, arguments, remarks, file.input_rules)
    # A PSF file's numbers are the user's own. Those of other topologies are a count, or hold only within a molecule.
    order = 1 if isinstance(section, options.CharmmSource) else -1
    files = [labels for labels in (built.labels, structure.labels)[::order] if labels is not None]
    return loaders.molecule(built.system, built.topology, structure, remarks, files), section


def _structure(section: schema.StructureSource, path: _Locate, remarks: Remarks) -> Structure:
    """Return the structure, with the positions and the box that other keys put in place of its own."""
    with error_key("system.structure"):
        structure = read_structure(path("structure", section.structure))
    if section.coordinates is not None:
        with error_key("system.coordinates"):
            other = read_structure(path("coordinates", section.coordinates))
            if (count := len(other.positions)) != len(structure.positions):
                raise InputError(
                    f"it has {count} atoms and system.structure has {len(structure.positions)}. Match them."
                )
        if structure.labels and other.labels and (warning := disagreement(structure.labels, other.labels)):
            remarks.warn(warning)
        boxed = structure if other.box is None else other
        structure = structure._replace(
            positions=other.positions,
            box=boxed.box,
            space_group=boxed.space_group,
            parameters=other.parameters,
            labels=structure.labels or other.labels,
            notes=structure.notes + other.notes,
        )
    if section.box is not None:
        with error_key("system.box"):
            structure = structure._replace(box=_box(section.box), space_group=None)
    for note in structure.notes:
        remarks.note(note)
    return structure


def _build(
    section: schema.StructureSource,
    path: _Locate,
    structure: Structure,
    arguments: dict[str, Any],
    remarks: Remarks,
    input_rules: int,
) -> Built:
    """Build the System with the loader of the section's program."""
    files: tuple[Any, ...]
    if isinstance(section, options.ForceFieldSource):
        names = [str(own) if (own := path("forcefield", name)).is_file() else name for name in section.forcefield]
        files = (names,)
    elif isinstance(section, options.AmberSource):
        files = (path("amber", section.amber),)
    elif isinstance(section, options.GromacsSource):
        include = None if section.includeDir is None else path("includeDir", section.includeDir)
        files = (path("gromacs", section.gromacs), include, section.defines)
    else:
        assert isinstance(section, options.CharmmSource)
        files = (path("charmm", section.charmm), [path("parameters", name) for name in section.parameters])
    load, load_by_first_rules = _LOADERS[type(section)]
    inputs = (*files, structure, arguments)
    return Built(*load_by_first_rules(*inputs), None) if input_rules == 1 else load(*inputs, remarks)


def _box(written: list[float | str]) -> Array:
    """Return box vectors in nm, from three lengths and perhaps three angles in degrees."""
    lengths = [units.quantity(one, "length", reduced=False) for one in written[:3]]
    angles = written[3:] or [90.0] * 3
    degrees = [one for one in angles if isinstance(one, float) and 30 <= one <= 150]
    if len(degrees) != 3 or min(lengths) <= 0:
        raise InputError(
            'give three lengths, and perhaps three angles in degrees: ["3 nm", "3 nm", "3 nm", 60, 60, 90].'
        )
    try:
        return in_nanometres(computePeriodicBoxVectors(*lengths, *map(math.radians, degrees)))
    except ValueError as error:
        raise InputError("no box has these three angles. Check them.") from error
