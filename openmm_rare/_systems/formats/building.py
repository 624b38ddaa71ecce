"""What the loaders of all programs share."""

import inspect
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import openmm as mm
from openmm import app, unit

from openmm_rare._arrays import Array
from openmm_rare._errors import InputError
from openmm_rare._systems.file_labels import FileLabels
from openmm_rare._systems.formats.switching import switch_forces
from openmm_rare._systems.pair_tables import number_types_in_order
from openmm_rare._systems.remarks import Remarks
from openmm_rare._systems.structures import Structure

Options = Mapping[str, Any]  # the arguments of `createSystem`

PERIODIC_METHODS = (app.PME, app.LJPME, app.Ewald, app.CutoffPeriodic)
_OF_IMPLICIT_SOLVENT = (
    "implicitSolventSaltConc",
    "implicitSolventKappa",
    "soluteDielectric",
    "solventDielectric",
    "sasaMethod",
)


class Built(NamedTuple):
    """A System, its topology in OpenMM's standard names, and what the topology file calls the atoms."""

    system: mm.System
    topology: app.Topology
    labels: FileLabels | None


def box_vectors(box: Array | None) -> Any:
    return None if box is None else [mm.Vec3(*edge) for edge in box.tolist()] * unit.nanometer


def with_nonbonded_method(
    options: Options, structure: Structure, topology: app.Topology, implicit: bool = False
) -> dict[str, Any]:
    """Return the options with a nonbonded method: by default PME for explicit water, and no cutoff otherwise.

    OpenMM's default is no cutoff, which would quietly turn a box of water into a droplet.
    """
    has_water = any(residue.name == "HOH" for residue in topology.residues())
    implicit = implicit or options.get("implicitSolvent") is not None
    method = options.get("nonbondedMethod")
    if structure.box is None and (method in PERIODIC_METHODS or (method is None and has_water and not implicit)):
        raise InputError(
            'the structure has no periodic box. Give system.box, or for a droplet nonbondedMethod = "NoCutoff".',
            "system.structure",
        )
    if method is None and structure.box is not None and not (has_water or implicit):
        raise InputError(
            'the structure has a box and no water. Say whether it is periodic: "PME" or "NoCutoff".',
            "system.nonbondedMethod",
        )
    return {"nonbondedMethod": app.PME if has_water and not implicit else app.NoCutoff, **options}


def needs_box(options: Options) -> bool:
    """Return whether the options leave room for a periodic system."""
    if "nonbondedMethod" in options:
        return options["nonbondedMethod"] in PERIODIC_METHODS
    return options.get("implicitSolvent") is None


def nanometres(options: Options, key: str, default: float) -> float:
    """Return a length among the options, in nm, without the rounding error of its unit's conversion."""
    return round(options[key].value_in_unit(unit.nanometer), 12) if key in options else default


def remark_on_solvent(options: Options, remarks: Remarks) -> None:
    """State the keys of implicit solvent that have no effect, and the temperature of the salt term."""
    if options.get("implicitSolvent") is None:
        if idle := [f"system.{key}" for key in _OF_IMPLICIT_SOLVENT if key in options]:
            remarks.warn(
                f"There is no implicit solvent for {', '.join(idle)} to act on. "
                "Set system.implicitSolvent, or remove what has no effect."
            )
    elif options.get("implicitSolventSaltConc"):
        kelvin = options["temperature"].value_in_unit(unit.kelvin) if "temperature" in options else 298.15
        remarks.note(f"the salt screens as at {kelvin:g} K")


@contextmanager
def relayed_warnings(remarks: Remarks | None) -> Iterator[None]:
    """Turn OpenMM's Python warnings into the run's own. Without `remarks` they stay as they are."""
    if remarks is None:
        yield
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    for one in caught:
        text = " ".join(str(one.message).split()).rstrip(".")
        if "useDispersionCorrection" in text:
            remarks.note("system.useDispersionCorrection overrides the force field's own choice")
        elif not issubclass(one.category, ResourceWarning | DeprecationWarning | PendingDeprecationWarning):
            remarks.warn(f"OpenMM warns: {text}. Check that the files are as you mean them.")


def create_system(
    builder: Any, arguments: tuple[Any, ...], options: Options, advice: str = "", remarks: Remarks | None = None
) -> mm.System:
    """Call `builder.createSystem`, and apply vdwSwitching, which is no argument of it.

    The System does not depend on Python's hash seed.
    """
    passed = dict(options)
    start, cutoff = nanometres(options, "switchDistance", 0.0), nanometres(options, "nonbondedCutoff", 1.0)
    if (switching := passed.pop("vdwSwitching", None)) is not None:
        _check_switching(options, start, cutoff)
    if switching == "force" or not start:  # some builders take a distance of 0 for no switch, and others do not
        passed.pop("switchDistance", None)
    if passed.get("sasaMethod") == "LCPO" and not hasattr(mm, "LCPOForce"):
        raise InputError(f"OpenMM {mm.__version__} has no LCPO. Install a newer one.", "system.sasaMethod")
    parameters = inspect.signature(builder.createSystem).parameters
    if "sasaMethod" in passed and "sasaMethod" not in parameters and "gbsaModel" in parameters:
        passed["gbsaModel"] = passed.pop("sasaMethod")
    try:
        with relayed_warnings(remarks):
            system = builder.createSystem(*arguments, **passed)
    except Exception as error:  # the builders have errors of their own
        if unused := re.match(r"The argument '(\w+)' was specified", str(error)):
            raise InputError("this force field has no use for it. Remove the key.", f"system.{unused[1]}") from error
        reason = " ".join(str(error).split())[:600].rstrip(".")
        raise InputError(f"OpenMM cannot build the system: {reason}. {advice}".strip()) from error
    number_types_in_order(system)
    if switching == "force":
        switch_forces(system, start, cutoff)
        if remarks is not None:
            remarks.note(
                f"Lennard-Jones forces are switched off from {start:g} to {cutoff:g} nm by CHARMM's formula, "
                "with no dispersion correction"
            )
    return system


def _check_switching(options: Options, start: float, cutoff: float) -> None:
    method, key = options.get("nonbondedMethod", app.NoCutoff), "system.vdwSwitching"
    if method is app.NoCutoff:
        raise InputError("with no cutoff there is nothing to switch. Remove the key, or set nonbondedMethod.", key)
    if not 0 < start < cutoff:
        raise InputError(f"a switch starts above 0 and below the cutoff of {cutoff:g} nm. Set switchDistance so.", key)
    if options["vdwSwitching"] == "force" and method is app.LJPME:
        raise InputError('LJPME keeps the attraction that a force switch ends. Use "PME", or remove the key.', key)
    if options["vdwSwitching"] == "force" and options.get("useDispersionCorrection"):
        raise InputError("a force switch has no dispersion correction. Remove useDispersionCorrection.", key)
