"""The charts that come from a run's manifest, records and kept paths."""

from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from openmm_rare._methods.presentations import presentation_of
from openmm_rare._paths.context import Outcome
from openmm_rare._presentation.charts import Chart, Series
from openmm_rare._sampling.records import INSIDE, in_production, is_shot
from openmm_rare._storage.manifest import Manifest
from openmm_rare._storage.records import read_records
from openmm_rare._storage.trajectories import list_paths

_SAMPLE_PATHS = 12
_MOST_POINTS = 400  # of a path
_MOST_MOVES = 2_000_000  # the latest ones stand for all
_REASONS = {
    Outcome.ACCEPTED: "accepted",
    Outcome.TOO_LONG: "over the drawn length",
    Outcome.CAPPED: "hit the length cap",
    Outcome.WRONG_START: "starts elsewhere",
    Outcome.NO_CROSSING: "no crossing",
    Outcome.BAD_KICK: "impossible kick",
    Outcome.NOT_FINITE: "NaN",
    Outcome.NOT_IN_ENSEMBLE: "not in the ensemble",
    Outcome.WEIGHT: "lost on its weight",
    Outcome.JUMPED: "jumps the fence",
}


def running_estimate(manifest: Manifest, result: Mapping[str, Any]) -> Iterator[Chart]:
    """Yield the chart of the main estimate against the MD steps, if it has several points."""
    if len(manifest.history) > 1:
        key = presentation_of(result).main_estimate
        name = key.replace("_", " ")
        label = f"{name} ({(result.get(key) or {}).get('unit', '')})"
        steps, values, errors = zip(*manifest.history, strict=True)
        series = [Series(name, steps, values, errors)]
        advice = "With one standard error. It should wander within its band, and not drift."
        yield Chart("running-estimate", "Running estimate", "MD steps", label, series, advice, "y")


def outcomes(directory: Path, manifest: Manifest, move_table: str | None) -> Iterator[Chart]:
    """Yield the outcomes of the shots in each ensemble, if the method has a table of them."""
    counts: Counter[tuple[int, int]] = Counter()
    read = 0
    for stored in reversed(manifest.records.get(move_table or "", [])):
        if read >= _MOST_MOVES:
            break
        for rows in read_records(stored.verified(directory)):
            read += len(rows)
            shots = in_production(rows[is_shot(rows)])
            ensembles = shots["ensemble"].astype(int) if "ensemble" in (shots.dtype.names or ()) else 0
            codes, numbers = np.unique(ensembles * len(Outcome) + shots["outcome"], return_counts=True)
            counts.update({divmod(int(code), len(Outcome)): int(n) for code, n in zip(codes, numbers, strict=True)})
    if not counts:
        return
    ensembles_seen = sorted({ensemble for ensemble, _ in counts})
    table = np.array([[counts[ensemble, outcome] for ensemble in ensembles_seen] for outcome in Outcome])
    names_seen = ["in A" if ensemble == INSIDE else str(ensemble) for ensemble in ensembles_seen]
    series = [
        Series(_REASONS[outcome], names_seen, row / table.sum(axis=0), style="bars")
        for outcome, row in zip(Outcome, table, strict=True)
        if row.any()
    ]
    advice = "Acceptance should not be far below a fifth. The length cap and NaN bias the result, and the rest do not."
    yield Chart("acceptance", "Acceptance, and why shots fail", "ensemble", "share of the shots", series, advice)


def sample_paths(directory: Path, manifest: Manifest, order: str, time: str) -> Iterator[Chart]:
    """Yield the chart of the order parameter along a few kept paths. `order` and `time` label its axes."""
    files = manifest.paths[:: max(1, len(manifest.paths) // _SAMPLE_PATHS)]
    paths = [path for stored in files for path in list_paths(stored.verified(directory))]
    series = []
    for number, path in enumerate(paths[:: max(1, len(paths) // _SAMPLE_PATHS)][:_SAMPLE_PATHS]):
        times, values = path.readings()
        picks = np.unique(np.linspace(0, len(times) - 1, _MOST_POINTS).astype(int))
        series.append(Series(f"path {number}", times[picks].astype(float), values[picks]))
    if any(np.ptp(one.y) for one in series):
        advice = "Transitions from the reactant to a product. A plateau is an intermediate."
        yield Chart("sample-paths", "Sample paths", time, order, series, advice, legend=False)
