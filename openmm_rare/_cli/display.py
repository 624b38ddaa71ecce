"""What the commands print."""

import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich import progress as bars
from rich.console import Console

from openmm_rare._presentation.base import duration
from openmm_rare._presentation.text import aligned, warning_lines
from openmm_rare._results.report.words import choice_text, summary_rows
from openmm_rare._results.run import Result, Run

if TYPE_CHECKING:
    from openmm_rare._runner.loop import OnProgress, Progress

_LOG_SECONDS = 10


@contextmanager
def progress_display(warnings: list[str]) -> Iterator["OnProgress"]:
    """Yield a callback that shows progress on standard error: as a bar on a terminal, or else as plain lines.

    It begins with the platform and the device, and then the `warnings` about the input.
    """
    opening = _Opening(warnings)
    if not sys.stderr.isatty():
        yield _Log(opening)
        return
    text = bars.TextColumn("{task.description}", markup=False)
    columns = (bars.BarColumn(20), bars.TaskProgressColumn(), bars.TimeElapsedColumn(), text)
    with bars.Progress(*columns, console=Console(stderr=True), refresh_per_second=2, transient=True) as bar:
        task, objections = bar.add_task("starting", total=1.0), _NewObjections()

        def show(update: "Progress") -> None:
            for text in opening(update) + objections(update):
                bar.console.print(text, markup=False, highlight=False)
            bar.update(task, completed=update.fraction, description=_headline(update))

        yield show


class _Opening:
    """Gives the platform and the device whenever they change, and the input's warnings and the choice once."""

    def __init__(self, warnings: list[str]) -> None:
        self._warnings, self._place = [f"warning: {text}" for text in warnings], ""
        self._chosen = False

    def __call__(self, update: "Progress") -> list[str]:
        result, lines = update.result, []
        if "device" in result and (place := f"platform {result['platform']}, on {result['device']}") != self._place:
            lines.append(place)
            self._place = place
        if result.get("choice") and not self._chosen:
            lines.append(f"method {choice_text(result['choice'])}")
            self._chosen = True
        lines, self._warnings = lines + self._warnings, []
        return lines


class _NewObjections:
    """Gives each objection of a running job once, however its figures change."""

    def __init__(self) -> None:
        self._seen: set[str] = set()

    def __call__(self, update: "Progress") -> list[str]:
        running = update.result["stop_reason"] is None
        texts = {re.sub(r"[\d.]+", "", text): text for text in update.result.get("objections", []) if running}
        new = [text for kind, text in texts.items() if kind not in self._seen]
        self._seen.update(texts)
        return warning_lines(new)


class _Log:
    """Prints a line of progress at most every `_LOG_SECONDS`."""

    def __init__(self, opening: _Opening) -> None:
        self._last, self._opening, self._objections = -float("inf"), opening, _NewObjections()

    def __call__(self, update: "Progress") -> None:
        for text in self._opening(update):
            print(text, file=sys.stderr, flush=True)
        if time.monotonic() - self._last >= _LOG_SECONDS and update.result["stop_reason"] is None:
            self._last = time.monotonic()
            elapsed, steps = duration(update.result["wall_seconds"]), update.result["md_steps"]
            print(
                f"{elapsed} {update.fraction:4.0%} {steps:8.2g} steps  {_headline(update)}", file=sys.stderr, flush=True
            )
            for text in self._objections(update):
                print(text, file=sys.stderr, flush=True)


def _headline(update: "Progress") -> str:
    rate = Result(update.result).rate
    left = ""
    if ahead := update.result.get("forecast"):
        left = f", about {ahead['md_steps_left']:.2g} steps and {duration(ahead['wall_seconds_left'])} to go"
    if rate is None:
        return f"{update.stage}{left}"
    caution = " (in doubt: see the warning)" if update.result.get("objections") else ""
    return f"rate {rate.value:.3g} {rate.unit} +- {rate.relative_error:.1%}{left}{caution}"


def summary(run: Run) -> str:
    """Return what `run` and `status` print: the summary of the result, and its warnings."""
    rows = [*summary_rows(result := run.result), ("directory", str(run.directory))]
    return "\n".join([aligned(rows), *warning_lines(result.warnings)])
