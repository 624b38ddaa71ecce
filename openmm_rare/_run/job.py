"""A run file, checked and built into everything that a run needs."""

import copy
import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import openmm as mm
from openmm import app

from openmm_rare._engines.base import Snapshot
from openmm_rare._engines.openmm.context import Device
from openmm_rare._engines.openmm.probe import ContextProbe
from openmm_rare._errors import InputError, blame
from openmm_rare._methods.committor.method import FIND_TRANSITIONS
from openmm_rare._methods.registry import METHODS, refuse_unsuitable
from openmm_rare._model import units
from openmm_rare._model.arrays import Array
from openmm_rare._model.cells import CellTable
from openmm_rare._model.gauge import BROKEN, NO_STATE, REACTANT
from openmm_rare._model.models import Model
from openmm_rare._model.physics import LARGE, Physics
from openmm_rare._model.regions import build_gauge
from openmm_rare._model.variables import Variables
from openmm_rare._paths.channels import Channels
from openmm_rare._run.runfile import RunFile, flatten
from openmm_rare._run.sampling import Sampling, build_channels, build_sampling, check_direction
from openmm_rare._run.scene import as_stored, describe
from openmm_rare._run.search_variables import find_candidates
from openmm_rare._run.settings import ClusterSection, DynamicsSection, OutputSection, StopSection, TopLevel, checked
from openmm_rare._run.system import (
    KEY_OF_FIELD,
    Source,
    build_dynamics,
    digest,
    input_warnings,
    load_source,
    starting_positions,
)
from openmm_rare._run.trajectories import load_trajectories
from openmm_rare._sampling.contract import Method, Problem
from openmm_rare._sampling.objections import Abilities
from openmm_rare._sampling.search.variables import Candidate, SearchVariables
from openmm_rare._storage.inventory import Inventory
from openmm_rare._storage.manifest import Manifest

DEFAULT_ERROR = 0.1  # when a run file has no stop rule
_NOT_SEARCHED = (
    "No routes were searched for, since sampling.search is false. The rate is that of the route and the sub-basin that "
    "the first paths happened to find."
)
_EXPRESSIONS = ("variables.", "states.", "channels.", "sampling.order", "sampling.interfaces", "sampling.search")


@dataclass(frozen=True)
class StopRule:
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
    inventory: Inventory
    kept_atoms: list[int] | None  # in the paths
    cluster: ClusterSection
    warnings: list[str]  # about the input
    variables: Variables
    candidates: tuple[Candidate, ...]  # for the search for routes

    @property
    def model(self) -> Model:
        return self.source.model

    @property
    def settings(self) -> dict[str, Any]:
        """The run file's tables, as a run directory keeps them. A cluster's may hold secrets."""
        tables = {name: table for name, table in self.file.tables.items() if name != "cluster"}
        return tables | ({"variables": as_stored(tables["variables"])} if "variables" in tables else {})

    def prepared(self, positions: Array, box: Array | None) -> "Job":
        """The same job, from the structure that its recipe has made."""
        system = copy.deepcopy(self.model.system)
        if box is not None:
            system.setDefaultPeriodicBoxVectors(*box)
        model = replace(self.model, system=system, positions=positions)
        return _assemble(self.file, replace(self.source, model=model, recipe=None))

    def problem(self, seed: int) -> Problem:
        sampling, output = self.sampling, self.output
        return Problem(
            *(self.physics, self.start.positions, self.time_unit, seed),
            *(sampling.interfaces, sampling.smooth_order, sampling.section.max_path_length),
            kept_paths=output.paths,
            kept_trees=output.trees,
            kept_frames=output.frames,
            temperatures=self.temperatures,
            has_order=sampling.section.order is not None,
            channels=self.channels,
            potential_energy=self.start.potential_energy,
            trajectories=self.trajectories,
        )

    def method(self, problem: Problem) -> Method:
        return METHODS[self.sampling.section.method].build(problem, self.sampling.method_settings)

    @property
    def searches(self) -> bool:
        """Whether the run searches for routes."""
        return METHODS[self.sampling.section.method].searches and self.sampling.section.search is not False

    def abilities(self, problem: Problem) -> Abilities:
        entry, physics = METHODS[self.sampling.section.method], problem.physics
        transfers = entry.has_transfers(self.sampling.method_settings) and not physics.dynamics.drift
        follows_order = entry.needs_order and physics.gauge.table is None
        return Abilities(follows_order, transfers, entry.weighs_routes, entry.unguided)

    def physics_with(self, order: CellTable | None) -> Physics:
        """Return the physics with all the states, and with a built order parameter or none."""
        return replace(
            self.physics, gauge=build_gauge(self.variables, self.sampling.states, self.sampling.products, order)
        )

    def search_problem(self, seed: int, candidates: Sequence[Candidate] | None) -> Problem:
        """Return the problem as the search sees it. `candidates` are those that it began with, if it has begun."""
        candidates = self.candidates if candidates is None else candidates
        physics = self.physics if self.physics.gauge.products == self.sampling.products else self.physics_with(None)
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

    def refuse_changes(self, manifest: Manifest, directory: str) -> None:
        """Variables may come and go, since a key that uses one has to change as well. So may a studied start."""
        before, now = flatten(manifest.settings), flatten(self.settings)
        for key in [*self.identity, *manifest.identity]:
            old, new = manifest.identity.get(key), self.identity.get(key)
            if old == new and key.startswith(_EXPRESSIONS) and key in before and key in now:
                old, new = _quoted_words(before[key]), _quoted_words(now[key])
            if old != new and not (key.startswith(("variables.", "system.start")) and None in (old, new)):
                key = "system" if key in ("system.contents", "dynamics.own") else key
                raise InputError(
                    f"this differs from the run in {directory}, whose samples would no longer apply. "
                    "Restore it, or give another --out. Only [stop], [output] and [cluster] may change.",
                    key,
                )


