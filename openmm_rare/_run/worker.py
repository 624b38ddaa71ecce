"""What a worker does with a task: advance some walkers on its engine, which it keeps from task to task."""

import gc
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from openmm_rare._engines.base import Engine, Sampler
from openmm_rare._engines.choice import Setup
from openmm_rare._engines.spool import Shelved
from openmm_rare._model.arrays import Array
from openmm_rare._model.physics import LARGE
from openmm_rare._paths.driver import drive
from openmm_rare._paths.momenta import Momenta
from openmm_rare._paths.stowing import stow
from openmm_rare._paths.toolkit import Toolkit
from openmm_rare._run.desk import Desk
from openmm_rare._sampling.contract import Bench, Kept, Problem, Table, Walker
from openmm_rare._storage.states import StateFolder


@dataclass(frozen=True)
class Task:
    plan: Any
    walkers: list[Walker]
    seed: int  # for the engine's own noise
    seconds: float  # after which no move is started
    steps: float  # likewise
    paths_wanted: int
    ticket: int  # marks the files that it writes
    reseed: bool = True  # otherwise a worker's noise just goes on, and it keeps its Context

    def __call__(self, desk: Desk) -> "Report":
        return desk.worker.perform(self, desk)


@dataclass(frozen=True)
class Report:
    walkers: list[Walker]
    records: list[tuple[str, Array]]
    paths: list[Kept]
    trees: list[Shelved]
    ticket: int
    dropped_seconds: float  # of the move that was under way when it was halted


class Worker:
    def __init__(self, problem: Problem, tables: Mapping[str, Table], setup: Setup, folder: StateFolder) -> None:
        self._folder = folder
        self._problem = problem
        self._tables = tables
        self._setup = setup
        self._engine: Engine | None = None
        self._sampler: Sampler | None = None

    def perform(self, task: Task, desk: Desk) -> Report:
        """When the desk is halted, the moves under way are dropped and all that are complete come back."""
        deadline, physics = time.monotonic() + task.seconds, self._problem.physics
        if self._engine is None:
            # Freeing one large block teaches glibc to keep freed memory. Otherwise it hands every long segment's
            # pages back to the kernel, and faulting them in again costs more than the dynamics of a small system.
            np.empty(30 * 2**20, dtype=np.uint8)
            setup = self._setup.seated(physics, desk.seat, desk.threads)
            self._engine, desk.gpu = setup.engine(physics, task.seed, self._folder.spool), setup.device.gpu
            self._sampler = setup.sampler(physics, task.seed) if physics.coordinate else None
        seed = task.seed if task.reseed and physics.atoms < LARGE else None
        self._engine.reset(seed)
        if self._sampler and seed is not None:
            self._sampler.reset(seed)
        self._folder.begin(task.ticket)
        asked = time.monotonic()

        def pause() -> bool:
            nonlocal asked
            asked = time.monotonic()
            # However slow the start, a task does something.
            return bench.steps > 0 and (bench.steps >= task.steps or asked > deadline)

        engine, size = self._engine, self._setup.volley_size(physics)
        kit = Toolkit(
            physics.gauge, Momenta(physics, engine), engine.takes_volleys, size, self._sampler, self._folder.spool
        )
        bench = Bench(kit, self._tables, pause, self._folder, task.paths_wanted)
        with _no_collection():
            drive(engine, [walker.advance(self._problem, task.plan, bench) for walker in task.walkers], desk.halted)
        dropped = time.monotonic() - asked if desk.halted() else 0.0
        if self._folder.spool is not None:
            stow((task.walkers, bench.paths), self._folder.spool)
        return Report(task.walkers, bench.records(), bench.paths, bench.trees, task.ticket, dropped)


@contextmanager
def _no_collection() -> Iterator[None]:
    """Moves make many small objects and no cycles, so the garbage collector would only waste time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
