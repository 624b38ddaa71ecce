"""A System from Amber's prmtop file."""

from pathlib import Path

from openmm import app

from openmm_rare._systems.formats.building import Built, Options, box_vectors, create_system, with_nonbonded_method
from openmm_rare._systems.remarks import Remarks
from openmm_rare._systems.structures import Structure, read_text, reading


def load_amber(file: Path, structure: Structure, options: Options, remarks: Remarks) -> Built:
    """Build a System from a prmtop file."""
    read_text(file)
    with reading([file], "a prmtop file"):
        prmtop = app.AmberPrmtopFile(str(file), periodicBoxVectors=box_vectors(structure.box))
    return Built(
        create_system(prmtop, (), with_nonbonded_method(options, structure, prmtop.topology)), prmtop.topology, None
    )
