"""From the tables [system] and [dynamics] to a model and its dynamics."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import openmm as mm
from openmm import app, unit

from openmm_rare._arrays import Array
from openmm_rare._config import options, schema
from openmm_rare._config.files import load_files
from openmm_rare._config.runfile import SOURCES, RunFile
from openmm_rare._config.schema import DynamicsSection, checked
from openmm_rare._config.serialized import Serialized
from openmm_rare._cv.images import touching_own_image
from openmm_rare._engines.openmm.context import Device
from openmm_rare._engines.openmm.preparation import Recipe
from openmm_rare._errors import InputError, error_key, suggest
from openmm_rare._storage.metadata import TopologyMetadata
from openmm_rare._systems import loaders, units
from openmm_rare._systems.drift import Drift
from openmm_rare._systems.dynamics import Dynamics
from openmm_rare._systems.integrators import integrator_settings
from openmm_rare._systems.models import (
    Model,
    free_particle,
    lj_cluster,
    particle_in_potential,
    tagged_particle,
    wca_dimer,
)
from openmm_rare._systems.physics import periodic_box, refuse_long_cutoffs
from openmm_rare._systems.remarks import Remarks
from openmm_rare._systems.user_code import split_name

_QUANTITIES: dict[str, tuple[str, units.Dimension]] = {
    "timestep": ("timestep", "time"),
    "temperature": ("kT", "temperature"),
    "energy": ("energy", "energy"),
    "friction": ("friction", "rate"),
}
_MODELS: dict[str, tuple[type[schema.Section], Callable[..., Model]]] = {
    "wca-dimer": (schema.DimerSource, wca_dimer),
    "lj-cluster": (schema.LjClusterSource, lj_cluster),
    "tagged-particle": (schema.TaggedSource, tagged_particle),
}
_CLASHING = 1000.0  # kJ/mol for each atom
KEY_OF_FIELD = {name: key for key, (name, _) in _QUANTITIES.items()}


@dataclass(frozen=True)
class Source:
    """The table [system], loaded: the model, and what else its source fixes."""

    model: Model
    reduced: bool  # whether the system is in reduced units
    identity: dict[str, Any]  # by key of [system]
    integrator: dict[str, Any] = field(default_factory=dict)  # what the user's own integrator fixes
    drift: Drift | None = None
    recipe: Recipe | None = None  # if the structure is yet to be prepared
    remarks: Remarks = field(default_factory=Remarks)
    serialized: Serialized | None = None  # the System as it was built, if it is the user's own
    kept: TopologyMetadata | None = None  # of the run that is resumed, whose atoms and images stand


def load_source(table: dict[str, Any], file: RunFile, simulation: app.Simulation | None) -> Source:
    """Load the system from `simulation`, or else from the one source that [system] names."""
    if simulation is not None:
        with error_key("system"):
            return _from_simulation(simulation, checked(schema.SimulationSource, table, "system"))
    named = [key for key in SOURCES if key in table]
    if len(named) != 1:
        known = {*SOURCES, *schema.DimerSource.model_fields, *schema.PotentialSource.model_fields}
        known |= options.BuiltSource.model_fields.keys()
        if not named and (unknown := sorted(table.keys() - known)):
            raise InputError(f"unknown key. {suggest(unknown[0], SOURCES)}", f"system.{unknown[0]}")
        found = f", not {' and '.join(named)}" if named else ""
        raise InputError(f"give exactly one of {', '.join(SOURCES)}{found}.", "system")
    with error_key(f"system.{named[0]}"):
        return _load(named[0], table, file)


def _load(source: str, table: dict[str, Any], file: RunFile) -> Source:
    if source == "model":
        if (name := str(table["model"])) not in _MODELS:
            raise InputError(f"there is no model '{name}'. {suggest(name, _MODELS)}")
        section, build = _MODELS[name]
        parameters = checked(section, table, "system")
        return Source(build(**parameters.model_dump(exclude={"model"})), True, parameters.model_dump())
    if source == "potential":
        typed = checked(schema.PotentialSource, table, "system")
        return Source(particle_in_potential(**typed.model_dump()), True, typed.model_dump(exclude={"start"}))
    if source == "drift":
        driven = checked(schema.DriftSource, table, "system")
        model = free_particle(driven.start, driven.mass)
        if len(driven.drift) != model.dimensions:
            raise InputError(f"give one expression for each of the {model.dimensions} coordinate(s) of start.")
        return Source(model, True, driven.model_dump(exclude={"start"}), drift=Drift.from_texts(driven.drift))
    if source == "testsystem":
        named = checked(schema.TestsystemSource, table, "system")
        model = loaders.from_testsystem(named.testsystem, remarks := Remarks(named.drop))
        return _with_recipe(Source(model, False, {"testsystem": named.testsystem}, remarks=remarks), named)
    if source == "python":
        python = checked(schema.PythonSource, table, "system")
        path, function = split_name(python.python)
        return _from_simulation(loaders.call_builder(file.path("system.python", path), function), python)
    remarks = Remarks()
    model, own = load_files(source, table, file, remarks)
    return _with_recipe(replace(_external(model, getattr(own, "dimensions", None)), remarks=remarks), own)


def _from_simulation(simulation: app.Simulation, section: schema.SimulationSource) -> Source:
    model = loaders.from_simulation(simulation, remarks := Remarks(section.drop))
    integrator = integrator_settings(simulation.integrator, model.system)
    if "own" in integrator and (section.dimensions or 3) < 3:
        raise InputError("a CustomIntegrator would leave the plane. Use a built-in integrator.", "system.dimensions")
    return _with_recipe(replace(_external(model, section.dimensions), integrator=integrator, remarks=remarks), section)


def _with_recipe(source: Source, section: schema.MoleculeSource) -> Source:
    """Return the source with the minimization and equilibration that [system] asks for."""
    requested: dict[str, Any] = {"minimize": True} if section.minimize else {}
    dimensions: dict[str, units.Dimension] = {"equilibrate": "time", "pressure": "pressure"}
    for key, dimension in dimensions.items():
        if (written := getattr(section, key)) is not None:
            with error_key(f"system.{key}"):
                requested[key] = units.quantity(written, dimension, reduced=False)
                if requested[key] <= 0:
                    raise InputError("this must be above zero. Leave it out for none.")
    system = source.model.system
    if "pressure" in requested and not ("equilibrate" in requested and system.usesPeriodicBoundaryConditions()):
        raise InputError('it acts on a periodic box, during system.equilibrate = "100 ps" or so.', "system.pressure")
    if requested and source.model.dimensions < 3:
        raise InputError(
            "this needs three dimensions. Prepare the structure yourself.", f"system.{next(iter(requested))}"
        )
    return replace(source, identity=source.identity | requested, recipe=Recipe(**requested) if requested else None)


def _external(model: Model, dimensions: int | None) -> Source:
    """Return the source of a user's own system. It is known by its contents, since its files may move or change."""
    flat = len(model.positions) > 2 and not np.ptp(model.positions[:, 2]) and not model.system.getNumConstraints()
    if dimensions is None and flat and model.system.usesPeriodicBoundaryConditions():
        raise InputError("all particles lie in one plane. Say whether this is 2 or 3.", "system.dimensions")
    dimensions = dimensions or 3
    if dimensions < 3 and (model.positions[:, dimensions:].any() or model.system.getNumConstraints()):
        raise InputError("with fewer than 3, unused coordinates must be 0, with no constraints.", "system.dimensions")
    serialized = Serialized.of(model.system)
    identity = {"contents": serialized.fingerprint, "dimensions": dimensions}
    return Source(replace(model, dimensions=dimensions), False, identity, serialized=serialized)


