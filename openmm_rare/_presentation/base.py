"""What a method declares about showing its result, and the rows and charts that several methods share."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Literal, NamedTuple

from openmm_rare._presentation.charts import Chart, Series
from openmm_rare._statistics.errors import Estimate

Entries = Mapping[str, Any]  # of result.json, or of a part of it
Rows = list[tuple[str, str]]  # of a summary: a name and a value

_LONGEST = 1e13  # seconds that a `timedelta` can hold


class Labels(NamedTuple):
    """The labels of the two axes that most charts have."""

    order: str
    time: str


def estimate(entry: Entries | None) -> Estimate | None:
    """Return an entry of result.json as an `Estimate`, or None if it is null."""
    return Estimate(entry["value"], entry["stderr"], tuple(entry["ci95"]), entry["unit"]) if entry else None


def duration(seconds: float) -> str:
    """Format seconds as H:MM:SS."""
    return str(timedelta(seconds=round(min(seconds, _LONGEST))))


def rate_rows(result: Entries, *further: str) -> Rows:
    """Return the rows of the rate and its factors, and then of the estimates under the `further` keys."""
    rows = [("rate", str(estimate(result["rate"]) or "none yet"))]
    if "rate_upper_bound" in result:
        rows.append(("rate is below", f"{result['rate_upper_bound']:.3g}"))
    if len(by_product := result.get("rate_by_product", {})) > 1:
        rows += [(f"  to {name}", str(estimate(by_product[name]) or "none seen")) for name in by_product]
    keys = ("flux", "crossing_probability", *further)
    return rows + [(key.replace("_", " "), str(estimate(result[key]))) for key in keys if result.get(key)]


@dataclass(frozen=True)
class Presentation:
    """How a method's result is shown, and what else its run directory holds."""

    rows: Callable[[Entries], Rows] = rate_rows  # of the summary, with the main finding first
    charts: Callable[[Entries, Labels], Iterable[Chart]] = lambda *_: ()
    main_estimate: str = "rate"  # the key of the estimate that the running estimate follows
    move_table: str | None = None  # the records that hold the outcomes of its shots
    profile: Literal["free_energy", "path_density"] | None = None  # what its kept frames give
    stores_states: bool = False  # whether its checkpoint holds trees of states


def estimates(label: str, x: Sequence[Any], entries: Sequence[Entries | None]) -> Series:
    """Return a series of points with error bars. An entry that is None leaves a gap."""
    values, errors = ([entry[key] if entry else math.nan for entry in entries] for key in ("value", "stderr"))
    return Series(label, x, values, errors, "points")


def curve_series(label: str, table: Entries, x: str) -> Series:
    """Return a line with an error band, from a table with the columns `x`, "value" and "stderr"."""
    return Series(label, table[x], table["value"], table["stderr"])


def temperature_charts(result: Entries) -> Iterator[Chart]:
    """Yield the Arrhenius plot, and the other quantities that `by_temperature` holds."""
    rows = sorted(result.get("by_temperature") or [], key=lambda row: row["beta"])
    betas = [row["beta"] for row in rows]
    if any(row.get("rate") for row in rows):
        series = [estimates("rate", betas, [row.get("rate") for row in rows])]
        yield Chart("arrhenius", "Arrhenius plot", "1 / kT", "rate", series, "Its slope is the activation energy.", "y")
    for key in ("mean_path_energy", "heat_capacity", "activation_energy"):
        if any(row.get(key) for row in rows):
            name, advice = key.replace("_", " "), "The starting energy limit can cut off the warmest temperatures."
            series = [estimates(name, betas, [row.get(key) for row in rows])]
            yield Chart(key.replace("_", "-"), name.capitalize(), "1 / kT", name, series, advice)
    for word in ("channel", "product"):
        if rows and len(names := rows[0].get(key := f"{word}_fractions") or {}) > 1:
            series = [estimates(name, betas, [row[key].get(name) for row in rows]) for name in names]
            advice = "The lowest barrier wins in the cold."
            yield Chart(f"{word}s", f"Shares of the {word}s", "1 / kT", "share of the paths", series, advice)
