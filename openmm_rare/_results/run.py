"""Reading a run directory, finished or live. None of the user's code runs here."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._errors import InputError, suggest
from openmm_rare._presentation.base import estimate
from openmm_rare._statistics.errors import Estimate
from openmm_rare._storage.manifest import Manifest, consistently, read_manifest, read_result

if TYPE_CHECKING:
    import mdtraj
    import openmm

    from openmm_rare._paths import path as _paths
    from openmm_rare._results.analysis import Variable


class Result(Mapping[str, Any]):
    """The contents of result.json, as a read-only mapping. The main entries are also attributes."""

    def __init__(self, entries: Mapping[str, Any]) -> None:
        self._entries = dict(entries)

    def __getitem__(self, key: str) -> Any:
        return self._entries[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        doubt = f", in doubt: {self['objections'][0]}" if self.get("objections") else ""
        return f"<Result: rate {self.rate}, {len(self.warnings)} warning(s){doubt}>"

    def _repr_html_(self) -> str:
        from openmm_rare._results.report.page import summary_html

        return summary_html(self)

    def estimate(self, key: str) -> Estimate | None:
        """Return the estimate under `key`, or None if there is none."""
        return estimate(self.get(key))

    @property
    def rate(self) -> Estimate | None:
        """The rate constant, or None while there is no estimate; `warnings` then says why."""
        return self.estimate("rate")

    @property
    def converged(self) -> bool:
        """Whether the requested relative error is reached, with enough samples and no reason to doubt the rate."""
        return self["converged"]

    @property
    def warnings(self) -> list[str]:
        return list(self["warnings"])


class Run:
    """A run directory. Every call reads it afresh, so it follows a run that is still going."""

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self.directory = Path(directory)
        read_manifest(self.directory)

    def __repr__(self) -> str:
        return f"Run({str(self.directory)!r})"

    @property
    def result(self) -> Result:
        return Result(read_result(self.directory))

    @property
    def settings(self) -> dict[str, Any]:
        """The run file as last run, with `extends` and overrides merged in and with the seed that was used."""
        manifest = read_manifest(self.directory)
        return manifest.settings | {"seed": manifest.seed}

    def records(self, table: str) -> Array:
        """Return one table, such as "moves" or "flux", as a structured array sorted by phase, cycle and replica."""
        from openmm_rare._storage.records import read_records

        def read(manifest: Manifest) -> Array:
            if table not in manifest.records:
                raise InputError(f"this run has no records '{table}'. {suggest(table, manifest.records)}")
            files = (file.verified(self.directory) for file in manifest.records[table])
            rows = np.concatenate([chunk for file in files for chunk in read_records(file)])
            keys = [
                key for key in ("interface", "ensemble", "replica", "cycle", "phase") if key in (rows.dtype.names or ())
            ]
            return rows[np.lexsort([rows[key] for key in keys])]

        return consistently(self.directory, read)

    def paths(self) -> "list[mdtraj.Trajectory]":
        """Return the kept transition paths, each running from the reactant to a product."""
        from openmm_rare._results.paths import KeptPaths

        kept = KeptPaths(self.directory, read_manifest(self.directory))
        return [kept.whole(path) for path in kept.paths]

    def path_weights(self) -> Array:
        """Return the weight of each of `paths()` in the ensemble of transition paths. They sum to 1."""
        from openmm_rare._results.paths import KeptPaths

        return KeptPaths(self.directory, read_manifest(self.directory)).weights

    def path_routes(self) -> Array:
        """Return the route of each of `paths()`, as an index into the result's `routes`, or -1 if none was known."""
        from openmm_rare._results.paths import KeptPaths

        return np.array([path.route for path in KeptPaths(self.directory, read_manifest(self.directory)).paths], int)

    def current_path(self, ensemble: int | str = 0, replica: int = 0) -> "_paths.Path":
        """Return the path that a replica holds in an ensemble now, with its velocities.

        Ensembles are numbered from 0 as in the records, and that of RETIS within the reactant is "0-".
        """
        from openmm_rare._results.state import current_path

        return consistently(self.directory, lambda manifest: current_path(self.directory, manifest, ensemble, replica))

    def export(
        self,
        out: str | os.PathLike[str] | None = None,
        *,
        format: str = "nc",
        route: int | None = None,
        states: Sequence[int] = (),
    ) -> list[Path]:
        """Write the kept paths with their weights, the stored states or the committors, and return the files.

        It does what `openmm-rare export` does. `out` is a folder, by default `export` in the run directory. `format`
        is nc, dcd or xtc. With `route` only that route's paths are written, and with `states` only those, as XML.
        """
        from openmm_rare._results.export import export

        return export(self, None if out is None else Path(out), states, format, route)

    def stored_states(self) -> Array:
        """Return a forward flux run's interface states, as a structured array with their parents and committors."""
        from openmm_rare._results.stored_states import state_table

        return consistently(self.directory, lambda manifest: state_table(self.directory, manifest))

    def stored_state(self, index: int) -> "openmm.State":
        """Return one row of `stored_states()` as an OpenMM State, for `Context.setState`.

        Serialized, it is what `Simulation.loadState` takes.
        """
        from openmm_rare._results.stored_states import openmm_state

        return consistently(self.directory, lambda manifest: openmm_state(self.directory, manifest, index))

    def path_density(self, variable: "Variable", *more: "Variable", bins: int | Sequence[Any] = 40) -> dict[str, Any]:
        """Return the share of a TPS run's transition time in each bin, as arrays `edges`, `value` and `stderr`."""
        from openmm_rare._results.analysis import path_density

        return path_density(self, (variable, *more), bins)

    def free_energy(
        self, variable: "Variable", *more: "Variable", bins: int | Sequence[Any] = 40, reverse: "Run | None" = None
    ) -> dict[str, Any]:
        """Return the free energy along some variables, from the reweighted path ensemble of a RETIS run.

        The result has the arrays `edges`, `value` and `stderr` in kT, and `probability`.

        A variable is an expression, or a function from an `mdtraj.Trajectory` to a number for each frame. `bins` is as
        for `numpy.histogramdd`. Without `reverse`, a run from the product back, it is the free energy given that the
        reactant was visited last.
        """
        from openmm_rare._results.analysis import free_energy

        return free_energy(self, (variable, *more), bins, reverse)

    def compare_paths(self, variable: "Variable") -> list[dict[str, Any]]:
        """Compare a variable where reactive and unreactive paths first cross each interface, in a TIS or RETIS run.

        An entry has the `interface`; the estimates `reactive`, `unreactive` and `difference`; and `edges` with
        `reactive_histogram` and `unreactive_histogram`.
        """
        from openmm_rare._results.analysis import compare_paths

        return compare_paths(self, variable)

    def report(self, out: str | os.PathLike[str] | None = None, *others: "Run") -> Path:
        """Write the page, by default in the run directory, with its figures and their data in a folder beside it.

        With `others`, their rates are set side by side. Returns the page's path.
        """
        from openmm_rare._results.report.page import write_report

        return write_report([run.directory for run in (self, *others)], None if out is None else Path(out))

    def _repr_html_(self) -> str:
        from openmm_rare._results.report.page import embedded_report

        return embedded_report(self.directory)
