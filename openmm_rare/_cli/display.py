"""What the commands print."""

import sys
import textwrap
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import TYPE_CHECKING

from rich import progress as bars
from rich.console import Console

from openmm_rare._run.results import Result, Run

if TYPE_CHECKING:
    from openmm_rare._run.job import Job
    from openmm_rare._run.loop import Progress, Watcher

_LOG_SECONDS = 10
_ENDINGS = {
    None: "still running, or killed; the same command resumes it",
    "relative_error": "the requested error is reached",
    "wall_time": "the wall time is up; the same command goes on",
    "md_steps": "the step limit is reached",
    "signal": "stopped by a signal; the same command resumes it",
    "stalled": "no path gets any further",
}


@contextmanager
def watcher() -> Iterator["Watcher"]:
    """A progress bar on a terminal, and plain lines anywhere else. Both go to standard error."""
    if not sys.stderr.isatty():
        yield _Log()
        return
    text = bars.TextColumn("{task.description}", markup=False)
    columns = (bars.BarColumn(20), bars.TaskProgressColumn(), bars.TimeElapsedColumn(), text)
    with bars.Progress(*columns, console=Console(stderr=True), refresh_per_second=2, transient=True) as bar:
        task = bar.add_task("starting", total=1.0)
        yield lambda update: bar.update(task, completed=update.fraction, description=_headline(update))


class _Log:
    def __init__(self) -> None:
        self._last = -float("inf")

    def __call__(self, update: "Progress") -> None:
        if time.monotonic() - self._last >= _LOG_SECONDS and update.result["stop_reason"] is None:
            self._last = time.monotonic()
            elapsed, steps = duration(update.result["wall_seconds"]), update.result["md_steps"]
            print(
                f"{elapsed} {update.fraction:4.0%} {steps:8.2g} steps  {_headline(update)}", file=sys.stderr, flush=True
            )


def _headline(update: "Progress") -> str:
    rate = Result(update.result).rate
    return update.stage if rate is None else f"rate {rate.value:.3g} {rate.unit} +- {rate.relative_error:.1%}"


def duration(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


def summary(run: Run) -> str:
    result = run.result
    rows = _without_rate(result) or [("rate", str(result.rate or "none yet"))]
    if "rate_upper_bound" in result:
        rows.append(("rate is below", f"{result['rate_upper_bound']:.3g}"))
    if len(by_product := Result(result.get("rate_by_product", {}))) > 1:
        rows += [(f"  to {name}", str(by_product.estimate(name) or "none seen")) for name in by_product]
    rows += [
        (key.replace("_", " "), str(result.estimate(key)))
        for key in ("flux", "crossing_probability", "reverse_rate", "equilibrium_constant", "activation_energy")
        if result.get(key)
    ]
    if result.get("kappa"):
        rows.append(("TST rate", f"{result.estimate('tst_rate')}, on the surface at {result['surface']:.4g}"))
        rows.append(("kappa", f"{result.estimate('kappa')}, level from time {result['plateau_time']:.3g}"))
    if "forecast_relative_error" in result and (probability := result.estimate("crossing_probability")):
        errors = f"{probability.relative_error:.2%} measured, {result['forecast_relative_error']:.2%} by the theory"
        rows.append(("  its error", errors))
        kin = f"{result['ancestors']} behind {result['transitions']} transitions"
        rows.append(("ancestors", f"{kin}; by weight, {result['effective_ancestors']:.0f}"))
    rows.append(
        ("status", f"{'converged' if result.converged else 'not converged'}: {_ENDINGS[result['stop_reason']]}")
    )
    if "platform" in result:
        engine = f"{result['platform']}, {result['workers']} worker(s) x {result['copies']} copies"
        times = f"{duration(result['wall_seconds'])} wall, {duration(result['cpu_seconds'])} CPU"
        rows += [("method", f"{result['method']} on {engine}"), ("cost", f"{result['md_steps']:.3g} MD steps, {times}")]
    if result.get("why_not_compiled"):
        rows.append(("not compiled", result["why_not_compiled"]))
    rows.append(("directory", str(run.directory)))
    return "\n".join([_table(rows), *_warnings(result.warnings)])


def _without_rate(result: Result) -> list[tuple[str, str]]:
    """The rows of a method that gives something else."""
    if "committors" in result:
        found, histogram = (
            [Result({"one": one}).estimate("one") for one in result["committors"]],
            result.get("committor_histogram"),
        )
        if len(found) < 2 or not histogram:
            return [("committor", str(found[0] if found else "none yet"))]
        rows = [("committors", f"{len(found)}, of which {len(result['transition_states'])} are near one half")]
        rows.append(("histogram", " ".join(map(str, histogram["counts"])) + " (in tenths, from 0 to 1)"))
        if histogram["spread"] is not None:
            rows.append(
                ("mean, spread", f"{histogram['mean']:.2f}, {histogram['spread']:.2f} (without the shots' own noise)")
            )
        return rows
    if "transition_time" not in result:
        return []
    rows = [("transition time", str(result.estimate("transition_time") or "none yet"))]
    for word, key in (("by", "channel_fractions"), ("to", "product_fractions")):
        if len(fractions := Result(result.get(key, {}))) > 1:
            rows += [(f"  {word} {name}", str(fractions.estimate(name))) for name in fractions]
    if every := result.get("shots_per_independent_path"):
        rows.append(
            ("shots", f"{result['shots']}, {result['acceptance']:.0%} accepted, {every:.0f} for an independent path")
        )
    return rows


def description(job: "Job") -> str:
    physics, start = job.physics, job.start
    reactant, products = physics.gauge.states[0], physics.gauge.states[1 : 1 + physics.gauge.products]
    energy_unit = "" if job.time_unit == "tau" else " kJ/mol"
    rows = [
        (
            "system",
            f"{physics.atoms} particle(s) in {physics.dimensions}D, {physics.system.getNumConstraints()} constraint(s)",
        ),
        ("dynamics", f"{physics.dynamics.kind}, a frame every {physics.dynamics.frame_time:g} {job.time_unit}"),
        (
            "method",
            f"{job.sampling.section.method}, from {reactant} to {' or '.join(products) or 'wherever paths stay'}",
        ),
        ("potential energy", f"{start.potential_energy:.6g}{energy_unit}"),
        *((f"variable {name}", f"{value:.6g}") for name, value in start.variables.items()),
        ("state", start.state or f"none: the run will first try to relax the structure into {reactant}"),
    ]
    valid = "The run file is valid. These values are for the starting structure at rest."
    return "\n".join([_table(rows), valid, *_warnings(job.warnings)])


def _warnings(texts: list[str]) -> list[str]:
    return [textwrap.fill(f"warning: {text}", 100, subsequent_indent="  ") for text in texts]


def _table(rows: list[tuple[str, str]]) -> str:
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"{name:{width}}  {value}" for name, value in rows)
