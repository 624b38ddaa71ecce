"""The charts of what the search for routes has found."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._presentation.charts import Background, Chart, Series
from openmm_rare._sampling.search.landscape import Landscape
from openmm_rare._sampling.search.method import SearchState
from openmm_rare._sampling.search.variables import axis_values
from openmm_rare._statistics.resampling import systematic_draws
from openmm_rare._storage.checkpoint import read_checkpoint
from openmm_rare._storage.manifest import Manifest
from openmm_rare._storage.records import read_records

_MOST_ROUTES = 4
_POINTS = 60
_ENERGY = "free energy (kT)"


def route_charts(directory: Path, manifest: Manifest, result: Mapping[str, Any]) -> Iterator[Chart]:
    """Yield the routes over the two variables that tell most, and how well each variable predicts the committor."""
    if manifest.search is None or not result.get("routes"):
        return
    search: SearchState = read_checkpoint(manifest.search.verified(directory), SearchState)
    landscape = search.landscape or Landscape()
    names = [axis.name for axis in landscape.axes]
    if len(names) == 1:
        (centres,), energies = _projected(landscape, [0])
        advice = "A rough figure from the search, for trajectories that were last in the reactant."
        yield Chart("routes", "The way to the product", names[0], _ENERGY, [Series("", centres, energies)], advice)
        return

    shown = _most_telling(landscape)
    series = []
    for number, (route, entry) in enumerate(zip(landscape.routes[:_MOST_ROUTES], result["routes"], strict=False)):
        label = f"route {number}: {entry['share']['value']:.1%} of the rate"
        series.append(Series(label, *_broken_at_wraps(route.line, landscape)[:, shown].T))
    if len(crossings := _sampled_crossings(directory, manifest, search, landscape)):
        series.append(Series("paths at committor 1/2", crossings[:, shown[0]], crossings[:, shown[1]], style="points"))
    (x, y), energies = _projected(landscape, shown)
    advice = (
        "The points are where sampled paths pass the barrier. The routes' mean courses and the free energy are rough "
        "figures from the search, for trajectories that were last in the reactant. Where it is blank, too few of them "
        "go to matter."
    )
    x_label, y_label = (names[number] for number in shown)
    yield Chart("routes", "Routes", x_label, y_label, series, advice, background=Background(_ENERGY, x, y, energies))

    explained = dict(landscape.predictors)
    best = [Series("explained", list(explained), list(explained.values()), style="bars")]
    advice = f"Each variable on its own, on the barrier. {landscape.predictors[0][0]} predicts a shot's outcome best."
    yield Chart("predictors", "What predicts a shot's outcome", "", "share of the committor's variance", best, advice)


def _sampled_crossings(directory: Path, manifest: Manifest, search: SearchState, landscape: Landscape) -> Array:
    """Return the axes' values at committor 1/2 for some transitions, drawn by weight from the run's second half."""
    files = manifest.records.get("routes", [])
    if not files:
        return np.zeros((0, len(landscape.axes)))
    rows = np.concatenate([part for stored in files for part in read_records(stored.verified(directory))])
    rows = rows[rows["cycle"] >= rows["cycle"].max() // 2]
    rows = rows[np.unique(systematic_draws(rows["weight"], _POINTS, 0.5))]
    values = np.column_stack([rows[f"variable_{number}"] for number in range(len(search.candidates))])
    return axis_values(search.candidates, landscape.axes, values.astype(float))


def _most_telling(landscape: Landscape) -> list[int]:
    """Return the best predictor's axis, and the one along which the routes lie furthest apart or else the next best."""
    names = [axis.name for axis in landscape.axes]
    first, *others = (names.index(name) for name, _ in landscape.predictors)
    apart = np.ptp([route.crossing for route in landscape.routes], axis=0) / [axis.width for axis in landscape.axes]
    return [first, max(others, key=apart.__getitem__)]


def _projected(landscape: Landscape, shown: list[int]) -> tuple[list[Array], Array]:
    """Return the centres of the cells along some axes, and the free energy with the others summed out."""
    table = landscape.free_energy
    assert table is not None
    inner = tuple(slice(1, -1) if axis.period else slice(None) for axis in landscape.axes)
    centres = [
        (axis.origin + axis.width * (np.arange(size) + 0.5))[part]
        for axis, size, part in zip(table.axes, table.values.shape, inner, strict=True)
    ]
    density = np.einsum(np.nan_to_num(np.exp(-table.values[inner])), list(range(len(inner))), shown)
    return [centres[number] for number in shown], -np.log(np.where(density > 0, density / density.max(), np.nan))


def _broken_at_wraps(line: Array, landscape: Landscape) -> Array:
    """Put a gap into a line wherever a dihedral passes from one end of its range to the other."""
    wraps = (np.abs(np.diff(line, axis=0)) > np.pi) & [axis.period > 0 for axis in landscape.axes]
    return np.insert(line, np.flatnonzero(wraps.any(axis=1)) + 1, np.nan, axis=0)