def build_job(file: RunFile, simulation: app.Simulation | None = None) -> Job:
    top = checked(TopLevel, file.tables)
    for kind, name in ((StopSection, "stop"), (OutputSection, "output"), (DynamicsSection, "dynamics")):
        checked(kind, getattr(top, name), name)  # before the system, which can be slow to load
    return _assemble(file, load_source(top.system, file, simulation))


def _assemble(file: RunFile, source: Source) -> Job:
    top = checked(TopLevel, file.tables)
    stop = _stop_rule(checked(StopSection, top.stop, "stop"))
    output = checked(OutputSection, top.output, "output")
    model, dynamics = source.model, build_dynamics(checked(DynamicsSection, top.dynamics, "dynamics"), source)
    if source.recipe and source.recipe.equilibrate and dynamics.kT is None:
        raise InputError("this needs dynamics.temperature. Give that, or leave this out.", "system.equilibrate")
    described = describe(top.variables, model, file)
    variables = described.variables
    with blame("output.atoms"):
        kept_atoms = None if output.atoms is None else described.select(output.atoms)
    sampling = build_sampling(top.sampling, top.states, variables)
    if sampling.gauge.uses_velocities and not dynamics.inertial:
        raise InputError(
            'Brownian motion has no velocities for ddt(). Remove that, or use "langevin".', "dynamics.kind"
        )
    physics = Physics(model.system, model.dimensions, dynamics, sampling.gauge, source.reduced, sampling.coordinate)
    refuse_unsuitable(sampling.section.method, sampling.method_settings, sampling.interfaces, physics)
    with blame("output.temperatures"):
        temperatures = tuple(units.quantity(one, "temperature", reduced=source.reduced) for one in output.temperatures)
        if min(temperatures, default=1) <= 0:
            raise InputError("these must be above zero.")
    start = _examine(physics, variables, starting_positions(model), sampling, raw=source.recipe is not None)

    section, entry = sampling.section, METHODS[sampling.section.method]
    channels, own = build_channels(top.channels, variables), sampling.method_settings.model_dump(exclude_defaults=True)
    trajectories: tuple[Array, ...] = ()
    if (name := entry.trajectory_key) in own and not (entry.studies_trajectory and own[name] == FIND_TRANSITIONS):
        with blame(key := f"sampling.{section.method}.{name}"):
            trajectories = load_trajectories(file.path(key, own.pop(name)), model)
        if entry.studies_trajectory:  # known by its contents, since the file may move or change
            own[name] = digest(b"".join(frames.tobytes() for frames in trajectories))
    studied = {"start": digest((start.positions.round(6) + 0.0).tobytes())}
    identity = {
        "system": source.identity | (studied if entry.studies_trajectory and name not in own else {}),
        "dynamics": {KEY_OF_FIELD.get(name, name): value for name, value in vars(dynamics).items() if name != "drift"}
        | {"own": dynamics.own and digest(dynamics.own.program.encode())},
        "variables": described.identity,
        "states": top.states,
        "channels": top.channels if entry.sorts_channels else {},
        "sampling": section.model_dump(exclude_defaults=True, exclude={"reactant", "products"})
        | {"reactant": section.reactant, "products": list(sampling.gauge.states[1 : 1 + sampling.gauge.products])}
        | {section.method: own},
    }
    flat = {key: _plain(value) for key, value in flatten(identity).items()}
    warnings, candidates = [] if source.reduced else list(input_warnings(source, dynamics)), []
    if entry.searches and section.search is False:
        warnings.append(_NOT_SEARCHED)
    elif entry.searches:
        listed = None if isinstance(section.search, bool) else section.search
        candidates = find_candidates(variables, model, sampling.states, section.order, listed)
    return Job(
        file,
        top.seed,
        source,
        physics,
        "tau" if source.reduced else "ps",
        sampling,
        start,
        stop,
        output,
        temperatures,
        channels,
        trajectories,
        flat,
        described.inventory,
        kept_atoms,
        checked(ClusterSection, top.cluster, "cluster"),
        warnings,
        variables,
        tuple(candidates),
    )


