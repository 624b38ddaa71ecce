"""What a new run can take over from an earlier run's directory."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import accumulate, pairwise
from operator import mul
from pathlib import Path as File
from typing import TYPE_CHECKING, Any

import numpy as np

from openmm_rare._arrays import Array, are_equal
from openmm_rare._config.schema import SamplingSection
from openmm_rare._cv.classifier import REACTANT
from openmm_rare._engines.openmm.preparation import Preparation
from openmm_rare._errors import InputError
from openmm_rare._methods.registry import METHODS
from openmm_rare._paths.path import Path
from openmm_rare._paths.sparse import SparsePath
from openmm_rare._results.paths import KeptPaths, read_topology_metadata
from openmm_rare._results.state import read_state
from openmm_rare._sampling.bootstrap.chains import BootstrapRound
from openmm_rare._sampling.bootstrap.levels import TARGET, LevelSearch
from openmm_rare._sampling.bootstrap.method import Bootstrap
from openmm_rare._sampling.contract import MethodState
from openmm_rare._sampling.records import Phase
from openmm_rare._sampling.search.method import SearchState
from openmm_rare._sampling.search.variables import Origin
from openmm_rare._sampling.seeds import EarlierPaths, EarlierSearch
from openmm_rare._storage.checkpoint import read_checkpoint
from openmm_rare._storage.manifest import TOPOLOGY, read_manifest, read_result
from openmm_rare._storage.topology_file import read_topology
from openmm_rare._systems.physics import periodic_box

if TYPE_CHECKING:
    import mdtraj

    from openmm_rare._config.job import Job

_MOST_TRANSITIONS = 32
_MOST_PATHS = 32  # at an interface
_MOST_BYTES = 2**29  # of all paths, beyond which one frame of each is taken
_IMAGES = "variables.the periodic images of"


class EarlierRun:
    """An earlier run as it is committed now, set against the job of a new one. Nothing is written."""

    def __init__(self, directory: File, job: "Job") -> None:
        self.directory, self._job, self._manifest = directory, job, read_manifest(directory)
        own = job.physics.atoms
        if (directory / TOPOLOGY).exists() and (atoms := read_topology(directory / TOPOLOGY).n_atoms) != own:
            raise InputError(f"{directory} has {atoms} atoms, and the system {own}. Give a run of this system.")

    @cached_property
    def difference(self) -> str | None:
        """The first key that gives it other dynamics than the job's, or None. Then more than positions carries over."""
        if (key := next(self._changed("system.", "dynamics."), None)) is not None:
            return key
        if self._job.source.recipe is not None:  # the box and the images are yet to be settled
            return "the starting structure" if self._job.source.recipe.pressure and not self.preparation() else None
        box, old = periodic_box(self._job.physics.system), self._manifest.box
        if box is not None and old is not None and not np.allclose(box, old, rtol=1e-6, atol=0):
            return "the box"
        return "a group's periodic images" if self._redefined(_IMAGES) else None

    def preparation(self) -> Preparation | None:
        """Return its equilibrated structure, if that was made as the job's would be, and lies in the job's reactant."""
        manifest, job = self._manifest, self._job
        if manifest.start is None or manifest.inventory is None or any(self._changed("system.", "dynamics.")):
            return None
        given = read_topology_metadata(self.directory, manifest).given_positions
        found: Preparation = read_checkpoint(manifest.start.verified(self.directory), Preparation)
        at_home = job.physics.classifier.read(found.positions, np.zeros_like(found.positions))[1] == REACTANT
        return found if found.done and at_home and are_equal(given, job.topology_metadata.given_positions) else None

    def search(self) -> EarlierSearch | None:
        """Return its search for routes, if that looked at the variables that the job's would."""
        state, job = self._search, self._job
        if state is None or self.difference or self._redefined("variables.") or any(self._changed("sampling.search")):
            return None
        axes = {state.candidates[column].name for column in state.columns}
        always = axes | {one.name for one in state.candidates if one.origin is Origin.STATES}
        if not {one.name for one in job.candidates} <= {one.name for one in state.candidates}:
            return None
        if not {one.name for one in job.candidates if one.origin is Origin.STATES} <= always:
            return None
        needed = state.landscape.needed_variables if state.landscape else [one.name for one in state.candidates]
        try:
            job.search_variables(state.candidates, needed)
        except InputError:
            return None
        if not (self._same_states or len(self._states(self._manifest.settings)) == len(job.sampling.states) == 2):
            return None  # one of several products might have moved to where no kept frame shows it
        same_products = self._states(self._manifest.settings)[1:] == self._states(job.settings)[1:]
        spec = METHODS.get(self._manifest.settings.get("sampling", {}).get("method", SamplingSection().method))
        judged = (spec is None or spec.needs_order) and self._same_order  # "auto" judges it, and has no spec
        return EarlierSearch(state, self._same_states, same_products and self._same_product_list, judged)

    def interfaces(self) -> list[float]:
        """Return the interfaces that it has placed itself, between the job's states: on its `order`, or a built one."""
        bootstrap = getattr(self._state, "bootstrap", None)
        placed = "sampling.interfaces" not in self._manifest.identity and isinstance(bootstrap, LevelSearch)
        if self.difference or not (placed and self._same_states and (self._same_order or self.built_order is not None)):
            return []
        on_order = not isinstance(bootstrap, Bootstrap) or bootstrap.round_type is BootstrapRound
        return list(bootstrap.interfaces) if bootstrap and on_order else []

    @property
    def built_order(self) -> Array | None:
        """The values of the order parameter that its search has built, if its method ran on one."""
        search = self._search
        if search is None or not search.builds_order or search.landscape is None or search.landscape.committor is None:
            return None
        return search.landscape.committor.values

    def paths(self) -> EarlierPaths | None:
        """Return its paths from the reactant, if it has an ensemble of them for each interface."""
        state = self._state
        bootstrap = getattr(state, "bootstrap", None)
        if state is None or self.difference or not isinstance(bootstrap, Bootstrap):
            return None
        if state.plan.phase is Phase.PREPARATION:
            interfaces, kicks, paths = list(bootstrap.interfaces), list(bootstrap.kicks), list(bootstrap.first_paths)
            if isinstance(plan := state.plan, BootstrapRound) and plan.level > max(interfaces, default=-math.inf):
                interfaces, kicks = [*interfaces, plan.level], [*kicks, plan.kick]
                paths.append([chain.path for chain in state.work_units])
        else:
            interfaces, kicks = (list(getattr(state.plan, name, ())) for name in ("interfaces", "kicks"))
            held = [replica.current_paths() for replica in state.work_units]
            paths = [[own[number] for own in held if number in own] for number in range(len(interfaces))]
        every = [path for own in paths for path in own[:_MOST_PATHS]]
        if bootstrap.round_type is not BootstrapRound or not (paths and all(paths)):
            return None
        if any(path.first[1] != REACTANT for path in every):
            return None
        whole = sum(path.length for path in every) * self._job.physics.frame_bytes <= _MOST_BYTES
        return EarlierPaths(
            interfaces=interfaces,
            chances=self._chances(interfaces, bootstrap.levels),
            kicks=kicks,
            paths=[
                [_in_memory(path, level, whole) for path in own[:_MOST_PATHS]]
                for level, own in zip(interfaces, paths, strict=True)
            ],
            sub_basins=len(self._search.landscape.sub_basins) if self._search and self._search.landscape else 0,
        )

    def transitions(self) -> "list[mdtraj.Trajectory]":
        """Return some of its kept transition paths, from all through the run, if they hold all atoms."""
        if self._manifest.path_atoms is not None and len(self._manifest.path_atoms) < self._job.physics.atoms:
            return []
        kept = KeptPaths(self.directory, self._manifest)
        return [kept.whole(path) for path in kept.paths[:: -max(1, math.ceil(len(kept.paths) / _MOST_TRANSITIONS))]]

    @cached_property
    def _search(self) -> SearchState | None:
        stored = self._manifest.search
        return None if stored is None else read_checkpoint(stored.verified(self.directory), SearchState)

    @cached_property
    def _state(self) -> MethodState | None:
        return read_state(self.directory, self._manifest)

    def _chances(self, interfaces: list[float], levels: list[float]) -> list[float]:
        """Return the chance of reaching each interface from the first: as measured, or by the bootstrap's `levels`."""
        stages = [TARGET ** max(1, sum(low < one <= high for one in levels)) for low, high in pairwise(interfaces)]
        entries = read_result(self.directory).get("ensembles") or []
        for number, entry in enumerate(entries, len(interfaces) - len(entries)):
            if 0 <= number < len(stages) and (measured := (entry.get("crossing_probability") or {}).get("value")):
                stages[number] = measured
        return list(accumulate(stages, mul, initial=1.0))

    def _changed(self, *prefixes: str) -> Iterator[str]:
        old, new = self._manifest.identity, self._job.identity
        return (key for key in old | new if key.startswith(prefixes) and old.get(key) != new.get(key))

    def _redefined(self, prefix: str) -> bool:
        """Return whether a key that both runs have differs."""
        return any(key in self._manifest.identity and key in self._job.identity for key in self._changed(prefix))

    @property
    def _same_order(self) -> bool:
        lists = (own.get("sampling.interfaces", ()) for own in (self._manifest.identity, self._job.identity))
        numbered = any(isinstance(interface, str) for interfaces in lists for interface in interfaces)
        return not (numbered or self._redefined("variables.") or any(self._changed("sampling.order")))

    @property
    def _same_product_list(self) -> bool:
        old, new = (own.get("sampling", {}).get("products") for own in (self._manifest.settings, self._job.settings))
        return bool(old == new) or len(self._job.sampling.states) == 2

    @property
    def _same_states(self) -> bool:
        return self._same_product_list and self._states(self._manifest.settings) == self._states(self._job.settings)

    @staticmethod
    def _states(settings: Mapping[str, Any]) -> list[str]:
        """Return the conditions of a run file's states, in the order of their codes."""
        sampling, states = settings.get("sampling", {}), settings["states"]
        names = dict.fromkeys([sampling.get("reactant", "A"), *sampling.get("products", ()), *states])
        return [" ".join(states[name].split()) for name in names if name in states]


def _in_memory(path: Path, interface: float, whole: bool) -> Path:
    """Return a copy of a path. If it is too large, or not all stored, that is its first frame beyond the interface."""
    sparse = isinstance(path, SparsePath)
    if whole and not sparse:
        return path.copy(in_memory=True)
    frames = path.kept if isinstance(path, SparsePath) else np.arange(path.length)
    order = np.where(path.state() == REACTANT, -np.inf, path.order())[frames]
    frame = int(frames[np.argmax(order >= min(interface, order.max()))])
    return Path.at(path.snapshot(frame), *path.reading(frame))
