"""The keys of [system] for sources that OpenMM builds, and the arguments of `createSystem` that they give."""

import re
from typing import Annotated, Any

from openmm import app, unit
from pydantic import Field

from openmm_rare._config.runfile import SOURCES, RunFile
from openmm_rare._config.schema import Count, Positive, Quantity, StructureSource, Texts
from openmm_rare._errors import InputError, error_key, suggest
from openmm_rare._systems import units

_CHOICES = {
    "nonbondedMethod": ("NoCutoff", "CutoffNonPeriodic", "CutoffPeriodic", "Ewald", "PME", "LJPME"),
    "constraints": ("None", "HBonds", "AllBonds", "HAngles"),
    "implicitSolvent": ("None", "HCT", "OBC1", "OBC2", "GBn", "GBn2"),
}
_WORDS = {  # choices that are passed on as text
    "vdwSwitching": ("force", "potential"),
    "sasaMethod": ("ACE", "LCPO", "None"),
    "gbsaModel": ("ACE", "LCPO", "None"),
    "polarization": ("mutual", "direct", "extrapolated"),
}
_QUANTITIES: dict[str, tuple[units.Dimension, Any]] = {
    "nonbondedCutoff": ("length", unit.nanometer),
    "switchDistance": ("length", unit.nanometer),
    "vdwCutoff": ("length", unit.nanometer),
    "hydrogenMass": ("mass", unit.dalton),
    "implicitSolventSaltConc": ("concentration", unit.molar),
}
_INVERSE_LENGTHS = ("implicitSolventKappa", "aEwald")
_UNDER_FIRST_RULES = {
    *_CHOICES,
    *("nonbondedCutoff", "switchDistance", "ewaldErrorTolerance", "rigidWater", "hydrogenMass", "removeCMMotion"),
    *("useDispersionCorrection", "soluteDielectric", "solventDielectric", "implicitSolventSaltConc"),
}
_NO_OPTIONS = {*StructureSource.model_fields, *SOURCES, "includeDir", "defines", "parameters"}


class BuiltSource(StructureSource):
    """The keys of [system] that are arguments of `createSystem`, under OpenMM's names, and vdwSwitching."""

    nonbondedMethod: str | None = None
    nonbondedCutoff: Quantity | None = None
    switchDistance: Quantity | None = None
    vdwSwitching: str | None = None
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
    """The keys of [system] for sources that can have implicit solvent."""

    soluteDielectric: Positive | None = None
    solventDielectric: Positive | None = None
    implicitSolventKappa: Quantity | None = None
    sasaMethod: str | None = None
    gbsaModel: str | None = None  # the older name of sasaMethod
    flexibleConstraints: bool | None = None


class ForceFieldSource(DielectricSource):
    forcefield: Annotated[Texts, Field(min_length=1)]
    useDispersionCorrection: bool | None = None
    residueTemplates: dict[str, str] | None = None  # by a residue's name, its number, or "chain:number"
    ignoreExternalBonds: bool | None = None
    # AMOEBA's
    polarization: str | None = None
    mutualInducedTargetEpsilon: Positive | None = None
    mutualInducedMaxIterations: Count | None = None
    vdwCutoff: Quantity | None = None
    # AMOEBA's, in older versions of OpenMM
    sigmaCombiningRule: str | None = None
    epsilonCombiningRule: str | None = None
    includeCavityTerm: bool | None = None
    aEwald: Quantity | None = None
    pmeGridDimensions: Annotated[list[Count], Field(min_length=3, max_length=3)] | None = None


class ImplicitSource(DielectricSource):
    """The keys of [system] for sources that take a model of implicit solvent."""

    implicitSolvent: str | None = None
    implicitSolventSaltConc: Quantity | None = None
    temperature: Quantity | None = None  # of the salt term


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
    if file.input_rules == 1 and (newer := sorted(options.keys() - _UNDER_FIRST_RULES)):
        raise InputError(
            "the run began before there was this key. Remove it, or start a new run.", f"system.{newer[0]}"
        )
    for name, value in options.items():
        with error_key(f"system.{name}"):
            options[name] = _converted(name, value)
    if file.input_rules == 1:
        return options
    for name, other in (("gbsaModel", "sasaMethod"), ("implicitSolventKappa", "implicitSolventSaltConc")):
        if name in options and other in options:
            raise InputError(f"this sets the same thing as {other}. Give one of them.", f"system.{name}")
    if "gbsaModel" in options:
        options["sasaMethod"] = options.pop("gbsaModel")
    if "implicitSolventSaltConc" not in options:
        if "temperature" in options:
            raise InputError(
                "this is only for implicitSolventSaltConc. Set dynamics.temperature instead.", "system.temperature"
            )
    elif "temperature" not in options and isinstance(dynamics := file.tables.get("dynamics"), dict):
        with error_key("dynamics.temperature"):
            options |= {"temperature": _kelvin(dynamics["temperature"])} if "temperature" in dynamics else {}
    return options


def _converted(name: str, value: Any) -> Any:
    if choices := _CHOICES.get(name) or _WORDS.get(name):
        if (choice := {plain(one): one for one in choices}.get(plain(value))) is None:
            raise InputError(f"there is no '{value}'. {suggest(value, choices)}")
        return None if choice == "None" else choice if name in _WORDS else getattr(app, choice)
    if name in _QUANTITIES:
        dimension, measure = _QUANTITIES[name]
        if (number := units.quantity(value, dimension, reduced=False)) < 0:
            raise InputError("this cannot be below zero.")
        return number * measure
    if name in _INVERSE_LENGTHS:
        if not (match := re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)(?: +1)?\s*/\s*(\w+)\s*", str(value))):
            raise InputError(f'cannot read "{value}" as an inverse length. Write it like "0.9/nm".')
        return float(match[1]) / units.quantity(f"1 {match[2]}", "length", reduced=False)  # OpenMM takes 1/nm
    return _kelvin(value) if name == "temperature" else value


def _kelvin(value: Any) -> Any:
    if (kT := units.quantity(value, "temperature", reduced=False)) <= 0:
        raise InputError("this must be above zero.")
    return round(kT / units.BOLTZMANN, 9) * unit.kelvin
