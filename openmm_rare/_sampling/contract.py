"""What a method is to the loop that runs it.

A run is a series of epochs. In an epoch, independent walkers each do what the method's plan asks of them, on any
worker and in as many sittings as the clock requires. Between epochs the method looks at the records and plans again.
Plans never depend on the clock or on which worker did what.
"""

import bisect
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

import numpy as np

from openmm_rare._engines.choice import Capacity
from openmm_rare._engines.spool import Shelved
from openmm_rare._model.arrays import Array
from openmm_rare._model.physics import SMALL, Physics
from openmm_rare._paths.channels import Channels
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.moves.transfer import SubBasinBias
from openmm_rare._paths.path import Path
from openmm_rare._paths.rows import Shelf
from openmm_rare._paths.toolkit import Toolkit
from openmm_rare._paths.tree import Tree
from openmm_rare._sampling.search.landscape import Landscape
from openmm_rare._sampling.search.variables import SearchVariables

_PATH_BYTES = 2**31
_LOOSE_ROWS = 10_000  # kept as tuples, which take six times the room of an array


class Phase(IntEnum):
    """Only production enters the estimates. The numbers are stored in run directories."""

    PREPARATION = 0
    BURN_IN = 1
    PRODUCTION = 2


@dataclass(frozen=True, eq=False)
class Problem:
    """What every method is given."""

    physics: Physics
    positions: Array
    time_unit: str
    seed: int
    interfaces: tuple[float, ...] | None  # None if they are to be placed
    smooth_order: bool  # false if the order parameter only numbers the interfaces
    max_path_length: int | None
    kept_paths: int = 0
    kept_trees: int | None = None
    kept_frames: int | None = None
    temperatures: tuple[float, ...] = ()  # as kT, to reweight the rate to
    potential_energy: float = 0.0  # of the starting structure
    has_order: bool = True
    channels: Channels = field(default_factory=Channels)
    trajectories: tuple[Array, ...] = ()  # positions that the run file gives. Workers do not get them
    variables: SearchVariables | None = None  # that the search for routes looks at
    landscape: Landscape | None = None  # what it has found, once it is over

    @cached_property
    def sub_basin_bias(self) -> SubBasinBias | None:
        """None unless transfers between sub-basins are to be made."""
        return self.landscape.sub_basin_bias(self.variables) if self.landscape and self.variables else None

    def start(self, random: np.random.Generator) -> Array:
        """Return a structure for plain dynamics to start from: by the reactant's weights, if the search knows them."""
        starts = self.landscape.starts if self.landscape else None
        return self.positions if starts is None else starts[random.integers(len(starts))]

    @property
    def max_frames(self) -> int:
        return self.max_path_length or min(1_000_000, max(5000, _PATH_BYTES // self.physics.frame_bytes))

    @property
    def small(self) -> bool:
        """Whether more replicas are cheap."""
        return self.physics.atoms <= SMALL

    @property
    def fewest_replicas(self) -> int:
        return 12 if self.small else 4

    @property
    def rate_unit(self) -> str:
        return f"1/{self.time_unit}"

    @property
    def products(self) -> tuple[str, ...]:
        return self.physics.gauge.states[1 : 1 + self.physics.gauge.products]


@dataclass(frozen=True)
class Goal:
    relative_error: float | None
    steps_left: float

    def cycles(self, done: int, error: float | None, steps_per_cycle: float, shortest: int) -> int:
        """The length of the next epoch: a quarter of the run so far, or less if that would pass a stop rule."""
        cycles = max(shortest, done // 4)
        if error is not None and self.relative_error is not None:
            needed = math.ceil(done * ((error / self.relative_error) ** 2 - 1))
            cycles = min(cycles, max(shortest, done // 20, needed))
        return max(1, math.ceil(min(cycles, self.steps_left / steps_per_cycle)))


@dataclass(frozen=True)
class Table:
    """One kind of record. Every table has the columns of `COMMON`."""

    COMMON: ClassVar[list[tuple[str, str]]] = [("phase", "i1"), ("cycle", "i4"), ("replica", "i4"), ("steps", "i8")]

    columns: list[tuple[str, str]]
    codes: Mapping[str, type[IntEnum]] = field(default_factory=dict)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.COMMON + self.columns)

    @property
    def all_codes(self) -> Mapping[str, type[IntEnum]]:
        return {"phase": Phase, **self.codes}


class Kept(NamedTuple):
    cycle: int
    replica: int
    path: Path
    weight: float = 1.0

    def rank(self) -> tuple[int, int]:
        return self.cycle, self.replica


class Folder(Shelf, Protocol):
    """Where a worker puts what is too large to hand back."""

    def put_tree(self, tree: Tree) -> Shelved: ...


@dataclass
class Bench:
    """A walker's place on a worker."""

    kit: Toolkit
    tables: Mapping[str, Table]
    pause: Callable[[], bool]  # true when no more moves should be started
    shelf: Folder
    paths_wanted: int = 0
    paths: list[Kept] = field(default_factory=list)
    trees: list[Shelved] = field(default_factory=list)
    steps: int = 0
    _rows: dict[str, list[tuple[Any, ...]]] = field(default_factory=lambda: defaultdict(list))
    _packed: list[tuple[str, Array]] = field(default_factory=list)

    def record(self, table: str, row: tuple[Any, ...]) -> None:
        rows = self._rows[table]
        rows.append(row)
        self.steps += row[3]
        if len(rows) >= _LOOSE_ROWS:
            self._pack(table)

    def records(self) -> list[tuple[str, Array]]:
        """In small chunks, each with the name of its table."""
        for table in list(self._rows):
            self._pack(table)
        return self._packed

    def _pack(self, table: str) -> None:
        self._packed.append((table, np.array(self._rows.pop(table), dtype=self.tables[table].dtype)))

    def keep(self, cycle: int, replica: int, transition: Path, weight: float = 1.0) -> None:
        """Offer a path for the run directory. Which are taken does not depend on the order of the offers."""
        bisect.insort(self.paths, Kept(cycle, replica, transition, weight), key=Kept.rank)
        del self.paths[self.paths_wanted :]


class Walker(Protocol):
    """A dataclass that changes only between moves, so that it can be stored whenever its routine is dropped."""

    def finished(self, plan: Any) -> bool: ...

    def advance(self, problem: Problem, plan: Any, bench: Bench) -> Routine[None]: ...


@runtime_checkable
class Divisible(Protocol):
    """A walker whose cycle has independent parts, which several workers can do at once. It ends the cycle itself."""

    cycle: int

    def parts(self, plan: Any) -> list[int]:
        """Those that are left of this cycle."""

    def part(self, number: int) -> Walker: ...

    def absorb(self, part: Any) -> None: ...


class State(Protocol):
    """A dataclass, stored in the checkpoint. Only the plan and the walkers travel to workers.

    A plan may say that it is `open_ended`: walkers can then go past its `cycles`, and the next can come in mid-cycle.
    """

    plan: Any
    walkers: list[Any]


class Tally(Protocol):
    """A summary of all records so far, of bounded size."""

    def add(self, plan: Any, table: str, records: Array) -> None:
        """Take in records made under `plan`, or under an earlier plan of the same run."""


@dataclass
class Assessment:
    stage: str
    entries: dict[str, Any]  # of result.json
    warnings: list[str] = field(default_factory=list)
    error: float | None = None  # relative, of the main estimate
    reliable: bool = False  # whether the run may stop on that error
    hopeless: bool = False  # more of the same will not give an estimate
    objections: list[str] = field(default_factory=list)  # warnings that forbid calling the run converged
    finished: bool = False  # there is nothing left to do, whatever the stop rules


Reader = Callable[[str], Iterator[Array]]  # a table's records, a chunk at a time


class Method(Protocol):
    @property
    def state_type(self) -> type: ...

    @property
    def tables(self) -> Mapping[str, Table]: ...

    def begin(self, capacity: Capacity) -> Any:
        """The state at the start of the first epoch."""

    def tally(self) -> Any:
        """An empty `Tally`."""

    def next_epoch(self, state: Any, tally: Any, goal: Goal) -> Any:
        """The state at the start of the next epoch, once all walkers have finished."""

    def assess(self, state: Any, tally: Any, read: Reader | None = None) -> Assessment:
        """The estimates so far. With `read`, also those that take a pass over all records."""
