"""What a worker does with a task: advance some work units on its engine, which it keeps from task to task."""

import gc
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._engines.base import Engine, Sampler, Solvent
from openmm_rare._engines.choice import Setup
from openmm_rare._executors.calls import WorkerContext
from openmm_rare._frames.disk import FileRef, SpillDirectory
from openmm_rare._paths.context import MoveContext
from openmm_rare._paths.driver import drive
from openmm_rare._paths.momenta import Momenta
from openmm_rare._paths.spill import spill
from openmm_rare._sampling.contract import Plan, WorkUnits
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import Table
from openmm_rare._sampling.task import OfferedPath, TaskContext
from openmm_rare._storage.states import write_tree
from openmm_rare._systems.physics import LARGE
from openmm_rare._systems.supplied_variables import exceptions_shown, take_exceptions


@dataclass(frozen=True)
class Task:
    """Some work units to advance under a plan, for one time slice. It is the call that a worker executes."""

    plan: Plan
    work_units: WorkUnits
    seed: int  # for the engine's own noise
    seconds: float  # after which no move is started
    steps: float  # likewise
    paths_wanted: int
    task_id: int  # marks the files that it writes
    reseed: bool = True  # otherwise a worker's noise just goes on, and it keeps its Context

    def __call__(self, worker_context: WorkerContext) -> "TaskResult":
        return worker_context.worker.perform(self, worker_context)


@dataclass(frozen=True)
class TaskResult:
    """The work units after a task, and the records, paths and trees that they have made."""

    work_units: WorkUnits
    records: list[tuple[str, Array]]
    paths: list[OfferedPath]
    trees: list[FileRef]
    task_id: int
    dropped_seconds: float  # of the move that was under way when it was halted
    exceptions: dict[str, str]  # that the user's variables have raised, by name


class Worker:
    """Performs the tasks of one run in one process."""

    def __init__(self, problem: Problem, tables: Mapping[str, Table], setup: Setup, files: SpillDirectory) -> None:
        self._problem, self._tables, self._setup, self._files = problem, tables, setup, files
        self._large = not problem.small  # a small system's paths stay in memory
        self._engine: Engine | None = None
        self._sampler: Sampler | None = None
        self._solvent: Solvent | None = None

    def perform(self, task: Task, worker_context: WorkerContext) -> TaskResult:
        """Advance the task's work units. If the worker is halted, the moves under way are dropped."""
        deadline, physics = time.monotonic() + task.seconds, self._problem.physics
        engine = self._ready_engine(task, worker_context)
        self._files.begin(task.task_id)
        last_pause_check = time.monotonic()

        def pause() -> bool:
            nonlocal last_pause_check
            last_pause_check = time.monotonic()
            # However slow the start, a task does something.
            return task_context.steps > 0 and (task_context.steps >= task.steps or last_pause_check > deadline)

        context = MoveContext(
            physics.classifier,
            Momenta(physics, engine),
            takes_batches=engine.takes_batches,
            batch_size=self._setup.batch_size(physics),
            sampler=self._sampler,
            large=self._large,
            solvent=self._solvent,
        )
        steps_per_frame = physics.dynamics.steps_per_frame
        task_context = TaskContext(context, self._tables, pause, self._files, steps_per_frame, task.paths_wanted)
        with _no_collection(), exceptions_shown(), self._spilling() as spill_later:
            for work_units in self._turns(task.work_units):
                routines = [unit.advance(self._problem, unit.own_plan(task.plan), task_context) for unit in work_units]
                drive(engine, routines, worker_context.halted)
                spill_later((work_units, list(task_context.paths)))
            dropped = time.monotonic() - last_pause_check if worker_context.halted() else 0.0
        return TaskResult(
            work_units=task.work_units,
            records=task_context.records(),
            paths=task_context.paths,
            trees=[write_tree(tree, self._files) for tree in task_context.trees],
            task_id=task.task_id,
            dropped_seconds=dropped,
            exceptions=take_exceptions(),
        )

    @contextmanager
    def _spilling(self) -> Iterator[Callable[[Any], None]]:
        """Yield a function that moves the paths in a value to disk, in a thread. The block ends when all are there."""
        if not self._large:
            yield lambda value: None
            return
        single_precision, writes = self._problem.physics.atoms >= LARGE, []
        with ThreadPoolExecutor(1) as thread:
            yield lambda value: writes.append(thread.submit(spill, value, self._files, single_precision))
        for write in writes:
            write.result()

    def _turns(self, work_units: WorkUnits) -> list[WorkUnits]:
        """Return the groups of work units that run side by side, in their order.

        One copy of a large system takes one at a time, the slowest first. Then most of its new paths are replaced again
        before the task ends, and are never written.
        """
        if self._problem.small or self._setup.copies > 1:
            return [work_units]
        return [[work_unit] for work_unit in sorted(work_units, key=lambda unit: unit.progress)]

    def _ready_engine(self, task: Task, worker_context: WorkerContext) -> Engine:
        """Return the engine, reset for a task. It is built on first use."""
        physics = self._problem.physics
        if self._engine is None:
            # Freeing one large block teaches glibc to keep freed memory. Otherwise it hands every long segment's
            # pages back to the kernel, and faulting them in again costs more than the dynamics of a small system.
            np.empty(30 * 2**20, dtype=np.uint8)
            setup = self._setup.for_local_rank(physics, worker_context.local_rank, worker_context.threads)
            self._engine = setup.engine(physics, task.seed, self._large)
            self._sampler = setup.sampler(physics, task.seed) if physics.coordinate else None
            self._solvent = setup.solvent(physics, task.seed)
            worker_context.gpu = setup.device.gpu
        seed = task.seed if task.reseed and physics.atoms < LARGE else None
        self._engine.reset(seed)
        for other in (self._sampler, self._solvent):
            if other and seed is not None:
                other.reset(seed)
        return self._engine


@contextmanager
def _no_collection() -> Iterator[None]:
    """Turn off the garbage collector. Moves make many small objects and no cycles, so it would only waste time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
