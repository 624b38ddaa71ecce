"""The report: one page that needs no other file, and a folder with each figure and its data."""

import base64
import html
import math
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from openmm_rare._errors import InputError
from openmm_rare._methods.presentations import presentation_of
from openmm_rare._presentation.base import Labels, estimate, estimates
from openmm_rare._presentation.charts import Chart
from openmm_rare._results.report import of_records
from openmm_rare._results.report.of_search import route_charts
from openmm_rare._results.report.words import BUILT_ORDER, summary_rows, verdict
from openmm_rare._storage.files import written_whole
from openmm_rare._storage.manifest import Manifest, consistently, read_manifest, read_result

_MARK = '<meta name="generator" content="openmm-rare">'


def write_report(directories: Sequence[Path], out: Path | None) -> Path:
    """Write the report of one run, or the comparison of several, and return the page's path.

    Only an earlier report is ever overwritten.
    """
    page = out or (directories[0] / "report.html" if len(directories) == 1 else Path("comparison.html"))
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError("give a file name that ends in .html.", "--out")
    folder = page.with_suffix("")
    ours = page.is_file() and _MARK.encode() in page.read_bytes()[:500]
    if not ours and (out is not None or len(directories) > 1) and (page.exists() or folder.exists()):
        raise InputError(
            "this exists, and is no report. Give another --out.", file=str(page if page.exists() else folder)
        )
    values, charts = _of_one(directories[0]) if len(directories) == 1 else _of_several(directories)
    drawn = [(chart, chart.svg()) for chart in charts]
    files = {page: _template().render(**values, figures=_embedded(drawn), mark=_MARK)}
    for chart, svg in drawn:
        files |= {folder / f"{chart.name}.svg": svg, folder / f"{chart.name}.csv": chart.csv()}
    for file, text in files.items():
        with written_whole(file, durable=False) as temporary:
            temporary.write_text(text, encoding="utf-8", errors="replace")
    return page


def embedded_report(directory: Path) -> str:
    """Return a run's report for a notebook, in an iframe so that its style leaves the notebook's alone."""
    values, charts = _of_one(directory)
    page = _template().render(**values, figures=_embedded([(chart, chart.svg()) for chart in charts]), mark=_MARK)
    return f'<iframe sandbox srcdoc="{html.escape(page)}" style="width: 100%; height: 45em; border: 0"></iframe>'


def summary_html(result: Mapping[str, Any]) -> str:
    """Return a result's summary and warnings as an HTML table."""
    rows = [*summary_rows(result), *(("warning", text) for text in result["warnings"])]
    cell = '<{0} style="text-align: left">{1}</{0}>'.format
    lines = (f"<tr>{cell('th', html.escape(name))}{cell('td', html.escape(value))}</tr>" for name, value in rows)
    return f"<table>{''.join(lines)}</table>"


def _of_one(directory: Path) -> tuple[dict[str, Any], list[Chart]]:
    """Return the template's values and the charts for one run."""
    import tomlkit

    def read(manifest: Manifest) -> tuple[dict[str, Any], list[Chart]]:
        result, sampling = read_result(directory), manifest.settings.get("sampling", {})
        numbered = any(isinstance(one, str) and one != "auto" for one in _listed(sampling.get("interfaces", [])))
        order = "interface" if numbered else str(sampling.get("order", "order parameter"))
        order = BUILT_ORDER if result.get("order_built") else order
        reduced = manifest.settings.get("system", {}).keys() & {"model", "potential", "drift"}
        time = f"time ({'tau' if reduced else 'ps'})"
        charts = [
            *of_records.running_estimate(manifest, result),
            *route_charts(directory, manifest, result),
            *presentation_of(result).charts(_with_own_temperature(result, manifest), Labels(order, time)),
            *of_records.outcomes(directory, manifest, presentation_of(result).move_table),
            *of_records.sample_paths(directory, manifest, order, time),
        ]
        headline, *rows = summary_rows(result)
        values = {"title": directory.resolve().name, "headline": headline, "rows": rows, "result": result}
        settings = tomlkit.dumps(_without_none({"seed": manifest.seed} | manifest.settings))
        return values | {"verdict": verdict(result), "settings": settings, "understood": manifest.understood}, charts

    return consistently(directory, read)


def _with_own_temperature(result: Mapping[str, Any], manifest: Manifest) -> Mapping[str, Any]:
    """Return the result with the run's own temperature added to those that the rate was reweighted to."""
    if not ((rows := result.get("by_temperature")) and (kT := manifest.identity.get("dynamics.temperature"))):
        return result
    return {**result, "by_temperature": [*rows, {"beta": 1 / kT, "rate": result["rate"]}]}


def _of_several(directories: Sequence[Path]) -> tuple[dict[str, Any], list[Chart]]:
    """Return the template's values and the charts for a comparison of runs."""
    results, names = [read_result(one) for one in directories], [one.resolve().name for one in directories]
    names = names if len(set(names)) == len(names) else [str(one) for one in directories]
    first = next(filter(None, (estimate(result["rate"]) for result in results)), None)
    problems = [_problem(read_manifest(one)) for one in directories]
    runs = []
    for name, result, problem in zip(names, results, problems, strict=True):
        rate, gap = estimate(result["rate"]), ""
        if rate and first and rate != first and rate.unit == first.unit and (rate.stderr or first.stderr):
            gap = f"{math.log(rate.value / first.value) / math.hypot(rate.relative_error, first.relative_error):+.1f}"
        differs = sorted(key for key in problem.keys() | problems[0].keys() if problem.get(key) != problems[0].get(key))
        cells = (result.get("method", ""), rate or "none", gap, verdict(result)[0], f"{result['md_steps']:.3g}")
        runs.append({"name": name, "cells": cells, "differs": ", ".join(differs), "warnings": result["warnings"]})
    rates = [one["rate"] if first and one["rate"] and one["rate"]["unit"] == first.unit else None for one in results]
    advice = "With one standard error. Runs of one problem should lie within three of each other."
    charts = (
        [Chart("rates", "Rates", "", f"rate ({first.unit})", [estimates("rate", names, rates)], advice, "y")]
        if first
        else []
    )
    return {"title": "Runs side by side", "runs": runs}, charts


def _problem(manifest: Manifest) -> dict[str, Any]:
    """Return the keys of a run's identity that the true rate depends on."""
    keys = ("system.", "dynamics.", "states.", "sampling.reactant", "sampling.products")
    return {key: value for key, value in manifest.identity.items() if key.startswith(keys)}


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _without_none(table: Mapping[str, Any]) -> dict[str, Any]:
    return {key: _without_none(one) if isinstance(one, dict) else one for key, one in table.items() if one is not None}


def _embedded(drawn: Sequence[tuple[Chart, str]]) -> list[tuple[Chart, str]]:
    return [(chart, base64.b64encode(svg.encode(errors="replace")).decode()) for chart, svg in drawn]


@cache
def _template() -> Any:
    import jinja2

    text = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    return jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(text)
