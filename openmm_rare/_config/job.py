"""A run file, checked and built into everything that a run needs."""

import copy
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import openmm as mm
from openmm import app

from openmm_rare._arrays import Array
from openmm_rare._config.code_digest import digest
from openmm_rare._config.forces import evaluating_device
from openmm_rare._config.identity import identity_of, stored_settings
from openmm_rare._config.initial_path import InitialPaths
from openmm_rare._config.runfile import RunFile
from openmm_rare._config.sampling import Sampling, build_channels, build_sampling, check_direction
from openmm_rare._config.schema import ClusterSection, DynamicsSection, OutputSection, StopSection, TopLevel, checked
from openmm_rare._config.search_variables import find_candidates
from openmm_rare._config.serialized import Serialized
from openmm_rare._config.system import (
    Source,
    build_dynamics,
    input_warnings,
    load_source,
    starting_positions,
)
from openmm_rare._config.trajectories import load_trajectories
from openmm_rare._config.variables import compile_variables
from openmm_rare._cv.cells import CellTable
from openmm_rare._cv.classifier import BROKEN, NO_STATE, REACTANT
from openmm_rare._cv.labels import Labels
from openmm_rare._cv.regions import build_classifier
from openmm_rare._cv.variables import Variables
from openmm_rare._engines.base import Snapshot
from openmm_rare._engines.openmm.probe import ContextProbe
from openmm_rare._errors import InputError, error_key
from openmm_rare._methods.registry import refuse_unsuitable
from openmm_rare._paths.channels import Channels
from openmm_rare._sampling.contract import Method
from openmm_rare._sampling.objections import Abilities
from openmm_rare._sampling.papers import OPENMM_PAPER
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.search.variables import Candidate, SearchVariables
from openmm_rare._storage.metadata import TopologyMetadata
from openmm_rare._systems import units
from openmm_rare._systems.models import Model
from openmm_rare._systems.physics import Physics

DEFAULT_ERROR = 0.1  # when a run file has no stop rule
_NOT_SEARCHED = (
    "No routes were searched for, since sampling.search is false. The rate is that of the route and the sub-basin that "
    "the first paths happened to find."
)


@dataclass(frozen=True)
class StopRule:
    """The table [stop]. A limit that is not given is infinite, and an error that is not given is None."""

    relative_error: float | None
    seconds: float
    md_steps: float


@dataclass(frozen=True)
class Start:
    """The starting structure, at rest."""

    positions: Array
    variables: dict[str, float]
    state: str | None
    potential_energy: float


