"""What the loaders of all programs share."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import openmm as mm
from openmm import app, unit

from openmm_rare._arrays import Array
from openmm_rare._errors import InputError
from openmm_rare._systems.file_labels import FileLabels
from openmm_rare._systems.structures import Structure

Options = Mapping[str, Any]  # the arguments of `createSystem`

_PERIODIC = (app.PME, app.LJPME, app.Ewald, app.CutoffPeriodic)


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
    if structure.box is None and (method in _PERIODIC or (method is None and has_water and not implicit)):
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


def create_system(builder: Any, arguments: tuple[Any, ...], options: Options, advice: str = "") -> mm.System:
    try:
        return builder.createSystem(*arguments, **options)
    except Exception as error:  # the builders have errors of their own
        reason = " ".join(str(error).split())[:600].rstrip(".")
        raise InputError(f"OpenMM cannot build the system: {reason}. {advice}".strip()) from error
