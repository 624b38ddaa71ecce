"""A System from a GROMACS topology."""

import os
from collections.abc import Sequence
from pathlib import Path

from openmm import app

from openmm_rare._systems.formats.building import Built, Options, box_vectors, create_system, with_nonbonded_method
from openmm_rare._systems.remarks import Remarks
from openmm_rare._systems.structures import Structure, read_text, reading


def load_gromacs(
    file: Path, include: Path | None, defines: Sequence[str], structure: Structure, options: Options, remarks: Remarks
) -> Built:
    """Build a System from a .top file. `include` is the folder of the files that it includes."""
    read_text(file)
    with reading([file], "a .top file, with system.includeDir as the folder of the files that it includes"):
        top = app.GromacsTopFile(
            str(file),
            periodicBoxVectors=box_vectors(structure.box),
            includeDir=include and os.fspath(include),
            defines=dict.fromkeys(defines, "1"),
        )
    return Built(create_system(top, (), with_nonbonded_method(options, structure, top.topology)), top.topology, None)
