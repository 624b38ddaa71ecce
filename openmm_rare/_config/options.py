"""The keys of [system] for sources that OpenMM builds, and the arguments of `createSystem` that they give."""

from typing import Annotated, Any

from openmm import app, unit
from pydantic import Field

from openmm_rare._config.runfile import SOURCES, RunFile
from openmm_rare._config.schema import Positive, Quantity, StructureSource, Texts
from openmm_rare._errors import InputError, error_key, suggest
from openmm_rare._systems import units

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
_NO_OPTIONS = {*StructureSource.model_fields, *SOURCES, "includeDir", "defines", "parameters"}


class BuiltSource(StructureSource):
    """The keys of [system] that are arguments of `createSystem`, under OpenMM's names."""

    nonbondedMethod: str | None = None
    nonbondedCutoff: Quantity | None = None
    switchDistance: Quantity | None = None
    ewaldErrorTolerance: Annotated[float, Field(gt=0, lt=1)] | None = None
    constraints: str | None = None
    rigidWater: bool | None = None
    hydrogenMass: Quantity | None = None
    removeCMMotion: bool | None = None


class GromacsSource(BuiltSource):
    gromacs: str
    includeDir: str | None = None
    defines: Texts = Field(default_factory=list)
    useDispersionCorrection: bool | None = None


class DielectricSource(BuiltSource):
    """The keys of [system] for sources that take dielectric constants."""

    soluteDielectric: Positive | None = None
    solventDielectric: Positive | None = None


class ForceFieldSource(DielectricSource):
    forcefield: Annotated[Texts, Field(min_length=1)]
    useDispersionCorrection: bool | None = None


class ImplicitSource(DielectricSource):
    """The keys of [system] for sources that take a model of implicit solvent."""

    implicitSolvent: str | None = None
    implicitSolventSaltConc: Quantity | None = None


class AmberSource(ImplicitSource):
    amber: str


class CharmmSource(ImplicitSource):
    charmm: str
    parameters: Annotated[Texts, Field(min_length=1)]


def plain(name: str) -> str:
    """Return a key or a choice without case and underscores, which do not count."""
    return name.lower().replace("_", "")


def system_options(section: StructureSource, file: RunFile) -> dict[str, Any]:
    """Return the keyword arguments for `createSystem`, as OpenMM's constants and quantities."""
    options = section.model_dump(exclude=_NO_OPTIONS, exclude_none=True)
    for name, value in options.items():
        with error_key(f"system.{name}"):
            if name in _CHOICES:
                if (choice := {plain(one): one for one in _CHOICES[name]}.get(plain(value))) is None:
                    raise InputError(f"there is no '{value}'. {suggest(value, _CHOICES[name])}")
                options[name] = getattr(app, choice, None)
            elif name in _QUANTITIES:
                dimension, measure = _QUANTITIES[name]
                if (number := units.quantity(value, dimension, reduced=False)) < 0:
                    raise InputError("this cannot be below zero.")
                options[name] = number * measure
    return options
