"""The commands of SLURM and PBS: submitting jobs, asking for their states, and cancelling them."""

import os
import re
import subprocess
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple, Protocol

_COMMAND_SECONDS = 60.0


class CommandError(Exception):
    """A command of the queue has failed. The text is the queue's own."""


class Phase(Enum):
    WAITING = auto()  # also held or suspended
    RUNNING = auto()
    ENDING = auto()
    ENDED = auto()


class JobState(NamedTuple):
    """What the queue says of a job."""

    phase: Phase
    remark: str = ""  # in the queue's words: why it may never start, or how it ended if that was not in the usual way


class Queue(Protocol):
    """A batch queue. Each method raises CommandError if its command fails."""

    def submit(self, script: Path, log: Path | None) -> str:
        """Submit a job whose output and errors go to `log`, or else where the script says. Return its id."""

    def states(self, job_ids: list[str]) -> dict[str, JobState]:
        """Return the states of those of the jobs that the queue still knows."""

    def cancel(self, job_ids: list[str]) -> None: ...


class Slurm:
    """A `Queue` by sbatch, squeue and scancel."""

    _USUAL_ENDS = ("COMPLETED", "TIMEOUT", "PREEMPTED")
    _OTHER_ENDS = ("FAILED", "CANCELLED", "OUT_OF_MEMORY", "NODE_FAIL", "BOOT_FAIL", "DEADLINE")
    _LASTING_REASONS = r"Partition(?!Down)|PerJob|MaxWall|BadConstraints|Invalid|[Hh]eld|NeverSatisfied"

    def __init__(self) -> None:
        self._cluster: list[str] = []  # the option that names it, if the jobs go to another

    def submit(self, script: Path, log: Path | None) -> str:
        pattern = str(log).replace("%", "%%")
        options = [f"--output={pattern}", f"--error={pattern}", "--open-mode=append"] if log else []
        answer = _output(["sbatch", *options, str(script)])
        if cluster := re.search(r"\d on cluster (\S+)", answer):
            self._cluster = [f"--clusters={cluster[1]}"]
        return _job_id(answer)

    def states(self, job_ids: list[str]) -> dict[str, JobState]:
        options = ["--noheader", "--all", "--states=all", "--format=%i %T %r", f"--jobs={','.join(job_ids)}"]
        answer = _output(["squeue", *self._cluster, *options], harmless="Invalid job id")
        rows = re.findall(r"^(\d+) (\w+) (.*)$", answer, re.MULTILINE)
        return {job_id: self._state(state, reason) for job_id, state, reason in rows}

    def cancel(self, job_ids: list[str]) -> None:
        _output(["scancel", *self._cluster, *job_ids], harmless="Invalid job id|already complet")

    def _state(self, state: str, reason: str) -> JobState:
        if state in self._USUAL_ENDS or state in self._OTHER_ENDS:
            return JobState(Phase.ENDED, state if state in self._OTHER_ENDS else "")
        if state in ("RUNNING", "COMPLETING"):
            return JobState(Phase.RUNNING if state == "RUNNING" else Phase.ENDING)
        return JobState(Phase.WAITING, reason if re.search(self._LASTING_REASONS, reason) else "")


class Pbs:
    """A `Queue` by qsub, qstat and qdel."""

    _OVER = "Unknown Job|Job has finished|invalid for state"

    def submit(self, script: Path, log: Path | None) -> str:
        return _job_id(_output(["qsub", *(["-j", "oe", "-o", str(log)] if log else []), str(script)]))

    def states(self, job_ids: list[str]) -> dict[str, JobState]:
        answer = _output(["qstat", *job_ids], harmless=self._OVER)
        phases = {"R": Phase.RUNNING, "E": Phase.ENDING, "C": Phase.ENDED, "F": Phase.ENDED}
        rows = re.findall(r"^(\d+)\S* .* ([A-Z]) +\S+ *$", answer, re.MULTILINE)
        return {
            job_id: JobState(phases.get(state, Phase.WAITING), "held" if state == "H" else "") for job_id, state in rows
        }

    def cancel(self, job_ids: list[str]) -> None:
        _output(["qdel", *job_ids], harmless=self._OVER)


def _job_id(answer: str) -> str:
    """Return the job's number from what sbatch or qsub has printed, which a site's own lines may surround."""
    if not (found := re.findall(r"^(?:Submitted batch job )?(\d+)(?:[.;]\S+| on cluster \S+)? *$", answer, re.M)):
        raise CommandError(f"there is no job id in its answer, {answer.strip()!r}")
    return found[-1]


def _output(command: list[str], harmless: str | None = None) -> str:
    """Run a command, and return what it prints. It may fail if all its complaints match `harmless`."""
    # A user's defaults for squeue and scancel could hide our jobs from them.
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            env=environment,
            timeout=_COMMAND_SECONDS,
            start_new_session=True,  # or Ctrl-C could end sbatch before it has given the id of its job
        )
    except subprocess.TimeoutExpired as error:
        raise CommandError(f"{command[0]} gave no answer in {_COMMAND_SECONDS:.0f} s") from error
    except OSError as error:
        raise CommandError(f"cannot run {command[0]}: {error.strerror}") from error
    complaints = done.stderr.strip().splitlines()
    if done.returncode and not (harmless and complaints and all(re.search(harmless, line) for line in complaints)):
        text = " ".join((done.stderr.strip() or done.stdout).split()).rstrip(".")
        raise CommandError(text or f"{command[0]} exited with code {done.returncode}")
    return done.stdout
