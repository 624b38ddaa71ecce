"""How the result of the TPS rate is shown."""

import math
from collections.abc import Iterator

import numpy as np

from openmm_rare._presentation.base import Entries, Labels, Presentation, curve_series
from openmm_rare._presentation.charts import Chart, Series


def _charts(result: Entries, labels: Labels) -> Iterator[Chart]:
    if curve := result.get("correlation_function"):
        last = Series("last in the product", curve["time"], curve["last_state_value"], curve["last_state_stderr"])
        series = [curve_series("in the product", curve, "time"), last]
        advice = "Over the second half it should be a straight line, whose slope enters the rate."
        yield Chart("correlation", "Correlation function", labels.time, "share of the long paths", series, advice)
    series = []
    for window_set in result.get("by_window_time", []):
        chances = [one["value"] if one else math.nan for one in window_set["window_probabilities"]]
        series.append(Series(f"at time {window_set['time']:.3g}", np.arange(len(chances)) + 1, np.cumprod(chances)))
    if series:
        advice = "The chance that a path from the reactant ends beyond each window. The last value is C."
        yield Chart("crossing-probability", "Umbrella windows", "window", "probability", series, advice, "y")


TPS_RATE_PRESENTATION = Presentation(charts=_charts, move_table="windows")
