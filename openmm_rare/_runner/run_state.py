"""A run's state and accumulator, and the tasks that advance them."""

import math
import secrets
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._config.job import Job
from openmm_rare._engines.choice import Capacity
from openmm_rare._methods.presentations import PRESENTATIONS
from openmm_rare._runner.worker import Task, TaskResult
from openmm_rare._sampling.contract import Accumulator, Method, MethodResult, MethodState, Plan, WorkUnits
from openmm_rare._sampling.evidence import find_route
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import Phase
from openmm_rare._sampling.search.landscape import NO_ROUTE
from openmm_rare._sampling.task import OfferedPath
from openmm_rare._storage.store import Store
from openmm_rare._systems.physics import periodic_box

_HISTORY_STEP = 1.02  # the least ratio of the steps at two points of the running estimate


class RunState:
    """A method's state and accumulator, kept in step with the store. It makes tasks and takes in their results.

    Where replicas may run ahead, a cycle enters the accumulator only once all of them have finished it. Counting
    records as they come would favour the replicas whose paths happen to be short.
    """

    def __init__(
        self,
        job: Job,
        store: Store,
        capacity: Capacity,
        problem: Problem,
        method: Method[Any, Any],
        *,
        of_search: bool = False,
        step_limit: float = math.inf,
        first_state: MethodState | None = None,
    ) -> None:
        """Resume from the store, or begin, or take `first_state` in place of what the store holds.

        The search for routes (`of_search`) keeps its state beside the method's, and may have a lower step limit than
        the run's.
        """
        self.job, self.store, self.problem, self.method = job, store, problem, method
        self._of_search, self._step_limit = of_search, min(step_limit, job.stop.md_steps)
        stored = first_state or store.state(MethodState, of_search)
        self.state: MethodState = method.begin(capacity) if stored is None else method.fitted(stored, capacity)
        self.accumulator: Accumulator = method.accumulator()
        self.paths_at_once = job.sampling.spec.paths_at_once
        self.task_ids: set[int] = set()  # of the tasks under way
        self.sampled_steps = 0  # of production, in the records that have been counted
        self.frozen = False  # no more cycles are to count
        self._held_back: dict[str, list[Array]] = {}  # by table: records of cycles at or past the barrier
        self._cycle_barrier = self._slowest_cycle()
        for table in method.tables:
            for records in store.read(table):
                self._count(table, records)

    @property
    def between_epochs(self) -> bool:
        return self.state.plan.is_over(self.state.work_units, under_way=bool(self.task_ids))

    @property
    def steps_left(self) -> float:
        return self._step_limit - self.store.manifest.md_steps

    def assess(self, whole: bool = False) -> MethodResult:
        """Return the estimates so far. With `whole`, also those that take a pass over all records."""
        return self.method.assess(self.state, self.accumulator, self._read if whole else None)

    def record_history(self, found: MethodResult) -> None:
        """Add the main estimate to the manifest's history, for the report. Points thin out as the run grows."""
        manifest = self.store.manifest
        main = found.entries.get(PRESENTATIONS[self.job.sampling.method].main_estimate)
        if main and (not manifest.history or manifest.md_steps > _HISTORY_STEP * manifest.history[-1][0]):
            manifest.history = [*manifest.history, (manifest.md_steps, main["value"], main["stderr"])]

    def paths_wanted(self) -> int:
        """Return how many paths may be stored now, within the limits on their number and size."""
        output, store = self.job.output, self.store
        room = 0 if store.paths_exceed(output.gigabytes) else output.paths - store.path_count
        return int(max(0, min(self.paths_at_once, room)))

    def task(self, plan: Plan, work_units: WorkUnits, seed: int, seconds: float, among: int, paths: int) -> Task:
        """Return a new task, as one of `among` that share the steps that are left."""
        task_id = secrets.randbits(48)
        self.task_ids.add(task_id)
        steps = (self.steps_left + 0.05 * self._step_limit) / among
        return Task(plan, work_units, seed=seed, seconds=seconds, steps=steps, paths_wanted=paths, task_id=task_id)

    def accept(self, results: Iterable[TaskResult]) -> None:
        """Store the records and paths of finished tasks. Their work units must already be back in `state`."""
        offered: list[OfferedPath] = []
        for result in results:
            self.task_ids.discard(result.task_id)
            self.store.add_trees(result.trees)
            self.store.manifest.dropped_seconds += result.dropped_seconds
            self.store.manifest.exceptions = result.exceptions | self.store.manifest.exceptions
            offered += result.paths
            for table, records in result.records:
                self.store.add_records(table, records)
                self._count(table, records)
        for kept in sorted(offered, key=OfferedPath.rank)[: self.paths_wanted()]:
            if self.paths_wanted():
                route = find_route(kept.path, self.problem)
                self.store.add_path(kept.path, kept.weight, NO_ROUTE if route is None else route[0])
        self.catch_up()

    def catch_up(self) -> None:
        """Move the cycle barrier up to the slowest replica, and count the records that were held back below it."""
        if not self.frozen and (slowest := self._slowest_cycle()) != self._cycle_barrier:
            self._cycle_barrier = slowest
            held_back, self._held_back = self._held_back, {}
            for table, parts in held_back.items():
                self._count(table, np.concatenate(parts))

    def commit(self) -> None:
        physics = self.job.physics
        self.store.commit(
            self.state,
            codes={name: table.all_codes for name, table in self.method.tables.items()},
            frame_time=physics.dynamics.frame_time,
            box=periodic_box(physics.system),
            task_ids=self.task_ids,
            of_search=self._of_search,
        )

    def _slowest_cycle(self) -> float:
        """Return the cycle of the slowest replica, or infinity if no replica can have run ahead."""
        if self.store.manifest.uneven and self.state.plan.open_ended:
            return min(work_unit.cycle for work_unit in self.state.work_units)
        return math.inf

    def _may_count(self, records: Array) -> Array:
        return (records["phase"] != Phase.PRODUCTION) | (records["cycle"] < self._cycle_barrier)

    def _count(self, table: str, records: Array) -> None:
        """Add records to the accumulator, but hold back those of production at or past the cycle barrier."""
        if self._cycle_barrier < math.inf and not (counted := self._may_count(records)).all():
            if table != "frames":  # they are large, and no accumulator looks at them
                self._held_back.setdefault(table, []).append(records[~counted])
            records = records[counted]
        if len(records):
            self.sampled_steps += int(records["steps"][records["phase"] == Phase.PRODUCTION].sum())
            self.accumulator.add(self.state.plan, table, records)

    def _read(self, table: str) -> Iterator[Array]:
        chunks = (records[self._may_count(records)] for records in self.store.read(table))
        return (records for records in chunks if len(records))
