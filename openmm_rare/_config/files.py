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
from openmm_rare._systems.formats import first_rules
from openmm_rare._systems.formats.amber import load_amber
from openmm_rare._systems.formats.building import Built
from openmm_rare._systems.formats.charmm import load_charmm
from openmm_rare._systems.formats.force_field import load_force_field
from openmm_rare._systems.formats.gromacs import load_gromacs
from openmm_rare._systems.models import Model
from openmm_rare._systems.remarks import Remarks
from openmm_rare._systems.structures import Structure, in_nanometres, read_structure

_SECTIONS: dict[str, type[schema.StructureSource]] = {
    "xml": schema.XmlSource,
    "forcefield": options.ForceFieldSource,
    "amber": options.AmberSource,
    "gromacs": options.GromacsSource,
    "charmm": options.CharmmSource,
}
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

    with error_key("system.structure"):
        structure = read_structure(path("structure", section.structure))
    if section.box is not None:
        with error_key("system.box"):
            structure = structure._replace(box=_box(section.box))
    if isinstance(section, schema.XmlSource):
        return loaders.from_xml(path("xml", section.xml), structure), section
    built = _build(section, path, structure, options.system_options(section, file), remarks, file.input_rules)
    return loaders.molecule(built.system, built.topology, structure), section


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
    load: Callable[..., Built]
    load_by_first_rules: Callable[..., tuple[mm.System, app.Topology]]
    if isinstance(section, options.ForceFieldSource):
        names = [str(own) if (own := path("forcefield", name)).is_file() else name for name in section.forcefield]
        files, load, load_by_first_rules = (names,), load_force_field, first_rules.from_force_field
    elif isinstance(section, options.AmberSource):
        files, load, load_by_first_rules = (path("amber", section.amber),), load_amber, first_rules.from_amber
    elif isinstance(section, options.GromacsSource):
        include = None if section.includeDir is None else path("includeDir", section.includeDir)
        files = (path("gromacs", section.gromacs), include, section.defines)
        load, load_by_first_rules = load_gromacs, first_rules.from_gromacs
    else:
        assert isinstance(section, options.CharmmSource)
        files = (path("charmm", section.charmm), [path("parameters", name) for name in section.parameters])
        load, load_by_first_rules = load_charmm, first_rules.from_charmm
    inputs: tuple[Any, ...] = (*files, structure, arguments)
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
