"""Analyses of the frames that a run has kept, along any variable, including one that the run did not know."""

import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from openmm_rare._arrays import Array, in_three_dimensions
from openmm_rare._cv.first_selections import FirstSelector
from openmm_rare._cv.groups import TopologyContext
from openmm_rare._cv.selections import Selector
from openmm_rare._cv.variables import Variables
from openmm_rare._errors import InputError
from openmm_rare._methods.presentations import presentation_of
from openmm_rare._results.paths import read_topology_metadata
from openmm_rare._sampling.observations import INTERIOR_FRAMES, Role
from openmm_rare._sampling.records import INSIDE, in_production
from openmm_rare._statistics.errors import Mean
from openmm_rare._statistics.reweighting import Reweighted, populations
from openmm_rare._storage.manifest import TOPOLOGY, read_manifest
from openmm_rare._storage.topology_file import read_topology
from openmm_rare._storage.trajectories import as_trajectory
from openmm_rare._systems.first_references import read_first_reference
from openmm_rare._systems.references import read_reference

if TYPE_CHECKING:
    from openmm_rare._results.run import Run

Variable = str | Callable[[Any], Any]
_MOST_BINS = 100_000
_COMPARED_BINS = 20


def free_energy(
    run: "Run", variables: Sequence[Variable], bins: int | Sequence[Any], reverse: "Run | None"
) -> dict[str, Any]:
    """Return -ln(density) in kT from the reweighted path ensemble, with its minimum at 0. See `Run.free_energy`."""
    runs = [run] if reverse is None else [run, reverse]
    for one in runs:
        if presentation_of(one.result).profile != "free_energy":
            raise InputError(
                'the free energy needs the paths inside the reactant, which only method = "retis" has.',
                file=str(one.directory),
            )
    if reverse is not None:
        _refuse_unless_opposite(run, reverse)
    frames = [_kept_frames(one, Role.INTERIOR) for one in runs]
    values = [np.column_stack([_evaluate(run, variable, rows) for variable in variables]) for rows in frames]
    edges = _edges(np.concatenate(values), bins)
    shape = tuple(len(axis) - 1 for axis in edges)
    forward, *backward = (_sums(*parts, edges) for parts in zip(runs, frames, values, strict=True))
    shares, errors = (column[:-1].reshape(shape) for column in populations(forward, backward[0] if backward else None))
    volumes = math.prod(np.ix_(*map(np.diff, edges)))
    with np.errstate(divide="ignore", invalid="ignore"):
        found = np.where(shares > 0, -np.log(shares / volumes), np.nan)
        return {"edges": edges, "value": found - np.nanmin(found), "stderr": errors / shares, "probability": shares}


def path_density(run: "Run", variables: Sequence[Variable], bins: int | Sequence[Any]) -> dict[str, Any]:
    """Return the share of the transition time in each bin, with errors over the replicas. See `Run.path_density`."""
    if presentation_of(run.result).profile != "path_density":
        raise InputError('the path density needs a run of method = "tps".', file=str(run.directory))
    rows, replicas = _kept_frames(run, Role.INTERIOR), run.result["replicas"]
    values = np.column_stack([_evaluate(run, variable, rows) for variable in variables])
    edges = _edges(values, bins)
    shape = tuple(len(axis) - 1 for axis in edges)
    time = np.zeros((replicas, math.prod(shape) + 1))
    np.add.at(time, (rows["replica"], _bin_numbers(values, edges)), rows["frames"] - 2)
    shares = time.sum(axis=0) / time.sum()
    errors = np.linalg.norm(time - shares * time.sum(axis=1, keepdims=True), axis=0) / time.sum()
    errors *= math.sqrt(replicas / (replicas - 1))
    return {"edges": edges, "value": shares[:-1].reshape(shape), "stderr": errors[:-1].reshape(shape)}


