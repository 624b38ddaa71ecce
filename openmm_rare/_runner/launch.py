"""One invocation: take the directory, find workers, prepare the structure, and run the loop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from openmm_rare._arrays import Array
from openmm_rare._config.description import understood
from openmm_rare._config.first_rules import under_rules_of
from openmm_rare._config.job import Job
from openmm_rare._config.resuming import begin_or_resume
from openmm_rare._engines.choice import Setup, check_options, choose_for_run, preparing_device
from openmm_rare._engines.openmm.preparation import Preparation, Recipe, prepare
from openmm_rare._errors import RunError
from openmm_rare._executors.calls import WorkerContext
from openmm_rare._executors.dispatcher import Dispatcher
from openmm_rare._executors.local import STOP_SIGNALS, InlinePool, ProcessPool, WorkerPool
from openmm_rare._results.report.page import write_report
from openmm_rare._runner.loop import Clock, Loop, OnProgress, Progress, method_entries
from openmm_rare._runner.stages import run_stages
from openmm_rare._storage.lock import locked
from openmm_rare._storage.manifest import RESULT_VERSION
from openmm_rare._storage.store import Store, existing_run
from openmm_rare._systems.physics import SMALL, Physics, periodic_box

_PREPARING_SECONDS = 60.0  # between commits


def run_job(
    job: Job, directory: Path, platform: str, workers: int | None, copies: int | None, on_progress: OnProgress
) -> signal.Signals | None:
    """Start, resume or extend the run in `directory`. Return the signal that ended it, if one did."""
    clock, scheduler = Clock(job.stop.seconds), job.cluster.scheduler
    given, seen = under_rules_of(job, directory), existing_run(directory)
    job, manifest, unstored = begin_or_resume(given, directory, seen)  # refuse before anything is created or timed
    check_options(platform, workers, copies)
    setup = stalled = None
    if not (scheduler or job.source.recipe):
        setup = choose_for_run(job.physics, job.start.positions, platform, workers, copies)
    with locked(directory) as still_ours, _caught_signals(clock), ExitStack() as stack:
        if (latest := existing_run(directory)) != seen:  # another process has run here meanwhile
            job, manifest, unstored = begin_or_resume(given, directory, latest)
            setup = None
        store = Store(directory, manifest, still_ours)
        store.commit_openmm(unstored)
        pool: WorkerPool = InlinePool(clock.overdue)
        if scheduler:
            from openmm_rare._executors.dask import DaskPool

            address = str(job.file.path("cluster.scheduler", scheduler)) if scheduler.endswith(".json") else scheduler
            pool = stack.enter_context(closing(DaskPool(address, job.cluster.options, workers, directory)))
        dispatcher = Dispatcher(pool, clock.overdue)
        launch = _Launch(job, store, dispatcher, clock, on_progress, platform)
        ready = launch.prepared()
        if ready and not setup:
            setup = launch.chosen(ready, workers, copies)
        if ready and setup:
            if (asynchronous := job.cluster.asynchronous) is None:
                asynchronous = bool(scheduler or setup.workers > 1) and setup.copies == 1 and job.physics.atoms > SMALL
            # A GPU gets a process of its own even if it is alone, so that its faults do not end the run.
            if not scheduler and (setup.workers > 1 or setup.on_gpu or asynchronous):
                dispatcher = Dispatcher(stack.enter_context(closing(ProcessPool(setup.workers))), clock.overdue)
            store.manifest.understood = understood(ready)
            store.describe(ready.model, ready.topology_metadata, ready.kept_atoms, job.output.stride)
            setup = replace(setup, asynchronous=asynchronous)
            stalled = run_stages(ready, store, setup, Loop(ready, store, dispatcher, clock, on_progress), clock)
    if job.output.report and not clock.caught:  # after a signal there may be no time
        write_report([directory], None)
    if stalled:
        raise RunError(stalled)
    return clock.caught[0] if clock.caught else None


@contextmanager
def _caught_signals(clock: Clock) -> Iterator[None]:
    """Note SIGINT and SIGTERM in `clock.caught` instead of stopping, so that the loop can commit first."""
    numbers = STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ()
    before = {one: signal.signal(one, lambda got, _: clock.caught.append(signal.Signals(got))) for one in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class _Launch:
    """The steps before the loop: preparing the structure and choosing the engine.

    On a cluster a worker does them, since the coordinator may have no GPU.
    """

    def __init__(
        self, job: Job, store: Store, dispatcher: Dispatcher, clock: Clock, on_progress: OnProgress, platform: str
    ) -> None:
        self._job, self._store, self._dispatcher, self._platform = job, store, dispatcher, platform
        self._clock, self._on_progress = clock, on_progress
        self._place: dict[str, str] = {}  # the platform and the device of the preparation, where they are known

    def prepared(self) -> Job | None:
        """Return the job with its structure minimized and equilibrated, or None if the invocation ends first."""
        job, store = self._job, self._store
        if (recipe := job.source.recipe) is None:
            return job
        if recipe.equilibrate and not store.manifest.start and (earlier := job.seeds.preparation()):
            store.commit_start(earlier)
        progress = store.start(Preparation) or Preparation(job.start.positions, periodic_box(job.physics.system))
        if not (progress.done or job.cluster.scheduler):
            device = preparing_device(job.physics, self._platform, None, None)
            self._place = {"platform": device.platform, "device": device.name}
        while not progress.done:
            stage = f"equilibrating: {progress.steps * job.physics.dynamics.timestep:.3g} of {recipe.equilibrate:g} ps"
            stage = "minimizing" if recipe.minimize and not progress.minimized else stage
            call = partial(_prepare, job.physics, recipe, progress, self._platform, store.manifest.seed)
            if (progress := self._call(call, stage)) is None:
                return None
            store.commit_start(progress)
        return job.prepared(progress.positions, progress.box)

    def chosen(self, job: Job, workers: int | None, copies: int | None) -> Setup | None:
        """Return the choice of engine, workers and copies, or None if the invocation ends first."""
        if not job.cluster.scheduler:
            return choose_for_run(job.physics, job.start.positions, self._platform, workers, copies)
        setup = self._call(partial(_choose, job.physics, job.start.positions, self._platform, copies), "starting")
        return setup and replace(setup, workers=workers or max(1, len(self._dispatcher.worker_ids())))

    def _call(self, call: Any, stage: str) -> Any:
        """Run a call on a worker and show `stage` meanwhile. Return None if the invocation ends first."""

        def show_progress() -> None:
            shown = stage if self._dispatcher.worker_ids() else "waiting for workers"
            self._on_progress(Progress(shown, self._result(shown, None), 0.0))

        show_progress()
        value = None if self._clock.reason() else self._dispatcher.call(call, show_progress)
        if value is None and not self._store.manifest.md_steps:
            self._store.write_result(self._result(stage, self._clock.reason()))
        return value

    def _result(self, stage: str, reason: str | None) -> dict[str, Any]:
        return {
            "format_version": RESULT_VERSION,
            **method_entries(self._job, self._store.manifest),
            **self._place,
            "rate": None,
            "converged": False,
            "stop_reason": reason,
            "warnings": [
                f"No rate yet: sampling has not begun ({stage}). Run the same command again.",
                *self._dispatcher.warnings,
            ],
            "md_steps": self._store.manifest.md_steps,
            "cpu_seconds": round(self._clock.cpu(), 3),
            "wall_seconds": round(self._clock.wall(), 3),
        }


def _prepare(
    physics: Physics, recipe: Recipe, start: Preparation, platform: str, seed: int, worker_context: WorkerContext
) -> Preparation:
    device = preparing_device(physics, platform, worker_context.local_rank, worker_context.threads)
    return prepare(physics, recipe, start, device, seed, _PREPARING_SECONDS, worker_context.halted)


def _choose(
    physics: Physics, positions: Array, platform: str, copies: int | None, worker_context: WorkerContext
) -> Setup:
    return choose_for_run(physics, positions, platform, 1, copies, worker_context.threads)
