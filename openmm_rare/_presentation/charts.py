"""A chart as data, and as SVG and CSV."""

import csv
import io
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

Values = Any  # a list or an array of numbers


@dataclass(frozen=True)
class Series:
    """One line, set of points or set of bars in a chart."""

    label: str
    x: Values  # or names
    y: Values
    error: Values | None = None
    style: Literal["line", "points", "steps", "bars"] = "line"


@dataclass(frozen=True)
class Background:
    """A function of x and y, drawn in shades behind the series. It is NaN where it is not known."""

    label: str
    x: Values  # the centres of the cells
    y: Values
    values: Values


@dataclass(frozen=True)
class Chart:
    """One figure of the report."""

    name: str  # of its files
    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    advice: str  # what to look for
    log: str = ""  # which of the axes x and y are logarithmic
    legend: bool = True
    background: Background | None = None

    def csv(self) -> str:
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        writer.writerow(["series", _as_text(self.x_label), _as_text(self.y_label), "stderr"])
        for one in self.series:
            errors = [""] * len(one.y) if one.error is None else one.error
            writer.writerows(map(_as_text, (one.label, *row)) for row in zip(one.x, one.y, errors, strict=True))
        return text.getvalue()

    def svg(self) -> str:
        import matplotlib  # slow to import
        from matplotlib.figure import Figure

        style: Any = {"text.parse_math": False, "svg.fonttype": "none", "svg.hashsalt": self.name, "font.size": 9}
        with matplotlib.rc_context(matplotlib.rcParamsDefault | style | {"backend": "svg"}):
            figure = Figure(figsize=(5.4, 3.4))
            axes = figure.add_axes((0.17, 0.14, 0.8, 0.82))
            if (shown := self.background) is not None:
                shades = matplotlib.colors.ListedColormap(matplotlib.colormaps["gray"](np.linspace(0.3, 0.93, 16)))
                mesh = axes.pcolormesh(shown.x, shown.y, shown.values.T, cmap=shades, rasterized=True)
                axes.set_position((0.13, 0.14, 0.72, 0.82))
                figure.colorbar(mesh, figure.add_axes((0.87, 0.14, 0.025, 0.82)), label=shown.label)
            marks = self._draw(axes, matplotlib.colormaps["viridis"])
            axes.set(xlabel=_short(self.x_label), ylabel=_short(self.y_label))
            axes.spines[["top", "right"]].set_visible(False)
            for name in self.log:
                _logarithmic(axes, name)
            if self.legend and len(marks) > 1:
                labels = [_short(one.label) for one in self.series]
                location: Any = "lower left" if self.series[0].style == "bars" else "best"
                axes.legend(marks, labels, loc=location, fontsize=7.5, framealpha=0.85, ncols=1 + len(marks) // 7)
            figure.savefig(text := io.StringIO(), format="svg", dpi=200, metadata={"Date": None, "Creator": None})
        return text.getvalue()

    def _draw(self, axes: Any, colours: Any) -> list[Any]:
        """Draw the series, and return their handles for the legend."""
        marks, stacked = [], 0.0
        for number, one in enumerate(self.series):
            ramp = len(self.series) > 4 and one.style != "bars"
            colour = colours(0.9 * number / len(self.series)) if ramp else f"C{number}"
            y, error = np.array(one.y, float), None if one.error is None else np.array(one.error, float)
            named = isinstance(one.x[0], str)
            x = np.arange(len(y)) if named else np.array(one.x, float)
            if named:
                room = max(4, 56 // len(x))
                names = [textwrap.fill(_short(name, 2 * room), room) for name in one.x]
                axes.set_xticks(x, names, fontsize=6 if len(x) > 8 else 8)
                axes.set_xlim(-0.6, len(x) - 0.4)
            if "y" in self.log:
                y = np.where(y > 0, y, np.nan)
                error = error if error is None else np.minimum(error, 0.95 * y)
            if one.style == "bars":
                marks.append(axes.bar(x, y, bottom=stacked, color=colour))
                stacked = stacked + y
            elif one.style == "points":
                marks.append(axes.errorbar(x, y, error, fmt="o", markersize=3.5, capsize=2, color=colour))
            else:
                marks += axes.plot(x, y, color=colour, drawstyle="steps-mid" if one.style == "steps" else "default")
                if error is not None:
                    axes.fill_between(x, y - error, y + error, color=colour, alpha=0.25, linewidth=0)
        return marks


def _logarithmic(axes: Any, name: str) -> None:
    """Make the axis "x" or "y" logarithmic, with plain numbers on the ticks, since no text is read as mathematics."""
    from matplotlib import ticker

    axes.set(**{f"{name}scale": "log"})
    axis, (low, high) = getattr(axes, f"{name}axis"), getattr(axes, f"get_{name}lim")()
    if high < 30 * low:
        axis.set_major_locator(ticker.MaxNLocator(5) if high < 4 * low else ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:.3g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def _short(text: str, most: int = 56) -> str:
    text = "".join(character if character.isprintable() else " " for character in text)
    return text if len(text) <= most else f"{text[: most - 1]}…"


def _as_text(cell: Any) -> Any:
    """Escape a CSV cell that a spreadsheet would take for a formula, such as the name -d."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
