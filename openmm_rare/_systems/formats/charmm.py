"""A System from CHARMM's PSF and parameter files."""

from collections.abc import Sequence
from pathlib import Path

from openmm import app, unit
from openmm.app.internal.unitcell import computeLengthsAndAngles

from openmm_rare._systems.formats.building import Built, Options, create_system, with_nonbonded_method
from openmm_rare._systems.remarks import Remarks
from openmm_rare._systems.structures import Structure, read_text, reading


def load_charmm(
    file: Path, parameters: Sequence[Path], structure: Structure, options: Options, remarks: Remarks
) -> Built:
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
    return Built(
        create_system(psf, (known,), with_nonbonded_method(options, structure, psf.topology)), psf.topology, None
    )