def compare_paths(run: "Run", variable: Variable) -> list[dict[str, Any]]:
    """Compare a variable on reactive and unreactive paths at each interface. See `Run.compare_paths`."""
    result, rows = run.result, _kept_frames(run, Role.CROSSING)
    values, found = _evaluate(run, variable, rows), []
    hidden = int(rows["interface"].max()) + 1 - len(result["interfaces"])
    for number, interface in enumerate(result["interfaces"], start=hidden):
        there = rows["interface"] == number
        edges = np.histogram_bin_edges(values[there], _COMPARED_BINS)
        entry: dict[str, Any] = {"interface": interface, "edges": edges}
        means = []
        for name, chosen in (
            ("reactive", there & (rows["reactive"] == 1)),
            ("unreactive", there & (rows["reactive"] == 0)),
        ):
            replicas, weights = rows["replica"][chosen], rows["weight"][chosen]
            sums = [np.bincount(replicas, weights * one, result["replicas"])[:, None] for one in (values[chosen], 1)]
            means.append(Mean.ratio(*sums) if np.count_nonzero(sums[1]) > 1 else None)
            entry[name] = means[-1] and means[-1].estimate()
            entry[f"{name}_histogram"] = np.histogram(values[chosen], edges, weights=weights / weights.sum())[0]
        found.append(entry | {"difference": (means[0] - means[1]).estimate() if means[0] and means[1] else None})
    return found


def _production(run: "Run", table: str) -> Array:
    return in_production(run.records(table), run.result["first_kept_cycle"])


def _kept_frames(run: "Run", role: Role) -> Array:
    """Return the records of the frames that production has kept in this role. Raise InputError if there are none."""
    estimated = run.result.get(presentation_of(run.result).main_estimate)
    if estimated and "frames" in read_manifest(run.directory).records:
        rows = _production(run, "frames")
        rows = rows[rows["role"] == role]
        if len(rows):
            return rows
    raise InputError(
        "this run has kept no frames for that. It needs output.frames above 0, an estimate, and another method: "
        '"retis", or to compare paths also "tis" with paths that run on to a state.',
        file=str(run.directory),
    )


def _refuse_unless_opposite(run: "Run", reverse: "Run") -> None:
    """Raise InputError unless the two runs have one system, and go between two states in opposite directions."""
    ours, theirs = (read_manifest(one.directory).identity for one in (run, reverse))
    shared = [key for key in ours.keys() | theirs.keys() if key.startswith(("system.", "dynamics.", "states."))]
    shared += [key for key in ours.keys() & theirs.keys() if key.startswith("variables.")]
    if different := sorted(key for key in shared if ours.get(key) != theirs.get(key)):
        raise InputError(
            f"this differs from the run in {run.directory}. Both must have one system.",
            different[0],
            str(reverse.directory),
        )
    if len(states := run.result["states"]) != 2 or reverse.result["states"] != states[::-1]:
        raise InputError(
            "there must be two states, and this run must start from the other one.",
            "sampling.reactant",
            str(reverse.directory),
        )


def _evaluate(run: "Run", variable: Variable, rows: Array) -> Array:
    """Return a variable's value at each of the kept frames in `rows`."""
    manifest, positions = read_manifest(run.directory), rows["positions"].astype(float)
    box = None if manifest.box is None else np.array(manifest.box)
    if isinstance(variable, str):
        written = manifest.settings.get("variables", {})
        texts = {name: None if isinstance(text, dict) else str(text) for name, text in written.items()}
        known = Variables(texts, positions.shape[1], positions.shape[2], box, _topology_context(run), eager=False)
        (values,) = known.kernel([known.number(variable)]).many(positions, rows["velocities"].astype(float))
    else:
        values = np.asarray(
            variable(as_trajectory(in_three_dimensions(positions), box, run.directory / TOPOLOGY)), float
        )
    if values.size != len(rows) or not np.isfinite(values).all():
        raise InputError(f"{variable!r} must give one finite number for each frame.")
    return values.ravel()


