"""The Python interface to a run file."""

import os
import signal
import tempfile
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from openmm import app

from openmm_rare._config.description import description
from openmm_rare._config.job import Job, build_job
from openmm_rare._config.runfile import RunFile
from openmm_rare._results.forecast import PILOT_OVERRIDES, check_error, plan_text
from openmm_rare._results.run import Result, Run
from openmm_rare._runner.launch import run_job
from openmm_rare._runner.loop import Progress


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
        """Build a study from a run file or a shipped protocol's name. `overrides` has dotted keys, as `--set` does."""
        return cls._build(RunFile.read(os.fspath(file)), overrides or {}, None)

    @classmethod
    def from_settings(cls, **tables: Any) -> "Study":
        """Build a study from a run file's tables as dictionaries: `system=`, `dynamics=`, `states=` and so on.

        `seed=` is taken too.
        """
        return cls._build(RunFile(), tables, None)

    @classmethod
    def from_simulation(cls, simulation: app.Simulation, **tables: Any) -> "Study":
        """Build a study from a Simulation's system, positions, box and integrator, and a run file's other tables.

        The Simulation is not changed, and its platform is not used.
        """
        return cls._build(RunFile(), tables, simulation)

    @classmethod
    def _build(cls, file: RunFile, overrides: Mapping[str, Any], simulation: app.Simulation | None) -> "Study":
        for key, value in overrides.items():
            file.override(key, value)
        with file.errors_located():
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
        after a commit. Every warning about the input or the result is issued as a `RuntimeWarning`.
        """

        def on_progress(update: Progress) -> None:
            if progress is not None:
                progress(Result(update.result))

        _issue(self._job.sampling.notes)
        with self._job.file.errors_located():
            caught = run_job(self._job, Path(out), platform, workers, copies, on_progress)
        if caught is not None:
            signal.raise_signal(caught)
        run = Run(out)
        _issue(run.result.warnings)
        return run

    def check(self) -> str:
        """Return what `openmm-rare check` prints, and issue each of its warnings as a `RuntimeWarning`."""
        _issue(self._job.warnings + self._job.sampling.notes)
        return description(self._job)

    def plan(
        self,
        error: float = 0.05,
        *,
        out: str | os.PathLike[str] | None = None,
        platform: str = "auto",
        workers: int | None = None,
    ) -> str:
        """Make a pilot run, and return what `openmm-rare plan` prints.

        That is the cost of each forward flux method for a relative `error`, and the tables of a run file for the
        cheapest. The pilot is kept only if `out` is given.
        """
        check_error(error, "error")
        with self._job.file.errors_located():
            pilot = Study(self._job.with_overrides(PILOT_OVERRIDES))
        with tempfile.TemporaryDirectory(prefix="openmm-rare-") as scratch:
            return plan_text(pilot.run(out or scratch, platform=platform, workers=workers), error)


def _issue(texts: Iterable[str]) -> None:
    """Issue warnings, on behalf of the caller of a `Study`'s method."""
    for text in texts:
        warnings.warn(text, RuntimeWarning, stacklevel=3)
