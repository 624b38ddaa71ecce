"""A System as input rules 1 build it from each program's files. Only the runs that began under them use this.

Such a run knows its System by a digest, so nothing here may change what is built.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import openmm as mm
from openmm import app, unit
from openmm.app.internal.unitcell import computeLengthsAndAngles

from openmm_rare._arrays import Array
from openmm_rare._errors import InputError
from openmm_rare._systems.reading import read_text, reading
from openmm_rare._systems.structures import Structure

Options = Mapping[str, Any]  # the arguments of `createSystem`
Built = tuple[mm.System, app.Topology]

_PERIODIC = (app.PME, app.LJPME, app.Ewald, app.CutoffPeriodic)


def from_force_field(files: Sequence[str], structure: Structure, options: Options) -> Built:
    """Build a System from force field files. Each is a path, or the name of one that OpenMM ships."""
    if (topology := structure.topology) is None:
        raise InputError(
            "a force field needs the atoms' names and bonds. Give a PDB or mmCIF file.", "system.structure"
        )
    with reading(files, 'paths, or names of OpenMM\'s own files such as "amber14-all.xml"'):
        force_field = app.ForceField(*files)
    topology.setPeriodicBoxVectors(_vectors(structure.box))
    implicit = any(Path(file).parent.name == "implicit" or file.endswith("_obc.xml") for file in files)
    advice = (
        "The structure must be complete, with hydrogens and any extra sites of its water: "
        "OpenMM's Modeller has addHydrogens and addExtraParticles."
    )
    options = _with_nonbonded_method(options, structure, topology, implicit)
    return _create_system(force_field, (topology,), options, advice), topology


def from_amber(file: Path, structure: Structure, options: Options) -> Built:
    """Build a System from a prmtop file."""
    read_text(file)
    with reading([file], "a prmtop file"):
        prmtop = app.AmberPrmtopFile(str(file), periodicBoxVectors=_vectors(structure.box))
    return _create_system(prmtop, (), _with_nonbonded_method(options, structure, prmtop.topology)), prmtop.topology


def from_gromacs(
    file: Path, include: Path | None, defines: Sequence[str], structure: Structure, options: Options
) -> Built:
    """Build a System from a .top file. `include` is the folder of the files that it includes."""
    read_text(file)
    with reading([file], "a .top file, with system.includeDir as the folder of the files that it includes"):
        top = app.GromacsTopFile(
            str(file),
            periodicBoxVectors=_vectors(structure.box),
            includeDir=include and os.fspath(include),
            defines=dict.fromkeys(defines, "1"),
        )
    return _create_system(top, (), _with_nonbonded_method(options, structure, top.topology)), top.topology


def from_charmm(file: Path, parameters: Sequence[Path], structure: Structure, options: Options) -> Built:
    """Build a System from a PSF file and CHARMM's parameter files."""
    for one in (file, *parameters):
        read_text(one)
    with reading([file], "a PSF file"):
        psf = app.CharmmPsfFile(str(file))
    with reading(parameters, "CHARMM's .rtf, .prm and .str files as system.parameters"):
        known = app.CharmmParameterSet(*map(str, parameters))
    if structure.box is not None:
        a, b, c, *angles = computeLengthsAndAngles(structure.box)
        psf.setBox(a * unit.nanometer, b * unit.nanometer, c * unit.nanometer, *(one * unit.radian for one in angles))
    return _create_system(psf, (known,), _with_nonbonded_method(options, structure, psf.topology)), psf.topology


def _vectors(box: Array | None) -> Any:
    return None if box is None else [mm.Vec3(*edge) for edge in box.tolist()] * unit.nanometer


def _with_nonbonded_method(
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


def _create_system(builder: Any, arguments: tuple[Any, ...], options: Options, advice: str = "") -> mm.System:
    try:
        return builder.createSystem(*arguments, **options)
    except Exception as error:  # the builders have errors of their own
        reason = " ".join(str(error).split())[:600].rstrip(".")
        raise InputError(f"OpenMM cannot build the system: {reason}. {advice}".strip()) from error
