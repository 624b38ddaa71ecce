"""What a method is to the loop that runs it.

A run is a series of epochs. In an epoch, independent work units each do what the method's plan asks of them, on any
worker and in as many time slices as the clock requires. Between epochs the method looks at the sums of the records,
and plans again. Plans never depend on the clock or on which worker did what.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._engines.choice import Capacity
from openmm_rare._paths.context import Outcome
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.base import PathEnsemble
from openmm_rare._paths.path import Path
from openmm_rare._paths.tree import Tree
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import Phase, RecordKey, Table
from openmm_rare._sampling.task import TaskContext
from openmm_rare._tags import stored

Reader = Callable[[str], Iterator[Array]]  # from a table's name to its records, a chunk at a time


class Plan:
    """What the work units are to do in an epoch. A subclass is a frozen dataclass, stored in the checkpoint."""

    @property
    def phase(self) -> Phase:
        return Phase.PREPARATION

    @property
    def open_ended(self) -> bool:
        """Whether replicas may run past the end of the epoch, so that the next plan can come in mid-cycle."""
        return False

    def is_over(self, work_units: "WorkUnits", under_way: bool) -> bool:
        """Return whether the epoch has ended. `under_way` says that some tasks have yet to come back."""
        return all(work_unit.finished(self) for work_unit in work_units)

    def for_task(self, work_unit: Any, work_units: "WorkUnits") -> Self | None:
        """Return the plan for a work unit's next task in an asynchronous run, or None if it has to wait."""
        return None if work_unit.finished(self) else self


@dataclass(frozen=True, kw_only=True, eq=False)
class CyclePlan(Plan):
    """The plan of an epoch that ends when every replica has made `cycles` cycles in the present phase."""

    cycles: int
    phase: Phase = Phase.PRODUCTION

    @property
    def offers_every_cycle(self) -> bool:
        """Whether a replica may offer a path for the run directory after any cycle, and not just after its last."""
        return False

    def for_task(self, work_unit: Any, work_units: "WorkUnits") -> Self | None:
        if not work_unit.finished(self):
            return self
        return replace(self, cycles=work_unit.cycle + 1) if self.open_ended else None


PlanT = TypeVar("PlanT", bound=Plan)
CyclePlanT = TypeVar("CyclePlanT", bound=CyclePlan)


class WorkUnit(ABC, Generic[PlanT]):
    """An independent share of an epoch's work.

    A subclass is a dataclass that changes only between moves, so that it can be stored whenever its routine is dropped.
    """

    @abstractmethod
    def finished(self, plan: PlanT) -> bool:
        """Return whether its share of the epoch is done."""

    @abstractmethod
    def advance(self, problem: Problem, plan: PlanT, task: TaskContext) -> Routine[None]:
        """Work and record, until it is finished or the task pauses."""

    @property
    def progress(self) -> float:
        """How far it has come, in the units of its kind. The one that is furthest behind goes first."""
        return math.inf

    def own_plan(self, plan: PlanT) -> PlanT:
        """Return the plan that it is to advance under, when the epoch has `plan`."""
        return plan

    def current_paths(self) -> Mapping[int, Path]:
        """Return the path that it holds in each ensemble, by the ensemble's number in the records."""
        return {}

    def growing_trees(self) -> list[Tree]:
        """Return its trees of stored states that are not yet finished."""
        return []


@dataclass
class Replica(WorkUnit[CyclePlanT]):
    """A work unit that is an independent copy of the whole calculation, and counts its cycles."""

    index: int
    cycle: int = field(default=0, kw_only=True)
    first_cycle: int = field(default=0, kw_only=True)  # of production that counts. One that was added late has waited

    def finished(self, plan: CyclePlanT) -> bool:
        return self.cycle >= plan.cycles

    @property
    def progress(self) -> float:
        return self.cycle

    def own_plan(self, plan: CyclePlanT) -> CyclePlanT:
        if plan.phase is Phase.PRODUCTION and self.cycle < self.first_cycle:
            return replace(plan, phase=Phase.BURN_IN, cycles=min(plan.cycles, self.first_cycle))
        return plan

    def copied(self, index: int, plan: CyclePlanT, burn_in: int) -> Self:
        """Return a new replica in the same state, whose cycles count once it has made `burn_in` of its own."""
        new = copy.deepcopy(self)
        new.index, new.first_cycle = index, self.cycle + (burn_in if plan.phase is Phase.PRODUCTION else 0)
        return new

    def key(self, plan: CyclePlanT) -> RecordKey:
        """Return the key of the records that it makes now."""
        return RecordKey(plan.phase, self.cycle, self.index)

    def ensembles(self, problem: Problem, plan: CyclePlanT) -> Mapping[int, PathEnsemble]:
        """Return the ensembles of its `current_paths`."""
        return {}


@dataclass
class DivisibleReplica(Replica[CyclePlanT]):
    """A replica whose cycle has independent parts, which several workers can do at once. It ends the cycle itself."""

    @abstractmethod
    def parts(self, plan: CyclePlanT) -> list[int]:
        """Return the numbers of the parts that are left of this cycle."""

    @abstractmethod
    def part(self, number: int) -> WorkUnit[CyclePlanT]:
        """Return one part, to be sent to a worker."""

    @abstractmethod
    def absorb(self, part: Any) -> None:
        """Take over what a part has done."""