@dataclass(frozen=True)
class Job:
    """A run file, checked and built: the system, its dynamics, the states, the method's settings and the stop rule."""

    file: RunFile
    seed: int | None
    source: Source
    physics: Physics
    time_unit: str
    sampling: Sampling
    start: Start
    stop: StopRule
    output: OutputSection
    temperatures: tuple[float, ...]  # as kT
    channels: Channels
    trajectories: tuple[Array, ...]
    identity: dict[str, Any]  # by key: what a run directory's samples depend on
    topology_metadata: TopologyMetadata
    kept_atoms: list[int] | None  # in the paths
    cluster: ClusterSection
    warnings: list[str]  # about the input
    variables: Variables
    candidates: tuple[Candidate, ...]  # for the search for routes
    labels: Labels
    indices: list[int]  # of the atoms that the run file names by number
    selections: dict[str, list[int]]  # the atoms of each one in the run file
    fixed_images: dict[str, Array]  # for each extended group, the shifts of its atoms
    variable_forces: dict[str, Serialized]  # by name, the variables that are given as a Force

    @property
    def model(self) -> Model:
        return self.source.model

    @property
    def settings(self) -> dict[str, Any]:
        """The run file's tables, as a run directory keeps them."""
        return stored_settings(self.file)

    @cached_property
    def seeds(self) -> InitialPaths:
        return InitialPaths(self)

    def with_source(self, source: Source) -> "Job":
        """Return the same run file's job around another system."""
        return _assemble(self.file, source)

    def prepared(self, positions: Array, box: Array | None) -> "Job":
        """Return the same job, starting from the structure that its recipe has made."""
        system = copy.deepcopy(self.model.system)
        if box is not None:
            system.setDefaultPeriodicBoxVectors(*box)
        model = replace(self.model, system=system, positions=positions)
        return self.with_source(replace(self.source, model=model, recipe=None))

    def with_overrides(self, overrides: Mapping[str, Any]) -> "Job":
        """Return the job with other values for some dotted keys. The system is not loaded again."""
        file = replace(self.file, tables=copy.deepcopy(self.file.tables), origins=dict(self.file.origins))
        for key, value in overrides.items():
            file.override(key, value)
        return _assemble(file, self.source)

    def chosen(self, choice: Mapping[str, Any] | None) -> "Job":
        """Return the job with the method that "auto" has chosen, if it has. `choice` is the manifest's."""
        return self if choice is None else replace(self, sampling=self.sampling.chosen(choice["method"]))

    def under_rules(self, input_rules: int) -> "Job":
        """Return the job with its files and selections read by a given set of rules."""
        if input_rules == self.file.input_rules:
            return self
        file = replace(self.file, tables=self.file.tables | {"input_rules": input_rules})
        return build_job(file) if "structure" in file.tables.get("system", {}) else _assemble(file, self.source)

    def citations(self, entries: Mapping[str, Any]) -> list[str]:
        """Return the papers to cite for a result with these entries."""
        return list(dict.fromkeys([*self.sampling.spec.papers(self.sampling.method_settings, entries), OPENMM_PAPER]))

    def problem(self, seed: int) -> Problem:
        """Return what a method and its workers need to know of the job."""
        sampling, output = self.sampling, self.output
        return Problem(
            physics=self.physics,
            positions=self.start.positions,
            time_unit=self.time_unit,
            seed=seed,
            interfaces=sampling.interfaces,
            smooth_order=sampling.smooth_order,
            max_path_length=sampling.section.max_path_length,
            user_move=sampling.user_move,
            kept_paths=output.paths,
            kept_trees=output.trees,
            kept_frames=output.frames,
            temperatures=self.temperatures,
            has_order=sampling.section.order is not None,
            channels=self.channels,
            potential_energy=self.start.potential_energy,
            trajectories=self.trajectories,
            seeds=self.seeds,
        )

    def method(self, problem: Problem) -> Method[Any, Any]:
        return self.sampling.spec.build(problem, self.sampling.method_settings)

    @property
    def searches(self) -> bool:
        """Whether the run searches for routes."""
        return self.sampling.spec.searches and self.sampling.section.search is not False

    def abilities(self, problem: Problem) -> Abilities:
        """Return how the method, with its settings, can deal with what the search for routes finds."""
        spec, physics = self.sampling.spec, problem.physics
        transfers = spec.has_transfers(self.sampling.method_settings) and not physics.dynamics.drift
        follows_order = spec.needs_order and physics.classifier.table is None
        return Abilities(
            follows_order=follows_order,
            has_transfers=transfers,
            weighs_routes=spec.weighs_routes,
            unguided=spec.unguided,
        )

    def physics_with(self, order: CellTable | None) -> Physics:
        """Return the physics with all the states, and with a built order parameter or none."""
        return replace(
            self.physics,
            classifier=build_classifier(self.variables, self.sampling.states, self.sampling.products, order),
        )

    def search_problem(self, seed: int, candidates: Sequence[Candidate] | None) -> Problem:
        """Return the problem as the search sees it. `candidates` are those that it began with, if it has begun."""
        if candidates is None:
            candidates = earlier.state.candidates if (earlier := self.seeds.search()) else self.candidates
        physics = (
            self.physics if self.physics.classifier.products == self.sampling.products else self.physics_with(None)
        )
        variables = self.search_variables(candidates, [one.name for one in candidates])
        return replace(self.problem(seed), physics=physics, variables=variables)

    def search_variables(self, candidates: Sequence[Candidate], needed: Collection[str]) -> SearchVariables:
        """Compile the candidates. One that has left the run file reads as 0, unless it is `needed`."""
        values = []
        for name in (one.name for one in candidates):
            try:
                values.append(self.variables.number(name))
            except InputError as error:
                if name in needed:
                    raise InputError(
                        f"the run's search for routes rests on {name}. Restore it.", "variables"
                    ) from error
                values.append(self.variables.number("0"))
        return SearchVariables(tuple(candidates), self.variables.kernel(values))


def build_job(file: RunFile, simulation: app.Simulation | None = None) -> Job:
    """Check a run file and build its job, or raise InputError. `simulation` takes the place of a system's source."""
    top = checked(TopLevel, file.tables)
    for kind, name in ((StopSection, "stop"), (OutputSection, "output"), (DynamicsSection, "dynamics")):
        checked(kind, getattr(top, name), name)  # before the system, which can be slow to load
    return _assemble(file, load_source(top.system, file, simulation))


