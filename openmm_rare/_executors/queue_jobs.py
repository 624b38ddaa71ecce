"""Keeping a number of jobs in a queue, each with a worker: replacing those that end or fail, and giving up."""

import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from openmm_rare._errors import InputError, RunError, unwritable
from openmm_rare._executors.calls import MOST_FAILURES
from openmm_rare._executors.incidents import Incidents
from openmm_rare._executors.queue_commands import CommandError, JobState, Phase, Queue
from openmm_rare._executors.queue_logs import log_summary

STARTUP_SECONDS = 600.0  # that a job may run without a worker, by default

_SHORTEST_PAUSE = 2.0  # between questions to the queue, and after a first refusal
_LONGEST_POLL = 30.0
_LONGEST_RETRY = 300.0
_ENDING_SECONDS = 120.0  # that a job may take to leave the queue, before it is replaced anyway
_FIRST_REFUSALS = 3  # in a row, that end a run for which the queue has never taken a job
_MOST_REFUSALS = 8  # likewise, for a run that has no job left
_UNANSWERED = 3  # questions in a row, that bring a warning


@dataclass
class _Job:
    """A job that the queue has taken."""

    job_id: str
    log: Path | None
    state: JobState = field(default_factory=lambda: JobState(Phase.WAITING))
    unlisted: int = 0  # answers of the queue in a row that lacked it
    addresses: dict[str, str] = field(default_factory=dict)  # of the workers that it has had, by name
    has_worker: bool = False
    has_worked: bool = False
    failures: Counter[str] = field(default_factory=Counter)  # of calls in a row, by the worker's name
    fault: str | None = None  # for which it is cancelled, to follow "job 12"
    idle_since: float = math.inf  # while it runs without a worker
    ending_since: float = math.inf


