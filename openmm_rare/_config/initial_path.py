"""The key `sampling.initial_path`. Its files are read only when they are needed, so a run can resume without them."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from openmm_rare._arrays import Array, are_equal
from openmm_rare._config.earlier_run import EarlierRun
from openmm_rare._config.trajectories import fitted_trajectories, load_trajectories
from openmm_rare._engines.openmm.preparation import Preparation
from openmm_rare._errors import InputError, RunError
from openmm_rare._sampling.seeds import EarlierPaths, EarlierSearch, Seeds
from openmm_rare._storage.manifest import consistently

if TYPE_CHECKING:
    from openmm_rare._config.job import Job

INITIAL_PATH = "sampling.initial_path"
_UNREADABLE = (InputError, RunError, OSError)
_T = TypeVar("_T")


class InitialPaths(Seeds):
    """The files and run directories that a job names. Except in `examine`, one that cannot be read is passed over."""

    def __init__(self, job: "Job") -> None:
        self._job = job
        self._sources = [job.file.path(INITIAL_PATH, text) for text in job.sampling.section.initial_path or ()]
        self._positions: dict[Path, tuple[Array, ...]] = {}

    def examine(self) -> list[str]:
        """Say what each source offers. Raise InputError if one cannot be read, or is not of this system."""
        try:
            if "" in (self._job.sampling.section.initial_path or ()):
                raise InputError("this is empty. Name a trajectory or a run directory, or leave the key out.")
            return [f"{source}: {self._offer(source)}" for source in self._sources]
        except _UNREADABLE as error:
            raise InputError(str(error), INITIAL_PATH) from error

    def trajectories(self) -> tuple[Array, ...]:
        found: list[Array] = []
        for source in self._sources:
            with suppress(*_UNREADABLE):
                found += self._trajectories_of(source)
        return tuple(found)

    def search(self) -> EarlierSearch | None:
        return self._search

    def paths(self) -> EarlierPaths | None:
        return self._first(EarlierRun.paths)

    def interfaces(self, built: Array | None) -> list[float]:
        return self._first(lambda run: run.interfaces() if are_equal(run.built_order, built) else None) or []

    def preparation(self) -> Preparation | None:
        """Return an earlier run's equilibrated structure, with the box in which its search and its paths were made."""
        return self._first(EarlierRun.preparation)

    @cached_property
    def _search(self) -> EarlierSearch | None:
        return self._first(EarlierRun.search)

    def _first(self, read: Callable[[EarlierRun], _T | None]) -> _T | None:
        """Return what `read` finds in the first of the earlier runs that has any."""
        for source in filter(Path.is_dir, self._sources):
            with suppress(*_UNREADABLE):
                if found := self._read(source, read):
                    return found
        return None

    def _read(self, directory: Path, read: Callable[[EarlierRun], _T]) -> _T:
        return consistently(directory, lambda _: read(EarlierRun(directory, self._job)))

    def _trajectories_of(self, source: Path) -> tuple[Array, ...]:
        if source not in self._positions:
            job = self._job
            target = job.model, [job.selections[text] for text in job.fixed_images], job.source.remarks
            if source.is_dir():
                self._positions[source] = fitted_trajectories(
                    self._read(source, EarlierRun.transitions), source, *target
                )
            else:
                self._positions[source] = load_trajectories(source, *target)
        return self._positions[source]

    def _offer(self, source: Path) -> str:
        if not source.is_dir():
            return f"the positions of {len(self._trajectories_of(source)[0])} frames"
        return self._read(source, self._offer_of_run)

    def _offer_of_run(self, run: EarlierRun) -> str:
        offers = ["its search for routes"] if self._job.searches and run.search() else []
        if (paths := run.paths()) is not None:
            offers.append(f"its paths at {len(paths.interfaces)} interfaces")
        if offers:
            return " and ".join(offers)
        reason = f", since {run.difference} differs" if run.difference else ""
        return f"only the positions of {len(self._trajectories_of(run.directory))} transitions{reason}"
