"""A System from OpenMM's force fields."""

from collections.abc import Sequence
from pathlib import Path

from openmm import app

from openmm_rare._errors import InputError
from openmm_rare._systems.formats.building import Built, Options, box_vectors, create_system, with_nonbonded_method
from openmm_rare._systems.remarks import Remarks
from openmm_rare._systems.structures import Structure, reading


def load_force_field(files: Sequence[str], structure: Structure, options: Options, remarks: Remarks) -> Built:
    """Build a System from force field files. Each is a path, or the name of one that OpenMM ships."""
    if (topology := structure.topology) is None:
        raise InputError(
            "a force field needs the atoms' names and bonds. Give a PDB or mmCIF file.", "system.structure"
        )
    with reading(files, 'paths, or names of OpenMM\'s own files such as "amber14-all.xml"'):
        force_field = app.ForceField(*files)
    topology.setPeriodicBoxVectors(box_vectors(structure.box))
    implicit = any(Path(file).parent.name == "implicit" or file.endswith("_obc.xml") for file in files)
    advice = (
        "The structure must be complete, with hydrogens and any extra sites of its water: "
        "OpenMM's Modeller has addHydrogens and addExtraParticles."
    )
    options = with_nonbonded_method(options, structure, topology, implicit)
    return Built(create_system(force_field, (topology,), options, advice), topology, None)