def _plain(value: Any) -> Any:
    """Without the differences of spelling: blanks in expressions, and rounding in the conversion of units."""
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.12g}")
    return re.sub(r"\s+", "", value) if isinstance(value, str) else value


def _quoted_words(value: Any) -> list[str]:
    """An identity drops all blanks, but 'resid 1 2' is not 'resid 12'."""
    if isinstance(value, list):
        return [word for item in value for word in _quoted_words(item)]
    quotes = re.finditer(r"(['\"]).*?\1", value, re.DOTALL) if isinstance(value, str) else ()
    return [word for quote in quotes for word in re.findall(r"\w+", quote[0])]


def _stop_rule(section: StopSection) -> StopRule:
    if section == StopSection():
        return StopRule(DEFAULT_ERROR, math.inf, math.inf)
    with blame("stop.wall_time"):
        seconds = math.inf if section.wall_time is None else units.seconds(section.wall_time)
    return StopRule(section.relative_error, seconds, section.md_steps or math.inf)


def _examine(physics: Physics, variables: Variables, positions: Array, sampling: Sampling, raw: bool) -> Start:
    """Catch what is wrong with the starting structure before any dynamics. A `raw` one is yet to be prepared."""
    at_rest = np.zeros_like(positions)
    with blame("system"):
        platform = "Reference" if physics.atoms < LARGE else "CPU"
        context = Device(platform).context(physics.system, mm.VerletIntegrator(physics.dynamics.timestep))
    _, potential = ContextProbe(physics, context).inspect(Snapshot(positions, at_rest))
    if not math.isfinite(potential):
        raise InputError("the starting structure's energy is not finite. Remove clashes, or move the start.", "system")
    if (energy := physics.dynamics.energy) is not None and energy <= potential and not raw:
        message = f"the starting structure's potential energy is already {potential:.6g}. Give a total above that."
        raise InputError(message, "dynamics.energy")

    values = variables.kernel(list(variables.named.values())).one(positions, at_rest)
    named = dict(zip(variables.named, map(float, values), strict=True))
    listing = ", ".join(f"{name} = {value:.4g}" for name, value in named.items()) or "no variables"
    order, code = physics.gauge.read(positions, at_rest)
    if code == BROKEN:
        raise InputError(f"a value is not finite at the starting structure ({listing}). Check it.", "variables")
    state = None if code == NO_STATE else physics.gauge.states[code - 1]
    if code > REACTANT and METHODS[sampling.section.method].needs_start_outside_products:
        raise InputError(
            f"the starting structure lies in {state} ({listing}). Start in {physics.gauge.states[0]}, or swap them.",
            "sampling.reactant",
        )
    if code == REACTANT:
        check_direction(sampling, order)
    return Start(positions, named, state, potential)
