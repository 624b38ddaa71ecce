"""The one loop: hand out work, take in records, commit, and stop."""

import math
import secrets
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from openmm_rare._engines.choice import Setup, choose
from openmm_rare._errors import InputError, RunError
from openmm_rare._methods.base import Assessment, Goal, Kept
from openmm_rare._methods.registry import METHODS
from openmm_rare._model.physics import periodic_box
from openmm_rare._run.job import Job
from openmm_rare._run.pool import STOP_SIGNALS, InlinePool, Pool, ProcessPool
from openmm_rare._run.worker import Task, Worker
from openmm_rare._storage.manifest import FORMAT_VERSION, Manifest
from openmm_rare._storage.states import StateFolder
from openmm_rare._storage.store import Store, existing_run, locked

_SITTING_SECONDS = 20.0  # of a task, at most, which bounds the work that a kill can lose
_COMMIT_SECONDS = 15.0
_COMMIT_SHARE = 0.02
_LONGEST_WAIT = 120.0  # between commits, however slow they are
_GRACE_SECONDS = 2.0  # past the wall time, for moves under way to finish
_MOST_PATH_BYTES = 2**30


@dataclass(frozen=True)
class Progress:
    """What a run tells whoever is watching."""

    stage: str
    result: dict[str, Any]
    fraction: float  # of the way to the nearest stop rule


Watcher = Callable[[Progress], None]


def run_job(
    job: Job, directory: Path, platform: str, workers: int | None, copies: int | None, watch: Watcher
) -> signal.Signals | None:
    """Start, resume or extend. Returns the signal that ended the run, if one did."""
    clock = _Clock()
    _manifest(job, directory)  # refuse before anything is created or timed
    setup = choose(job.physics, job.start.positions, platform, workers, copies)
    with locked(directory), _caught_signals() as caught:
        store = Store(directory, _manifest(job, directory), job.model)
        _Loop(job, store, setup, clock, caught, watch).run()
    return caught[0] if caught else None


def _manifest(job: Job, directory: Path) -> Manifest:
    manifest = existing_run(directory)
    if manifest is None or not manifest.md_steps:  # with no samples there is nothing to protect
        seed = secrets.randbits(31) if job.seed is None else job.seed
        return Manifest(seed=seed, settings=job.file.tables, identity=job.identity)
    job.refuse_changes(manifest.identity, str(directory))
    if job.seed not in (None, manifest.seed):
        raise InputError(f"the run in {directory} has seed {manifest.seed}. Use that, or give another --out.", "seed")
    return manifest.model_copy(update={"settings": job.file.tables})


class _Clock:
    def __init__(self) -> None:
        self._wall, self._cpu = time.monotonic(), time.process_time()

    def wall(self) -> float:
        return time.monotonic() - self._wall

    def cpu(self) -> float:
        return time.process_time() - self._cpu


