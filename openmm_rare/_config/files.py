"""From the keys of [system] that name a molecule's files, to a model."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from openmm import app, unit
from openmm.app.internal.unitcell import computePeriodicBoxVectors

from openmm_rare._arrays import Array
from openmm_rare._config import schema
from openmm_rare._config.runfile import RunFile
from openmm_rare._errors import InputError, error_key, suggest
from openmm_rare._systems import force_fields, loaders, units
from openmm_rare._systems.models import Model
from openmm_rare._systems.structures import in_nanometres, read_structure

_SECTIONS: dict[str, type[schema.StructureSource]] = {
    "xml": schema.XmlSource,
    "forcefield": schema.ForceFieldSource,
    "amber": schema.AmberSource,
    "gromacs": schema.GromacsSource,
    "charmm": schema.CharmmSource,
}
_CHOICES = {
    "nonbondedMethod": ("NoCutoff", "CutoffNonPeriodic", "CutoffPeriodic", "Ewald", "PME", "LJPME"),
    "constraints": ("None", "HBonds", "AllBonds", "HAngles"),
    "implicitSolvent": ("None", "HCT", "OBC1", "OBC2", "GBn", "GBn2"),
}
_QUANTITIES: dict[str, tuple[units.Dimension, Any]] = {
    "nonbondedCutoff": ("length", unit.nanometer),
    "switchDistance": ("length", unit.nanometer),
    "hydrogenMass": ("mass", unit.dalton),
    "implicitSolventSaltConc": ("concentration", unit.molar),
}
_NO_OPTIONS = {*schema.StructureSource.model_fields, *_SECTIONS, "includeDir", "defines", "parameters"}


def load_files(source: str, table: Mapping[str, Any], file: RunFile) -> tuple[Model, schema.StructureSource]:
    """Load a molecule from the files that [system] names, and return it with the validated table.

    `source` is the key that tells the format. `nonbonded_method` is taken for `nonbondedMethod`, and so on.
    """
    spellings = {_plain(name): name for name in _SECTIONS[source].model_fields}
    written = {spellings.get(_plain(key), key): key for key in table}
    section = schema.checked(_SECTIONS[source], {name: table[key] for name, key in written.items()}, "system")

    def path(name: str, text: str) -> Path:
        return file.path(f"system.{written[name]}", text)

    with error_key("system.structure"):
        structure = read_structure(path("structure", section.structure))
    if section.box is not None:
        with error_key("system.box"):
            structure = structure._replace(box=_box(section.box))
    if isinstance(section, schema.XmlSource):
        return loaders.from_xml(path("xml", section.xml), structure), section

    options = _options(section)
    if isinstance(section, schema.ForceFieldSource):
        names = [str(own) if (own := path("forcefield", name)).is_file() else name for name in section.forcefield]
        built = force_fields.from_force_field(names, structure, options)
    elif isinstance(section, schema.AmberSource):
        built = force_fields.from_amber(path("amber", section.amber), structure, options)
    elif isinstance(section, schema.GromacsSource):
        include = None if section.includeDir is None else path("includeDir", section.includeDir)
        built = force_fields.from_gromacs(
            path("gromacs", section.gromacs), include, section.defines, structure, options
        )
    else:
        assert isinstance(section, schema.CharmmSource)
        parameters = [path("parameters", name) for name in section.parameters]
        built = force_fields.from_charmm(path("charmm", section.charmm), parameters, structure, options)
    return loaders.molecule(*built, structure), section


def _plain(name: str) -> str:
    return name.lower().replace("_", "")


def _options(section: schema.StructureSource) -> dict[str, Any]:
    """Return the keyword arguments for `createSystem`, as OpenMM's constants and quantities."""
    options = section.model_dump(exclude=_NO_OPTIONS, exclude_none=True)
    for name, value in options.items():
        with error_key(f"system.{name}"):
            if name in _CHOICES:
                if (choice := {_plain(one): one for one in _CHOICES[name]}.get(_plain(value))) is None:
                    raise InputError(f"there is no '{value}'. {suggest(value, _CHOICES[name])}")
                options[name] = getattr(app, choice, None)
            elif name in _QUANTITIES:
                dimension, measure = _QUANTITIES[name]
                if (number := units.quantity(value, dimension, reduced=False)) < 0:
                    raise InputError("this cannot be below zero.")
                options[name] = number * measure
    return options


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
