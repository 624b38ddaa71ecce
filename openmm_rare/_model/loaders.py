"""Molecules from openmmtools, from serialized files, and from the user's own Simulation."""

import contextlib
import copy
import importlib.util
import io
import logging
import sys
from pathlib import Path
from typing import Any

import numpy as np
import openmm as mm
from openmm import app, unit

from openmm_rare._errors import InputError, blame, suggest
from openmm_rare._model.models import Model, plain_topology
from openmm_rare._model.physics import for_path_sampling, periodic_box
from openmm_rare._model.units import BOLTZMANN


def from_testsystem(name: str) -> Model:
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
    return _molecule(built.system, built.topology, built.positions, None)


def from_xml(system_file: Path, structure_file: Path) -> Model:
    system = _deserialize(system_file, mm.System)
    with blame("system.structure"):
        if structure_file.suffix.lower() == ".xml":
            state = _deserialize(structure_file, mm.State)
            if not state.getDataTypes() & mm.State.Positions:
                raise InputError(f"{structure_file} holds no positions. Save the state with positions=True.")
            if state.getDataTypes() & mm.State.Parameters:
                _set_defaults(system, dict(state.getParameters()))
            topology, positions, box = None, state.getPositions(asNumpy=True), state.getPeriodicBoxVectors()
        else:
            try:
                pdb = app.PDBFile(io.StringIO(_read(structure_file)))
            except (ValueError, IndexError, AttributeError, AssertionError) as error:
                raise InputError(f"cannot read {structure_file}. Give a PDB file or a State XML.") from error
            topology, positions, box = pdb.topology, pdb.positions, pdb.topology.getPeriodicBoxVectors()
        if len(positions) != system.getNumParticles():
            counts = f"{len(positions)} atoms and the system has {system.getNumParticles()}"
            raise InputError(f"{structure_file} has {counts}. Give the structure that the system was built from.")
    return _molecule(system, topology, positions, box)


def call_builder(file: Path, function: str) -> app.Simulation:
    """Run the user's function, with its folder importable as it would be for a script."""
    _read(file)
    spec = importlib.util.spec_from_file_location("_openmm_rare_builder", file)
    if spec is None or spec.loader is None:
        raise InputError(f'{file} is not a Python file. Write it like "build.py:make".')
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    folder = str(file.resolve().parent)
    sys.path.insert(0, folder)
    try:
        spec.loader.exec_module(module)
        if not callable(getattr(module, function, None)):
            raise InputError(f"{file} defines no function '{function}'. Name the one that returns the Simulation.")
        simulation = getattr(module, function)()
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{file} raised {type(error).__name__}: {error}. Try it as a script first.") from error
    finally:
        sys.path.remove(folder)
    if not isinstance(simulation, app.Simulation):
        raise InputError(f"{function}() returned {type(simulation).__name__}. Return an openmm.app.Simulation.")
    return simulation


def from_simulation(simulation: app.Simulation) -> Model:
    """The system as the Simulation runs it: with its present box and parameters, and the forces it integrates."""
    state = simulation.context.getState(positions=True, parameters=True)
    positions = state.getPositions(asNumpy=True)
    if len(positions) > 1 and not np.any(positions.value_in_unit(unit.nanometer)):
        raise InputError("the Simulation has no positions. Call simulation.context.setPositions() first.")
    system = copy.deepcopy(simulation.system)
    _set_defaults(system, dict(state.getParameters()))
    integrated = simulation.integrator.getIntegrationForceGroups()
    for index in reversed(range(system.getNumForces())):
        force = system.getForce(index)
        used = {integrated >> force.getForceGroup() & 1}
        if isinstance(force, mm.NonbondedForce) and force.getReciprocalSpaceForceGroup() >= 0:
            used.add(integrated >> force.getReciprocalSpaceForceGroup() & 1)
        if len(used) > 1:
            raise InputError("the integrator leaves out half of the NonbondedForce. Integrate both of its groups.")
        if used == {0}:
            system.removeForce(index)
    return _molecule(system, simulation.topology, positions, state.getPeriodicBoxVectors())


def integrator_settings(integrator: mm.Integrator) -> dict[str, Any]:
    """The fields of `Dynamics` that an integrator fixes."""
    kinds = {
        mm.VerletIntegrator: "nve",
        mm.LangevinMiddleIntegrator: "langevin",
        mm.LangevinIntegrator: "langevin",
        mm.BrownianIntegrator: "brownian",
    }
    if type(integrator) not in kinds:
        raise InputError(
            f"paths of a {type(integrator).__name__} cannot be reversed in time here. "
            "Use LangevinMiddleIntegrator, VerletIntegrator or BrownianIntegrator."
        )
    settings = {
        "kind": kinds[type(integrator)],
        "timestep": integrator.getStepSize().value_in_unit(unit.picosecond),
        "constraint_tolerance": integrator.getConstraintTolerance(),
    }
    if settings["kind"] != "nve":
        settings["kT"] = BOLTZMANN * integrator.getTemperature().value_in_unit(unit.kelvin)
        settings["friction"] = integrator.getFriction().value_in_unit(unit.picosecond**-1)
    return settings


def _read(file: Path) -> str:
    try:
        return file.read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}. Paths are relative to the run file.") from error


def _deserialize(file: Path, kind: type) -> Any:
    text = _read(file)
    try:
        loaded = mm.XmlSerializer.deserialize(text)
    except (ValueError, mm.OpenMMException):
        loaded = None
    if not isinstance(loaded, kind):
        raise InputError(f"{file} is not a serialized {kind.__name__}. Write it with openmm.XmlSerializer.serialize().")
    return loaded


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


def _molecule(system: mm.System, topology: app.Topology | None, positions: Any, box: Any) -> Model:
    system = for_path_sampling(system)
    if box is not None and periodic_box(system) is not None:
        system.setDefaultPeriodicBoxVectors(*box)
    if topology is None or topology.getNumAtoms() != system.getNumParticles():
        topology = plain_topology(system.getNumParticles())
    return Model(system, topology, np.array(positions.value_in_unit(unit.nanometer), dtype=float))