WorkUnits = list[Any]  # of one epoch. Each is a `WorkUnit` for the type of that epoch's plan


def resized(work_units: WorkUnits, count: int, copied: Callable[[Any, int], Any]) -> WorkUnits:
    """Return the first `count` work units. Any that are missing are made from the others by `copied(one, index)`."""
    added = (copied(work_units[index % len(work_units)], index) for index in range(len(work_units), count))
    return [*work_units[:count], *added]


def resized_replicas(state: "MethodState", count: int, burn_in: int) -> WorkUnits:
    """Return `count` replicas for a state. None is dropped once production has begun, since its samples count."""
    plan = cast(CyclePlan, state.plan)
    if plan.phase is Phase.PRODUCTION:
        count = max(count, len(state.work_units))
    return resized(state.work_units, count, lambda replica, index: replica.copied(index, plan, burn_in))


@stored("method.state")
@dataclass
class MethodState:
    """All that a method needs to go on, as the checkpoint stores it. Only these two fields travel to workers."""

    plan: Plan
    work_units: WorkUnits


class Accumulator:
    """A summary of all records so far, of bounded size. This base counts what every method reports."""

    def __init__(self) -> None:
        self.steps: Counter[Phase] = Counter()
        self.not_finite = 0  # trials that ended in NaN, in any phase
        self.capped = 0  # trials of production that hit the length cap

    def add(self, plan: Plan, table: str, records: Array) -> None:
        """Take in records made under `plan`, or under an earlier plan of the same run."""
        columns, phases = records.dtype.names or (), records["phase"]
        steps = np.bincount(phases, records["steps"], len(Phase))
        self.steps.update({phase: int(steps[phase]) for phase in Phase})
        produced = phases == Phase.PRODUCTION
        if "outcome" in columns:
            self.not_finite += int(np.count_nonzero(records["outcome"] == Outcome.NOT_FINITE))
            self.capped += int(np.count_nonzero(produced & (records["outcome"] == Outcome.CAPPED)))
        if "not_finite" in columns:
            self.not_finite += int(records["not_finite"].sum())
        if "capped" in columns:
            self.capped += int(records["capped"][produced].sum())
        self._add(plan, table, records)

    def _add(self, plan: Any, table: str, records: Array) -> None:
        """Add the records to the method's own sums. `plan` is the method's own if any is not of preparation."""


@dataclass(frozen=True)
class Goal:
    """What is left to do under the stop rules: the relative error to reach, and the MD steps that remain."""

    relative_error: float | None
    steps_left: float

    def cycles(self, done: int, error: float | None, steps_per_cycle: float, shortest: int) -> int:
        """Return the next epoch's length: a quarter of the run so far, or less if that would pass a stop rule."""
        cycles = max(shortest, done // 4)
        if error is not None and self.relative_error is not None:
            needed = math.ceil(done * ((error / self.relative_error) ** 2 - 1))
            cycles = min(cycles, max(shortest, done // 20, needed))
        return max(1, math.ceil(min(cycles, self.steps_left / steps_per_cycle)))


@dataclass
class MethodResult:
    """A method's estimates so far, and what it has to say about their convergence."""

    stage: str  # what the run is doing, in words
    entries: dict[str, Any]  # of result.json
    warnings: list[str] = field(default_factory=list)
    error: float | None = None  # relative, of the main estimate
    reliable: bool = False  # whether the run may stop on that error
    stalled: bool = False  # more of the same will not give an estimate
    objections: list[str] = field(default_factory=list)  # warnings that forbid calling the run converged
    finished: bool = False  # there is nothing left to do, whatever the stop rules


StateT = TypeVar("StateT", bound=MethodState)
AccumulatorT = TypeVar("AccumulatorT", bound=Accumulator)


class Method(ABC, Generic[StateT, AccumulatorT]):
    """What the loop runs. It holds no state of its own."""

    @property
    @abstractmethod
    def tables(self) -> Mapping[str, Table]:
        """The kinds of record that its work units make, by name."""

    @abstractmethod
    def begin(self, capacity: Capacity) -> StateT:
        """Return the state at the start of the first epoch."""

    def begin_after(self, pilot: MethodState, capacity: Capacity) -> StateT:
        """Return the first state of a method that a pilot has chosen. It may take over the pilot's trajectories."""
        return self.begin(capacity)

    def fitted(self, state: StateT, capacity: Capacity) -> StateT:
        """Return the state with as many work units as suit the machine. No task may be under way."""
        return state

    @abstractmethod
    def accumulator(self) -> AccumulatorT:
        """Return an empty accumulator."""

    @abstractmethod
    def next_epoch(self, state: StateT, accumulator: AccumulatorT, goal: Goal) -> StateT:
        """Return the state at the start of the next epoch, once all work units have finished."""

    @abstractmethod
    def assess(self, state: StateT, accumulator: AccumulatorT, read: Reader | None = None) -> MethodResult:
        """Return the estimates so far. With `read`, also those that take a pass over all records."""
