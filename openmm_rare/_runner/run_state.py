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

_HISTORY_STEP = 1.02


class RunState:
    """Where replicas may run ahead, a cycle enters the accumulator only once all of them have finished it.

    Counting records as they come would favour the replicas whose paths happen to be short.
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
    ) -> None:
        """The search for routes keeps its state beside the method's, and may have a lower limit than the run's."""
        self._job, self.store, self.problem, self.method = job, store, problem, method
        self._of_search, self._step_limit = of_search, min(step_limit, job.stop.md_steps)
        self.state: MethodState = store.state(MethodState, of_search) or method.begin(capacity)
        self.accumulator: Accumulator = method.accumulator()
        self.paths_at_once = job.sampling.spec.paths_at_once
        self.task_ids: set[int] = set()  # of the tasks under way
        self.frozen = False  # no more cycles are to count
        self._early: dict[str, list[Array]] = {}
        self._frontier = self._slowest()
        for table in method.tables:
            for records in store.read(table):
                self._count(table, records)

    @property
    def between_epochs(self) -> bool:
        return all(work_unit.finished(self.state.plan) for work_unit in self.state.work_units)

    @property
    def steps_left(self) -> float:
        return self._step_limit - self.store.manifest.md_steps

    def assess(self, whole: bool = False) -> MethodResult:
        return self.method.assess(self.state, self.accumulator, self._read if whole else None)

    def note(self, found: MethodResult) -> None:
        """For the running estimate. Points thin out as the run grows."""
        manifest = self.store.manifest
        main = found.entries.get(PRESENTATIONS[self._job.sampling.section.method].main_estimate)
        if main and (not manifest.history or manifest.md_steps > _HISTORY_STEP * manifest.history[-1][0]):
            manifest.history = [*manifest.history, (manifest.md_steps, main["value"], main["stderr"])]

    def paths_wanted(self) -> int:
        output, store = self._job.output, self.store
        room = 0 if store.path_bytes > output.gigabytes * 2**30 else output.paths - store.path_count
        return int(max(0, min(self.paths_at_once, room)))

    def task(self, plan: Plan, work_units: WorkUnits, seed: int, seconds: float, among: int, paths: int) -> Task:
        """One of `among` that share the steps that are left."""
        self.task_ids.add(task_id := secrets.randbits(48))
        steps = (self.steps_left + 0.05 * self._step_limit) / among
        return Task(plan, work_units, seed, seconds, steps, paths, task_id)

    def accept(self, reports: Iterable[TaskResult]) -> None:
        """Store the records and paths of finished tasks. The caller must already have put their work units in `state`."""
        offered: list[OfferedPath] = []
        for report in reports:
            self.task_ids.discard(report.task_id)
            self.store.add_trees(report.trees)
            self.store.manifest.dropped_seconds += report.dropped_seconds
            self.store.manifest.exceptions = report.exceptions | self.store.manifest.exceptions
            offered += report.paths
            for table, records in report.records:
                self.store.add_records(table, records)
                self._count(table, records)
        for kept in sorted(offered, key=OfferedPath.rank)[: self.paths_wanted()]:
            if self.paths_wanted():
                route = find_route(kept.path, self.problem)
                self.store.add_path(kept.path, kept.weight, NO_ROUTE if route is None else route[0])
        self.catch_up()

    def catch_up(self) -> None:
        if not self.frozen and (slowest := self._slowest()) != self._frontier:
            self._frontier, early, self._early = slowest, self._early, {}
            for table, parts in early.items():
                self._count(table, np.concatenate(parts))

    def commit(self) -> None:
        physics, codes = self._job.physics, {name: table.all_codes for name, table in self.method.tables.items()}
        self.store.commit(
            self.state, codes, physics.dynamics.frame_time, periodic_box(physics.system), self.task_ids, self._of_search
        )

    def _slowest(self) -> float:
        if self.store.manifest.uneven and self.state.plan.open_ended:
            return min(work_unit.cycle for work_unit in self.state.work_units)
        return math.inf

    def _due(self, records: Array) -> Array:
        return (records["phase"] != Phase.PRODUCTION) | (records["cycle"] < self._frontier)

    def _count(self, table: str, records: Array) -> None:
        if self._frontier < math.inf and not (due := self._due(records)).all():
            if table != "frames":  # they are large, and no accumulator looks at them
                self._early.setdefault(table, []).append(records[~due])
            records = records[due]
        if len(records):
            self.accumulator.add(self.state.plan, table, records)

    def _read(self, table: str) -> Iterator[Array]:
        chunks = (records[self._due(records)] for records in self.store.read(table))
        return (records for records in chunks if len(records))