def input_warnings(source: Source, dynamics: Dynamics, molecules: Array, potential_energy: float) -> Iterator[str]:
    """Yield warnings about input that OpenMM runs without complaint, but that is seldom meant."""
    system, topology = source.model.system, source.model.topology
    hydrogens = {atom.index for atom in topology.atoms() if atom.element is app.element.hydrogen}
    held = (system.getConstraintParameters(index)[:2] for index in range(system.getNumConstraints()))
    if dynamics.timestep > 0.00101 and not dynamics.own and hydrogens - {atom for pair in held for atom in pair}:
        yield (
            f"Bonds to hydrogen are flexible, and a step of {1000 * dynamics.timestep:g} fs is too long for them. "
            'Start a new run with constraints = "HBonds", or with a step of 1 fs or less.'
        )
    if (box := periodic_box(system)) is not None and any(residue.name == "HOH" for residue in topology.residues()):
        mass = sum(system.getParticleMass(atom).value_in_unit(unit.dalton) for atom in range(system.getNumParticles()))
        if (density := mass / box.diagonal().prod() / 602.214) < 0.85 and "pressure" not in source.identity:
            yield (
                f"The box has only {density:.2f} g/mL, far less than water. Unless it is meant to hold a vacuum, "
                "solvate the structure, and let system.pressure find the volume."
            )
    if box is not None and (atoms := touching_own_image(source.model.positions, molecules, box)):
        yield (
            f"A molecule touches its own periodic image, at the atoms with indices {atoms[0]} and {atoms[1]}. "
            "Unless it is meant to, as in a crystal, solvate it in a larger box."
        )
    if not source.recipe and potential_energy > _CLASHING * system.getNumParticles():
        yield (
            f"The starting structure's energy is {potential_energy:.3g} kJ/mol, so atoms probably overlap. "
            "Check that the structure and the box belong to the topology, or set system.minimize = true."
        )