def _topology_context(run: "Run") -> TopologyContext:
    """Return what expressions need to know of the run's topology.

    A reference structure that the run did not use is looked for in the working directory.
    """
    metadata = read_topology_metadata(run.directory, read_manifest(run.directory))
    select: Selector | FirstSelector
    if metadata.labels is None or metadata.given_positions is None:
        select = FirstSelector(read_topology(run.directory / TOPOLOGY))
    else:
        select = Selector(metadata.labels, metadata.given_positions, metadata.given_box)

    def warn(doubt: str) -> None:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)

    def selected(text: str) -> list[int]:
        atoms = select(text)
        for doubt in select.warnings[text] if isinstance(select, Selector) else ():
            warn(doubt)
        return atoms

    def reference(group: str, name: str) -> Array:
        if (known := metadata.reference(group, name)) is not None:
            return known
        if isinstance(select, FirstSelector):
            return read_first_reference(Path(name), group, metadata.atoms, select)
        return read_reference(Path(name), select(group), select.labels, metadata.atoms.molecules, select.box, warn)

    return TopologyContext(metadata.atoms, selected, reference, None, metadata.labels, metadata.start)


def _edges(values: Array, bins: int | Sequence[Any]) -> list[Array]:
    """Return the bin edges along each column of `values`."""
    if isinstance(bins, int):
        each: Sequence[Any] = [bins] * values.shape[1]
    else:
        each = [bins] if values.shape[1] == 1 and len(bins) > 1 else bins
    sizes = [one if isinstance(one, int) else len(one) - 1 for one in each]
    if len(each) != values.shape[1] or min(sizes) < 1 or math.prod(sizes) > _MOST_BINS:
        raise InputError(
            f"give a count or a list of edges for each variable, with at most {_MOST_BINS} bins in all.", "bins"
        )
    try:
        return [np.histogram_bin_edges(column, one).astype(float) for column, one in zip(values.T, each, strict=True)]
    except ValueError as error:
        raise InputError("the edges must rise.", "bins") from error


def _bin_numbers(values: Array, edges: list[Array]) -> Array:
    """Return the flat bin number of each row of `values`. One more bin takes those outside the edges."""
    shape = tuple(len(axis) - 1 for axis in edges)
    indices = [np.searchsorted(axis[1:-1], column, side="right") for axis, column in zip(edges, values.T, strict=True)]
    inside = np.all([(axis[0] <= one) & (one <= axis[-1]) for axis, one in zip(edges, values.T, strict=True)], axis=0)
    return np.where(inside, np.ravel_multi_index(indices, shape), math.prod(shape))


def _sums(run: "Run", rows: Array, values: Array, edges: list[Array]) -> Reweighted:
    """Return the sums, by replica, that the reweighted path ensemble needs."""
    samples, flux, replicas = _production(run, "samples"), _production(run, "flux"), run.result["replicas"]
    ensembles, shape = int(samples["ensemble"].max()) + 1, tuple(len(axis) - 1 for axis in edges)
    tried, passed = np.zeros((2, replicas, ensembles))
    for sums, column in ((tried, "tried"), (passed, "passed")):
        np.add.at(sums, (samples["replica"], samples["ensemble"]), samples[column])
    exits, time = (np.bincount(flux["replica"], flux[column], replicas) for column in ("crossings", "frames"))

    bins = _bin_numbers(values, edges)
    classes = np.where(rows["ensemble"] == INSIDE, ensembles + 1, rows["crossed"] - 1 + rows["reactive"])
    paths, frames = np.zeros((replicas, ensembles + 2)), np.zeros((replicas, ensembles + 2, math.prod(shape) + 1))
    np.add.at(paths, (rows["replica"], classes), rows["weight"] / INTERIOR_FRAMES)
    np.add.at(frames, (rows["replica"], classes, bins), rows["weight"] / INTERIOR_FRAMES * (rows["frames"] - 2))
    return Reweighted(tried=tried, passed=passed, exits=exits, time=time, paths=paths, frames=frames)