@contextmanager
def _caught_signals() -> Iterator[list[signal.Signals]]:
    caught: list[signal.Signals] = []
    numbers = STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, lambda got, _: caught.append(signal.Signals(got))) for number in numbers}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class _Loop:
    def __init__(
        self, job: Job, store: Store, setup: Setup, clock: _Clock, caught: list[signal.Signals], watch: Watcher
    ) -> None:
        self._job, self._store, self._setup = job, store, setup
        self._clock, self._caught, self._watch = clock, caught, watch
        self._earlier = store.manifest.model_copy()
        self._next_commit = 0.0

        problem = job.problem(store.manifest.seed)
        self._method = method = job.method(problem)
        self._state = store.state(method.state_type) or method.begin(setup.capacity)
        self._tally = method.tally()
        for table in method.tables:
            for records in store.read(table):
                self._tally.add(self._state.plan, table, records)
        worker = Worker(replace(problem, trajectories=()), method.tables, setup, StateFolder(store.directory))
        self._pool: Pool = InlinePool(worker) if setup.workers == 1 else ProcessPool(worker, setup.workers)

    def run(self) -> None:
        with closing(self._pool):
            while True:
                found = self._method.assess(self._state, self._tally)
                between_epochs = all(walker.finished(self._state.plan) for walker in self._state.walkers)
                if reason := self._stop_reason(found, between_epochs):
                    break
                self._watch(Progress(found.stage, self._result(found, None), self._fraction(found)))
                if self._clock.wall() >= self._next_commit:
                    self._commit(found, None)
                if between_epochs:
                    goal = Goal(self._job.stop.relative_error, self._steps_left)
                    self._state = self._method.next_epoch(self._state, self._tally, goal)
                self._sit()
        found = self._method.assess(self._state, self._tally, self._store.read)
        self._commit(found, reason)
        self._watch(
            Progress(found.stage, self._result(found, reason), 1.0 if not self._caught else self._fraction(found))
        )
        if reason == "stalled":
            raise RunError(found.warnings[0])

    @property
    def _steps_left(self) -> float:
        return self._job.stop.md_steps - self._store.manifest.md_steps

    def _converged(self, found: Assessment) -> bool:
        target = self._job.stop.relative_error
        return bool(found.reliable and target is not None and found.error is not None and found.error <= target)

    def _stop_reason(self, found: Assessment, between_epochs: bool) -> str | None:
        stop = self._job.stop
        if between_epochs and self._converged(found):
            return "relative_error"
        # An epoch is sized to end near the step limit. It is cut short only if it runs well past.
        if self._steps_left <= (0 if between_epochs else -0.05 * stop.md_steps):
            return "md_steps"
        if self._caught:
            return "signal"
        if self._clock.wall() >= stop.seconds:
            return "wall_time"
        return "stalled" if found.hopeless and stop.seconds == stop.md_steps == math.inf else None

    def _fraction(self, found: Assessment) -> float:
        stop = self._job.stop
        fractions = [self._clock.wall() / stop.seconds, self._store.manifest.md_steps / stop.md_steps]
        if stop.relative_error and found.error:
            fractions.append(min(0.99, (stop.relative_error / found.error) ** 2))
        return min(1.0, max(fractions))

    def _sit(self) -> None:
        """Let the workers advance the unfinished walkers until they finish or their time is up."""
        state, store, stop = self._state, self._store, self._job.stop
        waiting = [index for index, walker in enumerate(state.walkers) if not walker.finished(state.plan)]
        shares = [waiting[first :: self._setup.workers] for first in range(min(self._setup.workers, len(waiting)))]
        seconds = min(_SITTING_SECONDS, stop.seconds - self._clock.wall())
        steps = (self._steps_left + 0.05 * stop.md_steps) / len(shares)
        room = 0 if store.path_bytes > _MOST_PATH_BYTES else self._job.output.paths - store.path_count
        wanted = int(max(0, min(METHODS[self._job.sampling.section.method].paths_at_once, room)))
        # The step count has grown since any committed sitting, so no seed in the averages comes up again.
        seeds = np.random.SeedSequence([store.manifest.seed, store.manifest.md_steps]).generate_state(len(shares))
        tasks = [
            Task(state.plan, [state.walkers[index] for index in share], int(seed), seconds, steps, wanted)
            for share, seed in zip(shares, seeds, strict=True)
        ]
        reports = self._pool.run(
            tasks, lambda: bool(self._caught) or self._clock.wall() > stop.seconds + _GRACE_SECONDS
        )
        for share, report in zip(shares, reports, strict=True):
            for index, walker in zip(share, report.walkers, strict=True):
                state.walkers[index] = walker
            for table, records in report.records:
                store.add_records(table, records)
                self._tally.add(state.plan, table, records)
        offered = sorted((kept for report in reports for kept in report.paths), key=Kept.rank)
        store.add_paths([(kept.path, kept.weight) for kept in offered[:wanted]])
        store.add_trees([tree for report in reports for tree in report.trees])

    def _commit(self, found: Assessment, reason: str | None) -> None:
        physics, result, begun = self._job.physics, self._result(found, reason), self._clock.wall()
        self._store.manifest.cpu_seconds = result["cpu_seconds"]
        self._store.manifest.wall_seconds = result["wall_seconds"]
        codes = {name: table.all_codes for name, table in self._method.tables.items()}
        self._store.commit(self._state, codes, physics.dynamics.frame_time, periodic_box(physics.system))
        self._store.write_result(self._result(found, reason))
        # Often at first, so that there is soon something to see, but never for more than a small share of the time.
        now = self._clock.wall()
        affordable = min((now - begun) / _COMMIT_SHARE, _LONGEST_WAIT)
        self._next_commit = now + max(min(_COMMIT_SECONDS, 0.25 * now), affordable)

    def _result(self, found: Assessment, reason: str | None) -> dict[str, Any]:
        setup, manifest = self._setup, self._store.manifest
        return {
            "format_version": FORMAT_VERSION,
            "method": self._job.sampling.section.method,
            "platform": setup.platform,
            "converged": self._converged(found),
            "stop_reason": reason,
            "warnings": found.warnings,
            "md_steps": manifest.md_steps,
            "cpu_seconds": round(self._earlier.cpu_seconds + self._clock.cpu() + self._pool.cpu_seconds, 3),
            "wall_seconds": round(self._earlier.wall_seconds + self._clock.wall(), 3),
            "why_not_compiled": setup.reason,
            "seed": manifest.seed,
            "workers": setup.workers,
            "copies": setup.copies,
            "states": list(self._job.physics.gauge.states),
            **found.entries,
        }
