"""How the result of forward flux sampling is shown."""

import math
from collections.abc import Iterator

import numpy as np

from openmm_rare._presentation.base import Entries, Labels, Presentation, Rows, estimate, estimates, rate_rows
from openmm_rare._presentation.charts import Chart, Series


def _rows(result: Entries) -> Rows:
    rows = rate_rows(result)
    if "forecast_relative_error" in result and (probability := estimate(result["crossing_probability"])):
        errors = f"{probability.relative_error:.2%} measured, {result['forecast_relative_error']:.2%} by the theory"
        ancestors = f"{result['ancestors']} behind {result['transitions']} transitions"
        rows += [("  its error", errors), ("ancestors", f"{ancestors}; by weight, {result['effective_ancestors']:.0f}")]
    return rows


def _charts(result: Entries, labels: Labels) -> Iterator[Chart]:
    if not (stages := result.get("stages")):
        return
    places, chances = [one["interface"] for one in stages], [one["crossing_probability"] for one in stages]
    reached = np.cumprod([1.0, *(chance["value"] if chance else math.nan for chance in chances[:-1])])
    series = [Series("from the first interface", places, reached), estimates("to the next", places, chances)]
    advice = "A stage whose chance is far below the others' wants another interface."
    yield Chart("crossing-probability", "Crossing probability", labels.order, "probability", series, advice, "y")
    ends = {"successes": "success_steps", "failures": "failure_steps"}
    series = [Series(label, places, [one[key] or math.nan for one in stages]) for label, key in ends.items()]
    yield Chart("path-lengths", "Trial lengths", labels.order, "mean MD steps", series, "From each interface.")
    series = [Series(key, places, [one[key] for one in stages]) for key in ("points", "ancestors", "survivors")]
    advice = "The transitions should descend from many of the states at the first interface."
    yield Chart("ancestry", "States and their ancestors", labels.order, "states", series, advice, "y")
    if "acceptance" in stages[0]:
        keys = {"measured": "acceptance", "forecast": "forecast_acceptance"}
        series = [Series(label, places, [one.get(key) for one in stages]) for label, key in keys.items()]
        yield Chart(
            "acceptance", "Rosenbluth acceptance", labels.order, "share accepted", series, "Of the Metropolis step."
        )
    if (forecast := result.get("forecast_relative_error")) and (found := result.get("crossing_probability")):
        errors = [Series("error", ["forecast", "measured"], [forecast, found["stderr"] / found["value"]], style="bars")]
        advice = "A measured error far above the theory's means that a few states carry most of the transitions."
        yield Chart("forecast", "Forecast and measured error", "", "relative error of the probability", errors, advice)


FFS_PRESENTATION = Presentation(_rows, _charts, stores_states=True)
