"""The one loop: hand out work, take in records, commit, and stop."""

import math
import signal
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from openmm_rare._config.job import Job
from openmm_rare._engines.choice import Setup
from openmm_rare._executors.dispatcher import Dispatcher
from openmm_rare._frames.disk import SpillDirectory
from openmm_rare._runner.forecast import Speed, forecast
from openmm_rare._runner.run_state import RunState
from openmm_rare._runner.scheduling import Asynchronous, Lockstep, Scheduling
from openmm_rare._runner.worker import Worker
from openmm_rare._sampling.contract import Goal, MethodResult
from openmm_rare._storage.manifest import RESULT_VERSION, Manifest
from openmm_rare._storage.store import Store

_TIME_SLICE_SECONDS = 20.0  # of a task, at most, which bounds the work that a kill can lose
_IDLE_GPU_FACTOR = 3  # on that, where GPUs wait between slices while large paths are written and committed
_COMMIT_SECONDS = 15.0
_COMMIT_SHARE = 0.02  # of the wall time, that commits may take
_LONGEST_WAIT = 120.0  # between commits, however slow they are
_MOST_DROPPED = 0.02  # share of the workers' time that may be lost without a warning
_GRACE_SECONDS = 2.0  # past the wall time, for moves under way to finish


@dataclass(frozen=True)
class Progress:
    """A snapshot of a running job, for a progress display or callback."""

    stage: str
    result: dict[str, Any]
    fraction: float  # of the way to the nearest stop rule


OnProgress = Callable[[Progress], None]


def method_entries(job: Job, manifest: Manifest) -> dict[str, Any]:
    """Return the entry `method` of result.json, and with "auto" also `choice`. Once it has chosen, it names that."""
    if not job.sampling.automatic:
        return {"method": job.sampling.method}
    return {"method": (manifest.choice or {}).get("method", job.sampling.section.method), "choice": manifest.choice}


class Clock:
    """The wall and CPU time of one invocation, its time limit, and the signals that it has caught."""

    def __init__(self, seconds: float) -> None:
        self._wall, self._cpu, self._seconds = time.monotonic(), time.process_time(), seconds
        self.caught: list[signal.Signals] = []

    def wall(self) -> float:
        return time.monotonic() - self._wall

    def cpu(self) -> float:
        return time.process_time() - self._cpu

    def left(self) -> float:
        """Return the seconds until the wall time is up."""
        return self._seconds - self.wall()

    def reason(self) -> str | None:
        """Return "signal" or "wall_time" if this invocation must stop, or else None."""
        return "signal" if self.caught else "wall_time" if self.wall() >= self._seconds else None

    def overdue(self) -> bool:
        """Return whether even the moves under way are to be dropped."""
        return bool(self.caught) or self.wall() > self._seconds + _GRACE_SECONDS