def starting_positions(model: Model) -> Array:
    """Return the starting positions, of shape (atoms, dimensions).

    Constraints are met and virtual sites placed, which OpenMM does not do unasked.
    """
    system, positions = model.system, model.positions
    if not np.isfinite(positions).all():
        raise InputError("the starting structure has coordinates that are not finite. Repair it.", "system")
    with error_key("system"):
        refuse_long_cutoffs(system)
    if system.getNumConstraints() or any(map(system.isVirtualSite, range(len(positions)))):
        with error_key("system"):
            context = Device("Reference").context(system, mm.VerletIntegrator(0.001))
        context.setPositions(positions)
        context.applyConstraints(1e-10)
        context.computeVirtualSites()
        positions = context.getState(positions=True).getPositions(asNumpy=True).value_in_unit(unit.nanometer)
    return np.ascontiguousarray(positions[:, : model.dimensions])


def build_dynamics(section: DynamicsSection, source: Source) -> Dynamics:
    """Return the dynamics from [dynamics] and the user's own integrator. Raise InputError if they conflict."""
    values = section.model_dump(exclude=set(_QUANTITIES), exclude_none=True)
    for key, (name, dimension) in _QUANTITIES.items():
        if (written := getattr(section, key)) is not None:
            with error_key(f"dynamics.{key}"):
                values[name] = units.quantity(written, dimension, reduced=source.reduced)
    for name, fixed in source.integrator.items():
        given = values.setdefault(name, fixed)
        if given != fixed and not (isinstance(fixed, float) and math.isclose(given, fixed, rel_tol=1e-6)):
            message = "this contradicts the Simulation's integrator, which stands. Remove the key, or change the code."
            raise InputError(message, f"dynamics.{KEY_OF_FIELD.get(name, name)}")
    values |= source.integrator

    if "kind" not in values:
        raise InputError('this is required: "nve", "langevin", "brownian" or "andersen".', "dynamics.kind")
    kind = values["kind"]
    if kind == "nve" and source.drift:
        raise InputError('a drift conserves no energy. Use "brownian" or "langevin".', "dynamics.kind")
    if kind == "nve" and ("kT" in values) == ("energy" in values):
        raise InputError("nve takes either energy (a fixed total) or temperature. Give one of them.", "dynamics.energy")
    unwanted = "friction" if kind == "nve" else "energy"
    if unwanted in values:
        raise InputError(f"{kind} dynamics has no use for this. Remove it.", f"dynamics.{unwanted}")
    for name in ("timestep", "kT", "friction"):
        key = f"dynamics.{KEY_OF_FIELD[name]}"
        if name not in values and (name == "timestep" or kind != "nve"):
            raise InputError(f"{kind} dynamics needs this. Add it.", key)
        if values.get(name, 1) <= 0:
            raise InputError("this must be above zero.", key)
    return Dynamics(**values, drift=source.drift)
