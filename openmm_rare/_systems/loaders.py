"""Molecules from openmmtools, from serialized files, and from the user's own Simulation."""

import contextlib
import io
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import openmm as mm
from openmm import app, unit
from openmm.app.internal.unitcell import reducePeriodicBoxVectors

from openmm_rare._cv.molecules import bonds, made_whole
from openmm_rare._cv.selections import Selector
from openmm_rare._errors import InputError, suggest
from openmm_rare._systems.elements import infer_elements
from openmm_rare._systems.file_labels import FileLabels
from openmm_rare._systems.models import Model, plain_topology
from openmm_rare._systems.naming import disagreement, labels_of, topology_of
from openmm_rare._systems.physics import copy_of, for_path_sampling, periodic_box
from openmm_rare._systems.remarks import Remarks
from openmm_rare._systems.structures import Structure, in_nanometres
from openmm_rare._systems.user_code import call_user

NO_NAMES = (
    "The structure does not name its atoms. Give a PDB or mmCIF file as system.structure, and this file as "
    "system.coordinates."
)


def from_testsystem(name: str, remarks: Remarks) -> Model:
    """Build one of openmmtools' test systems, by the name of its class."""
    logging.getLogger("pymbar").setLevel(logging.ERROR)  # importing openmmtools prints pymbar's advice
    with contextlib.redirect_stdout(io.StringIO()):
        from openmmtools import testsystems

    known = {
        key: value
        for key, value in vars(testsystems).items()
        if isinstance(value, type) and issubclass(value, testsystems.TestSystem) and value is not testsystems.TestSystem
    }
    if name not in known:
        raise InputError(f"openmmtools has no test system '{name}'. {suggest(name, known)}")
    try:
        built = known[name]()
    except Exception as error:
        raise InputError(f"openmmtools cannot build it: {error}. Build it yourself, with the python key.") from error
    return molecule(built.system, built.topology, Structure(in_nanometres(built.positions), None), remarks)


def named_topology(system: mm.System, structure: Structure) -> app.Topology | None:
    """Return a topology for a serialized System, with elements from its masses where the structure gives none."""
    topology, file = structure.topology, structure.labels
    if file is None or len(file.names) != system.getNumParticles() or (topology and not structure.guessed_elements):
        return topology
    pairs = bonds(system, topology)
    masses = [system.getParticleMass(atom).value_in_unit(unit.dalton) for atom in range(len(file.names))]
    elements = infer_elements(file.names, masses, pairs.tolist())
    if topology is None:
        return topology_of(file, elements, pairs)
    for atom, element, mass in zip(topology.atoms(), elements, masses, strict=True):
        atom.element = element if element or not mass else atom.element
    return topology


def call_builder(file: Path, function: str) -> app.Simulation:
    """Call a function in the user's file, and return the Simulation that it builds."""
    simulation = call_user(file, function)
    if not isinstance(simulation, app.Simulation):
        raise InputError(f"{function}() returned {type(simulation).__name__}. Return an openmm.app.Simulation.")
    return simulation


def from_simulation(simulation: app.Simulation, remarks: Remarks) -> Model:
    """Return the system as the Simulation runs it: its present box and parameters, and the forces it integrates."""
    state = simulation.context.getState(positions=True, parameters=True)
    positions = in_nanometres(state.getPositions(asNumpy=True))
    if len(positions) > 1 and not positions.any():
        raise InputError("the Simulation has no positions. Call simulation.context.setPositions() first.")
    system = copy_of(simulation.system)
    integrated = simulation.integrator.getIntegrationForceGroups()
    for index in reversed(range(system.getNumForces())):
        force = system.getForce(index)
        used = {integrated >> force.getForceGroup() & 1}
        if isinstance(force, mm.NonbondedForce) and force.getReciprocalSpaceForceGroup() >= 0:
            used.add(integrated >> force.getReciprocalSpaceForceGroup() & 1)
        if len(used) > 1:
            raise InputError("the integrator leaves out half of the NonbondedForce. Integrate both of its groups.")
        if used == {0}:
            remarks.note(f"dropped the {force.getName()}, whose force group the integrator leaves out")
            system.removeForce(index)
    box = in_nanometres(state.getPeriodicBoxVectors())
    return molecule(system, simulation.topology, Structure(positions, box, None, dict(state.getParameters())), remarks)


def _set_defaults(system: mm.System, parameters: dict[str, float]) -> None:
    def update(force: mm.Force) -> None:
        for index in range(force.getNumGlobalParameters() if hasattr(force, "getNumGlobalParameters") else 0):
            if (name := force.getGlobalParameterName(index)) in parameters:
                force.setGlobalParameterDefaultValue(index, parameters[name])
        if isinstance(force, mm.CustomCVForce):
            for index in range(force.getNumCollectiveVariables()):
                update(force.getCollectiveVariable(index))

    for force in system.getForces():
        update(force)


def molecule(
    system: mm.System,
    topology: app.Topology | None,
    structure: Structure,
    remarks: Remarks,
    files: Sequence[FileLabels] = (),
) -> Model:
    """Return a model that is fit for path sampling, in the structure's box and with no molecule split across it.

    `files` name its atoms, in the order in which their numbers are trusted.
    """
    system, atoms = for_path_sampling(system, remarks), system.getNumParticles()
    if len(structure.positions) != atoms:
        counts = f"it has {len(structure.positions)} atoms and the system has {atoms}"
        dropped = "".join(f" Reading it {note}." for note in structure.notes if note.startswith("dropped"))
        raise InputError(f"{counts}.{dropped} Give the structure that the system was built from.", "system.structure")
    _set_defaults(system, structure.parameters or {})
    if structure.box is not None and (own := periodic_box(system)) is not None:
        if not np.allclose(own.diagonal(), structure.box.diagonal(), rtol=1e-3):
            remarks.note(
                f"the box replaces the System's own, of {' x '.join(f'{side:.4g}' for side in own.diagonal())} nm"
            )
        system.setDefaultPeriodicBoxVectors(*reducePeriodicBoxVectors(structure.box.tolist()))
    advice = ""
    if topology is None or topology.getNumAtoms() != atoms:
        topology, files, advice = plain_topology(atoms), (), NO_NAMES
    if len(files) == 2 and (warning := disagreement(*files)):
        remarks.warn(warning)
    pairs, box = bonds(system, topology), periodic_box(system)
    positions = made_whole(structure.positions, pairs, box)
    labels = labels_of(topology, files, pairs)
    return Model(system, topology, positions, _selector=Selector(labels, positions, box, advice))