class Loop:
    """Runs the stages of one invocation, each until it is finished or a stop rule holds."""

    _run_state: RunState
    _setup: Setup
    _schedule: Scheduling
    _speed: Speed

    def __init__(self, job: Job, store: Store, dispatcher: Dispatcher, clock: Clock, on_progress: OnProgress) -> None:
        self._job, self._store, self._dispatcher = job, store, dispatcher
        self._clock, self._on_progress = clock, on_progress
        self._earlier = store.manifest.model_copy()
        self._next_commit = 0.0

    def run_preparation(self, run_state: RunState, setup: Setup, deadline: float, entries: dict[str, Any]) -> None:
        """Run the search for routes or the pilot until it is finished, or reaches its step limit or `deadline`.

        result.json keeps `entries` meanwhile.
        """

        def assess() -> MethodResult:
            found = run_state.assess()
            found.entries = dict(entries)
            if entries["rate"] is None:
                found.warnings[0] = f"No rate yet. {found.warnings[0]}"
            else:
                found.objections = [found.warnings.pop(0)]
            return found

        self._begin(run_state, setup)
        while True:
            found = assess()
            if found.finished or run_state.steps_left <= 0 or self._clock.wall() >= deadline or self._clock.reason():
                break
            self._advance(found, deadline - self._clock.wall())
        self._schedule.finish(halt=bool(self._clock.reason()))
        spent = self._store.manifest.md_steps >= self._job.stop.md_steps
        found = assess()
        self._commit(found, None if found.finished else self._clock.reason() or ("md_steps" if spent else None))

    def run_method(self, run_state: RunState, setup: Setup) -> str | None:
        """Run the method until a stop rule holds, and write the result. If it has stalled, return why."""
        self._begin(run_state, setup)
        found = run_state.assess()
        while not (reason := self._stop_reason(found)):
            self._advance(found)
            found = run_state.assess()
        run_state.frozen = reason == "relative_error"  # so that the result is the one that met the rule
        self._schedule.finish(halt=True)
        found = run_state.assess()
        run_state.record_history(found)
        self._commit(found, reason)  # first, since a pass over all records can be slow
        found = run_state.assess(whole=True)
        result = self._result(found, reason)
        self._store.write_result(result)
        self._on_progress(Progress(found.stage, result, self._fraction(found) if self._clock.caught else 1.0))
        return found.warnings[0] if reason == "stalled" else None

    def give_up(self, why: str, setup: Setup) -> str:
        """Write the result of a run whose method cannot start, and return `why`."""
        self._setup = setup
        self._store.write_result(self._result(MethodResult("stalled", {"rate": None}, [why]), "stalled"))
        return why

    def _begin(self, run_state: RunState, setup: Setup) -> None:
        self._job, self._run_state, self._setup = run_state.job, run_state, setup
        self._speed = Speed(self._earlier.wall_seconds + self._clock.wall(), self._store.manifest.md_steps)
        self._note_speed()
        self._schedule = (Asynchronous if setup.asynchronous else Lockstep)(run_state, self._dispatcher)
        problem = replace(run_state.problem, trajectories=())
        files = SpillDirectory(self._store.directory)
        self._dispatcher.set_worker(Worker(problem, run_state.method.tables, setup, files))

    def _advance(self, found: MethodResult, seconds: float = math.inf) -> None:
        """Show and perhaps commit `found`, plan the next epoch if one has ended, and work for a while."""
        run_state = self._run_state
        stage = found.stage if self._dispatcher.worker_ids() else "waiting for workers"
        self._on_progress(Progress(stage, self._result(found, None), self._fraction(found)))
        if self._clock.wall() >= self._next_commit or self._dispatcher.halted:  # then an error may follow
            self._commit(found, None)
        if run_state.between_epochs:
            run_state.record_history(found)
            goal = Goal(self._job.stop.relative_error, run_state.steps_left)
            run_state.state = run_state.method.next_epoch(run_state.state, run_state.accumulator, goal)
            if (workers := len(self._dispatcher.worker_ids())) > self._setup.workers:  # more have joined a cluster
                self._setup = replace(self._setup, workers=workers)
                self._schedule.finish(halt=False)
                run_state.state = run_state.method.fitted(run_state.state, self._setup.capacity)
            run_state.catch_up()
        gpus_wait = self._setup.on_gpu and not (self._setup.asynchronous or run_state.problem.small)
        time_slice = _TIME_SLICE_SECONDS * (_IDLE_GPU_FACTOR if gpus_wait else 1)
        self._schedule.advance(min(time_slice, seconds, self._clock.left()))
        self._note_speed()

    def _note_speed(self) -> None:
        self._speed.note(self._clock.wall(), self._store.manifest.md_steps, self._run_state.sampled_steps > 0)

    def _forecast(self, found: MethodResult) -> dict[str, Any] | None:
        if found.error is None:
            return None
        target, sampled = self._job.stop.relative_error, self._run_state.sampled_steps
        return forecast(found, target, sampled, self._speed.seconds_per_step)

    def _error_is_reached(self, found: MethodResult) -> bool:
        target = self._job.stop.relative_error
        return bool(found.reliable and target is not None and found.error is not None and found.error <= target)

    def _stop_reason(self, found: MethodResult) -> str | None:
        """Return the `stop_reason` of result.json if the run is to stop now, or else None."""
        stop, between_epochs = self._job.stop, self._run_state.between_epochs
        if between_epochs and self._error_is_reached(found):
            return "relative_error"
        # An epoch is sized to end near the step limit. It is cut short only if it runs well past.
        if self._run_state.steps_left <= (0 if between_epochs else -0.05 * stop.md_steps):
            return "md_steps"
        stalled = found.stalled and stop.seconds == stop.md_steps == math.inf
        return self._clock.reason() or ("stalled" if stalled else None)

    def _fraction(self, found: MethodResult) -> float:
        """Return how far the run has come towards its nearest stop rule, from 0 to 1."""
        stop, steps = self._job.stop, self._store.manifest.md_steps
        fractions = [self._clock.wall() / stop.seconds, steps / stop.md_steps]
        if ahead := self._forecast(found):
            fractions.append(min(0.99, steps / (steps + ahead["md_steps_left"])))
        return min(1.0, max(fractions))

    def _commit(self, found: MethodResult, reason: str | None) -> None:
        """Commit the state and the records, write result.json, and set the time of the next commit."""
        result, begun = self._result(found, reason), self._clock.wall()
        self._store.manifest.cpu_seconds = result["cpu_seconds"]
        self._store.manifest.wall_seconds = result["wall_seconds"]
        self._store.manifest.worker_seconds = self._earlier.worker_seconds + self._dispatcher.busy_seconds
        self._store.manifest.dropped_seconds += self._dispatcher.lost_seconds
        self._dispatcher.lost_seconds = 0.0
        self._run_state.commit()
        self._store.write_result(self._result(found, reason))
        # Often at first, so that there is soon something to see, but never for more than a small share of the time.
        now = self._clock.wall()
        affordable = min((now - begun) / _COMMIT_SHARE, _LONGEST_WAIT)
        self._next_commit = now + max(min(_COMMIT_SECONDS, 0.25 * now), affordable)

    def _warnings(self) -> Iterator[str]:
        """Yield the warnings about the execution: exceptions in the user's code, lost data and idle workers."""
        manifest, output = self._store.manifest, self._job.output
        if self._store.paths_exceed(output.gigabytes) and (kept := self._store.path_count) < output.paths:
            yield (
                f"No more paths are kept: {kept} of the {output.paths} that were asked for fill output.gigabytes = "
                f"{output.gigabytes:g}. The rate is not affected. Raise that, or set output.stride."
            )
        for text in manifest.exceptions.values():
            yield f"{text} Such frames count as NaN, and their trials are rejected. Mend the function."
        yield from self._dispatcher.warnings
        # The compiled engine redoes a move with the same noise, so there nothing is favoured.
        if not self._setup.code and manifest.dropped_seconds > max(60, _MOST_DROPPED * manifest.worker_seconds):
            yield (
                f"Moves were cut off: {manifest.dropped_seconds:.0f} s of the workers' {manifest.worker_seconds:.0f} s "
                "were lost to stops and dead workers. Long trials are lost most often, which favours short ones by "
                "about that share. Use longer jobs."
            )
        if not (self._setup.asynchronous and manifest.checkpoint and self._run_state.state.plan.open_ended):
            return
        work_units = self._run_state.state.work_units
        replicas = len(work_units)
        idle = len(self._dispatcher.worker_ids()) - replicas
        if idle > 0 and not getattr(self._run_state.state.plan, "divided", False):
            yield f"{idle} worker(s) have nothing to do, since the run has {replicas} replicas. Use fewer workers."

    def _result(self, found: MethodResult, reason: str | None) -> dict[str, Any]:
        """Return the contents of result.json."""
        setup, manifest, dispatcher = self._setup, self._store.manifest, self._dispatcher
        result = {
            "format_version": RESULT_VERSION,
            **method_entries(self._job, manifest),
            "platform": setup.platform,
            "device": setup.device_name,
            "converged": self._error_is_reached(found) and not found.objections,
            "stop_reason": reason,
            "warnings": [*found.objections, *found.warnings, *self._job.warnings, *self._warnings()],
            "objections": found.objections,
            "md_steps": manifest.md_steps,
            "cpu_seconds": round(self._earlier.cpu_seconds + self._clock.cpu() + dispatcher.cpu_seconds, 3),
            "wall_seconds": round(self._earlier.wall_seconds + self._clock.wall(), 3),
            "forecast": self._forecast(found),
            "why_not_compiled": setup.reason,
            "seed": manifest.seed,
            "workers": setup.workers,
            "copies": setup.copies,
            "states": list(self._job.physics.classifier.states),
        }
        result |= {key: value for key, value in found.entries.items() if key not in result}
        result["citations"] = self._job.citations(found.entries)
        if setup.asynchronous or setup.on_gpu or self._job.cluster.scheduler:
            result["workers"] = max(dispatcher.most_workers, 1)
            result["scheduling"] = {
                "asynchronous": setup.asynchronous,
                "places": sorted(dispatcher.devices),
                "tasks": dispatcher.finished,
                "redone": dispatcher.redone,
                "busy_seconds": round(dispatcher.busy_seconds, 3),
                "present_seconds": round(dispatcher.present_seconds, 3),
            }
        return result