class QueueJobs:
    """The jobs of one invocation. One thread calls `tend`, and another may meanwhile report on their workers.

    `script` returns the script of a job whose worker has the given name. Scripts go to `folder`, and so do logs unless
    the script `names_log`.

    Of the jobs that fail, `count` + 1 are replaced, and after that each leaves one job fewer. A job that has worked
    and ends without a fault, as at its time limit, restores that allowance.
    """

    def __init__(
        self,
        queue: Queue,
        count: int,
        script: Callable[[str], str],
        folder: Path,
        names_log: bool = False,
        startup_seconds: float = STARTUP_SECONDS,
    ) -> None:
        self._queue, self._count, self._script = queue, count, script
        self._folder, self._names_log, self._startup_seconds = folder, names_log, startup_seconds
        self._prefix = time.strftime("job-%Y%m%d-%H%M%S")
        self._by_name: dict[str, _Job] = {}  # also those that are over
        self._live: list[_Job] = []
        self._uncancelled: set[str] = set()
        self._failed = self._refusals = self._unanswered = 0
        self._last_failure = ""
        self._changed = self._polled = self._next_submission = -math.inf
        self.incidents = Incidents()

    def tend(self, now: float, workers: dict[str, str]) -> bool:
        """Check the jobs and submit one if one is lacking. Return whether it did, or raise if none can be had.

        `workers` has the address of each connected worker, by name.
        """
        self._note_workers(now, workers)
        for job in self._live:
            if job.fault and job.ending_since == math.inf:
                job.ending_since = self._changed = now
                self._cancel([job.job_id])
        # Often while things change, and seldom in a long wait, since all users share the queue's controller.
        if self._live and now - self._polled >= min(max(_SHORTEST_PAUSE, (now - self._changed) / 4), _LONGEST_POLL):
            self._poll(now)
        if len(self._live) < self._wanted:
            return now >= self._next_submission and self._submit(now)
        if not self._live:
            raise RunError(
                f"no worker is left, and {self._failed} jobs have failed. The last, job {self._last_failure} "
                "Mend the cause, and run again to resume."
            )
        return False

    def close(self) -> None:
        """Cancel all jobs."""
        self._cancel([job.job_id for job in self._live])
        self._live = []

    def accepts(self, worker: str) -> bool:
        """Return whether the worker of this name is to get work."""
        return (job := self._job_of(worker)) is None or job.fault is None

    def note_success(self, worker: str) -> None:
        if job := self._job_of(worker):
            job.has_worked, job.failures[worker] = True, 0

    def note_failure(self, worker: str, cause: str) -> None:
        """Count a failed call. A name outlasts the restarts of its worker, which an address does not."""
        if job := self._job_of(worker):
            job.failures[worker] += 1
            if job.failures[worker] >= MOST_FAILURES:
                self.reject(worker, f"failed {MOST_FAILURES} tasks in a row ({cause})")

    def reject(self, worker: str, why: str) -> None:
        """Have a worker's job cancelled. `why` follows "a worker that"."""
        if job := self._job_of(worker):
            job.fault = job.fault or f"was cancelled, with a worker that {why}"

    def whereabouts(self, worker: str) -> str:
        """Return sentences on a worker's job and its log."""
        return f"That was in job {job.job_id}. {log_summary(job.log)}" if (job := self._job_of(worker)) else ""

    @property
    def _wanted(self) -> int:
        return min(self._count, 2 * self._count + 1 - self._failed)

    def _job_of(self, worker: str) -> _Job | None:
        """Return a worker's job. Where a job has several, Dask numbers them."""
        return self._by_name.get(worker) or self._by_name.get(worker.rpartition("-")[0])

    def _note_workers(self, now: float, workers: dict[str, str]) -> None:
        with_worker = set()
        for worker, address in workers.items():
            if job := self._job_of(worker):
                with_worker.add(job.job_id)
                if job.addresses.get(worker, address) != address:
                    text = f"A worker died and was restarted, in job {job.job_id}. {log_summary(job.log)}"
                    self.incidents.add("restart", text)
                job.addresses[worker] = address
        for job in self._live:
            if job.has_worker != (job.job_id in with_worker):
                job.has_worker, job.idle_since, self._changed = not job.has_worker, math.inf, now

    def _poll(self, now: float) -> None:
        """Ask the queue about the jobs, and act on its answer. Without an answer, no job is judged."""
        self._polled = now
        try:
            states = self._queue.states([job.job_id for job in self._live])
        except CommandError as error:
            self._unanswered += 1
            if self._unanswered == _UNANSWERED:
                text = f"The queue does not answer: {error}. Until it does, no job that ends is replaced."
                self.incidents.add("unanswered", text)
            return
        self._unanswered = 0
        if self._uncancelled:
            self._cancel([])
        for job in list(self._live):
            job.unlisted = 0 if job.job_id in states else job.unlisted + 1
            # A job that is new may be missing from one answer.
            gone = job.unlisted > 1 and (job.fault or not job.has_worker)
            self._update(job, states.get(job.job_id, JobState(Phase.ENDED) if gone else job.state), now)

    def _update(self, job: _Job, state: JobState, now: float) -> None:
        if state != job.state:
            job.state, self._changed = state, now
            if state.phase is Phase.WAITING and state.remark:
                text = f"Job {job.job_id} may never start: the queue says {state.remark}. Check cluster.options."
                self.incidents.add("blocked", text)
            if state.phase is Phase.WAITING and not job.has_worker:  # it was put back, and will start afresh
                job.addresses.clear()
        if state.phase is Phase.ENDING:
            job.ending_since = min(job.ending_since, now)
        elif not job.fault:
            job.ending_since = math.inf
        job.idle_since = min(job.idle_since, now) if state.phase is Phase.RUNNING and not job.has_worker else math.inf
        if state.phase is Phase.ENDED or now - job.ending_since > _ENDING_SECONDS:
            self._remove(job)  # only now, since PBS delivers a log when its job ends
        elif now - job.idle_since > self._startup_seconds and not job.fault:
            job.fault = (
                f"was cancelled, since it ran for {self._startup_seconds:g} s without a worker connecting "
                "(cluster.options.startup_seconds sets that time)"
            )

    def _remove(self, job: _Job) -> None:
        """Judge a job that has ended, and make room for another."""
        self._live.remove(job)
        self._refusals, self._next_submission = 0, -math.inf  # a limit on the number of jobs may now allow one
        ended = f"ended as {job.state.remark}" if job.state.remark else "ended"
        if not job.fault and (job.addresses or job.has_worked):
            if job.has_worked:
                self._failed = 0
            if job.state.remark:
                self.incidents.add("ended", f"Job {job.job_id} {ended}, and is replaced. {log_summary(job.log)}")
            return
        self._failed += 1
        fault = job.fault or f"{ended} before its worker connected"
        self._last_failure = f"{job.job_id} {fault}. {log_summary(job.log)}"
        self.incidents.add("cancelled" if job.fault else "unconnected", f"Job {self._last_failure}")
        if 0 < self._wanted < self._count:
            text = f"{self._failed} jobs have failed, so the run keeps only {self._wanted} of its {self._count}."
            self.incidents.add("fewer", text)

    def _submit(self, now: float) -> bool:
        name = f"{self._prefix}-{len(self._by_name) + 1}"
        script, log = self._folder / f"{self._prefix}.sh", None if self._names_log else self._folder / f"{name}.log"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            script.write_text(self._script(name))
        except OSError as error:
            raise unwritable(script, error) from error
        try:
            job = self._by_name[name] = _Job(self._queue.submit(script, log), log)
        except CommandError as error:
            self._note_refusal(now, error)
            return False
        self._live.append(job)
        self._refusals, self._changed = 0, now
        return True

    def _note_refusal(self, now: float, error: CommandError) -> None:
        self._next_submission = now + min(_SHORTEST_PAUSE * 2 ** min(self._refusals, 20), _LONGEST_RETRY)
        self._refusals += 1
        if not self._by_name:
            if self._refusals >= _FIRST_REFUSALS:
                raise InputError(f"the queue took no job: {error}.", "cluster.options") from error
        elif not self._live and self._refusals >= _MOST_REFUSALS:
            raise RunError(f"no job is left, and the queue takes none: {error}. Run again to resume.") from error
        elif self._refusals == 1:
            text = f"The queue refused a job: {error}. The run has {len(self._live)} of {self._count}, and tries again."
            self.incidents.add("refused", text)

    def _cancel(self, job_ids: list[str]) -> None:
        """Cancel these jobs, and those that could not be cancelled before."""
        self._uncancelled.update(job_ids)
        if not self._uncancelled:
            return
        try:
            self._queue.cancel(sorted(self._uncancelled))
        except CommandError as error:
            if job_ids:
                text = f"Cancelling failed: {error}. See that these jobs end: {' '.join(sorted(self._uncancelled))}."
                self.incidents.add("uncancelled", text)
        else:
            self._uncancelled.clear()
