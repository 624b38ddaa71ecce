"""The Python interface to a run file."""

import os
import signal
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from openmm import app

from openmm_rare._run.job import Job, build_job
from openmm_rare._run.launch import run_job
from openmm_rare._run.loop import Progress
from openmm_rare._run.results import Result, Run
from openmm_rare._run.runfile import RunFile


class Study:
    """A system, its states and a method, checked and ready to run. Bad input raises `InputError`.

    >>> study = Study.from_file("dimer-high-tis", {"stop.relative_error": 0.2})
    >>> print(study.run("runs/dimer").result.rate)
    """

    def __init__(self, job: Job) -> None:
        """Use `from_file`, `from_settings` or `from_simulation`."""
        self._job = job

    @classmethod
    def from_file(cls, file: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> "Study":
        """From a run file or the name of a shipped protocol. `overrides` has dotted keys, as `--set` does."""
        return cls._build(RunFile.read(os.fspath(file)), overrides or {}, None)

    @classmethod
    def from_settings(cls, **tables: Any) -> "Study":
        """From the tables of a run file as dictionaries: `system=`, `dynamics=`, `states=` and so on, and `seed=`."""
        return cls._build(RunFile(), tables, None)

    @classmethod
    def from_simulation(cls, simulation: app.Simulation, **tables: Any) -> "Study":
        """From a Simulation's system, positions, box and integrator, and the other tables of a run file.

        The Simulation is not changed, and its platform is not used.
        """
        return cls._build(RunFile(), tables, simulation)

    @classmethod
    def _build(cls, file: RunFile, overrides: Mapping[str, Any], simulation: app.Simulation | None) -> "Study":
        for key, value in overrides.items():
            file.override(key, value)
        with file.blamed():
            return cls(build_job(file, simulation))

    def run(
        self,
        out: str | os.PathLike[str],
        *,
        platform: str = "auto",
        workers: int | None = None,
        copies: int | None = None,
        progress: Callable[[Result], None] | None = None,
    ) -> Run:
        """Run until a stop rule holds, resuming or extending whatever is in `out`.

        `progress` is called with the result so far, at least about twice a minute. Ctrl-C and SIGTERM take effect
        after a commit. Each reason to doubt the rate is issued as a `RuntimeWarning`.
        """

        def watch(update: Progress) -> None:
            if progress is not None:
                progress(Result(update.result))

        with self._job.file.blamed():
            caught = run_job(self._job, Path(out), platform, workers, copies, watch)
        if caught is not None:
            signal.raise_signal(caught)
        run = Run(out)
        for objection in run.result.get("objections", []):
            warnings.warn(objection, RuntimeWarning, stacklevel=2)
        return run