def _assemble(file: RunFile, source: Source) -> Job:
    """Build the job around a system that is already loaded."""
    top = checked(TopLevel, file.tables)
    stop = _stop_rule(checked(StopSection, top.stop, "stop"))
    output = checked(OutputSection, top.output, "output")
    model, dynamics = source.model, build_dynamics(checked(DynamicsSection, top.dynamics, "dynamics"), source)
    if source.recipe and source.recipe.equilibrate and dynamics.kT is None:
        raise InputError("this needs dynamics.temperature. Give that, or leave this out.", "system.equilibrate")
    compiled = compile_variables(top.variables, model, file, source.kept, raw=source.recipe is not None)
    variables = compiled.variables
    with error_key("output.atoms"):
        kept_atoms = None if output.atoms is None else compiled.select(output.atoms)
    sampling = build_sampling(top.sampling, top.states, variables, file, dynamics)
    if sampling.classifier.uses_velocities and not dynamics.inertial:
        raise InputError(
            'Brownian motion has no velocities for ddt(). Remove that, or use "langevin".', "dynamics.kind"
        )
    physics = Physics(
        model.system, model.dimensions, dynamics, sampling.classifier, source.reduced, sampling.coordinate
    )
    refuse_unsuitable(sampling.method, sampling.method_settings, sampling.interfaces, physics)
    with error_key("output.temperatures"):
        temperatures = tuple(units.quantity(one, "temperature", reduced=source.reduced) for one in output.temperatures)
        if min(temperatures, default=1) <= 0:
            raise InputError("these must be above zero.")
    start = _examine(physics, variables, starting_positions(model), sampling, raw=source.recipe is not None)

    section, spec = sampling.section, sampling.spec
    channels = build_channels(top.channels, variables)
    own = sampling.method_settings.model_dump(exclude_defaults=True)
    if sampling.user_move is not None:
        own["move"] = sampling.user_move.digest
    trajectories: tuple[Array, ...] = ()
    selections, fixed_images = dict(compiled.groups.selections), dict(compiled.groups.fixed_images)
    name = spec.trajectory_key
    if name in own and own[name] not in spec.trajectory_words:
        key = f"sampling.{sampling.method}.{name}"
        with error_key(key):
            extended = [selections[text] for text in fixed_images]
            trajectories = load_trajectories(file.path(key, own.pop(name)), model, extended, source.remarks)
        if spec.studies_trajectory:  # known by its contents, since the file may move or change
            own[name] = digest(b"".join(frames.tobytes() for frames in trajectories))
    studies_start = spec.studies_trajectory and name not in own
    identity = identity_of(top, source, dynamics, compiled, sampling, own, start.positions if studies_start else None)
    warnings = list(dict.fromkeys([*source.remarks.warnings, *compiled.warnings()]))
    if not source.reduced:
        molecules = compiled.topology_metadata.atoms.molecules
        warnings += input_warnings(source, dynamics, molecules, start.potential_energy)
    indices = sorted(variables.indices)
    if output.atoms is not None and kept_atoms is not None:
        selections[output.atoms] = kept_atoms
    candidates = []
    if spec.searches and section.search is False:
        warnings.append(_NOT_SEARCHED)
    elif spec.searches:
        listed = None if isinstance(section.search, bool) else section.search
        candidates = find_candidates(variables, model, sampling.states, section.order, listed)
    return Job(
        file=file,
        seed=top.seed,
        source=source,
        physics=physics,
        time_unit="tau" if source.reduced else "ps",
        sampling=sampling,
        start=start,
        stop=stop,
        output=output,
        temperatures=temperatures,
        channels=channels,
        trajectories=trajectories,
        identity=identity,
        topology_metadata=compiled.metadata_with(selections | compiled.groups.selections),
        kept_atoms=kept_atoms,
        cluster=checked(ClusterSection, top.cluster, "cluster"),
        warnings=warnings,
        variables=variables,
        candidates=tuple(candidates),
        labels=compiled.selector.labels,
        indices=indices,
        selections=selections,
        fixed_images=fixed_images,
        variable_forces=compiled.forces,
    )


def _stop_rule(section: StopSection) -> StopRule:
    if section == StopSection():
        return StopRule(DEFAULT_ERROR, math.inf, math.inf)
    with error_key("stop.wall_time"):
        seconds = math.inf if section.wall_time is None else units.seconds(section.wall_time)
    return StopRule(section.relative_error, seconds, section.md_steps or math.inf)


def _examine(physics: Physics, variables: Variables, positions: Array, sampling: Sampling, raw: bool) -> Start:
    """Evaluate the starting structure, and raise InputError if it is unfit. A `raw` one is yet to be prepared."""
    at_rest = np.zeros_like(positions)
    with error_key("system"):
        context = evaluating_device(physics).context(physics.system, mm.VerletIntegrator(physics.dynamics.timestep))
    _, potential = ContextProbe(physics, context).inspect(Snapshot(positions, at_rest))
    if not math.isfinite(potential):
        raise InputError("the starting structure's energy is not finite. Remove clashes, or move the start.", "system")
    if (energy := physics.dynamics.energy) is not None and energy <= potential and not raw:
        message = f"the starting structure's potential energy is already {potential:.6g}. Give a total above that."
        raise InputError(message, "dynamics.energy")

    values = variables.kernel(list(variables.named.values())).one(positions, at_rest)
    named = dict(zip(variables.named, map(float, values), strict=True))
    listing = ", ".join(f"{name} = {value:.4g}" for name, value in named.items()) or "no variables"
    order, code = physics.classifier.read(positions, at_rest)
    if code == BROKEN:
        raise InputError(f"a value is not finite at the starting structure ({listing}). Check it.", "variables")
    state = None if code == NO_STATE else physics.classifier.states[code - 1]
    if code > REACTANT and sampling.spec.needs_start_outside_products:
        reactant = physics.classifier.states[0]
        message = f"the starting structure lies in {state} ({listing}). Start in {reactant}, or swap them."
        raise InputError(message, "sampling.reactant")
    if code == REACTANT:
        check_direction(sampling, order)
    return Start(positions, named, state, potential)
