"""A System from CHARMM's PSF and parameter files."""

import json
import math
import re
from collections.abc import Sequence
from pathlib import Path

from openmm.app.internal.unitcell import computePeriodicBoxVectors

from openmm_rare._arrays import Array
from openmm_rare._errors import InputError, error_key
from openmm_rare._systems.formats.building import Built, Options, needs_box, remark_on_solvent, with_nonbonded_method
from openmm_rare._systems.formats.charmm.builder import CharmmBuilder
from openmm_rare._systems.formats.charmm.files import read_cards
from openmm_rare._systems.formats.charmm.nonbonded import check_electrostatics, with_cutoffs
from openmm_rare._systems.formats.charmm.parameters import Parameters
from openmm_rare._systems.formats.charmm.psf import Psf, read_psf
from openmm_rare._systems.reading import read_text, reading
from openmm_rare._systems.remarks import Remarks
from openmm_rare._systems.structures import Structure, in_nanometres

_HAS_BOX = r'"dimensions"|BOXLX\s*='


def load_charmm(
    file: Path, parameters: Sequence[Path], structure: Structure, options: Options, remarks: Remarks
) -> Built:
    """Build a System from a PSF file and CHARMM's parameter files."""
    text = read_text(file)
    with reading([file], "a PSF file"):
        psf = read_psf(text, file.name)
    _check_psf(psf, remarks)
    with error_key("system.parameters"):
        known = Parameters(read_cards(parameters, remarks), remarks)
    for info in (file.with_name("sysinfo.dat"), file.with_suffix(".str")):
        if structure.box is None and needs_box(options) and info.is_file() and re.search(_HAS_BOX, read_text(info)):
            structure = structure._replace(box=_box(info, remarks))
    builder = CharmmBuilder(psf, known, structure.box, remarks)
    if source := known.hydrogen_bonds(builder.type_names):
        why = f"{source} has explicit HBOND terms for these atoms, which OpenMM does not read."
        remarks.drop("hbond", f"the HBOND terms of {source}", why)
    options = with_cutoffs(known.headers, with_nonbonded_method(options, structure, builder.topology), remarks)
    check_electrostatics(known.headers, options, remarks)
    remark_on_solvent(options, remarks)
    if options.get("implicitSolvent") is not None:
        surface = "" if options.get("sasaMethod") else ", and no surface term"
        remarks.note(f"the implicit solvent is OpenMM's, with its radii for each element{surface}")
    return Built(builder.build(options), builder.topology, psf.labels)


def _check_psf(psf: Psf, remarks: Remarks) -> None:
    name = psf.labels.file
    for section in psf.unread:
        remarks.drop(section, f"the section {section} of {name}", f"{name} has a section {section}, which is not read.")
    if fixed := [atom for atom in psf.fixed if atom not in psf.lone_pairs]:
        why = f"{name} marks {len(fixed)} atom(s) as fixed, and OpenMM would let them move."
        remarks.drop("fixed atoms", f"the marks that fix {len(fixed)} atom(s) of {name}", why)
    for atom, mass in enumerate(psf.masses):
        if (mass == 0) != (atom in psf.lone_pairs):
            fault = "is a lone pair with a mass" if mass else "has no mass and is no lone pair, so it would never move"
            raise InputError(
                f"atom {atom + 1} of {name}, {psf.labels.names[atom]}, {fault}. "
                "Write the PSF with massless lone pairs, all in its section NUMLP."
            )


def _box(file: Path, remarks: Remarks) -> Array:
    """Return the box in CHARMM-GUI's sysinfo.dat, which is JSON, or in an older file with lines like BOXLX = 50."""
    text = read_text(file)
    with reading([file], "system.box"):
        if text.lstrip().startswith("{"):
            values = json.loads(text)["dimensions"]
        else:
            values = [dict(re.findall(r"BOXL([XYZ])\s*=\s*(\S+)", text))[axis] for axis in "XYZ"]
        lengths, angles = [float(one) / 10 for one in values[:3]], list(map(float, values[3:])) or [90.0] * 3
        if min(lengths) <= 0:
            raise ValueError("a side of the box is not above zero")
        box = in_nanometres(computePeriodicBoxVectors(*lengths, *map(math.radians, angles)))
    size = " x ".join(f"{length:g}" for length in lengths)
    remarks.note(
        f"took the box of {size} nm from {file.name}: it is the box as built, before any run at constant pressure"
    )
    return box
