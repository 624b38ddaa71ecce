"""The charts that the methods of the TIS family share."""

from collections.abc import Iterator

import numpy as np

from openmm_rare._presentation.base import Entries, Labels, curve_series, temperature_charts
from openmm_rare._presentation.charts import Chart, Series


def crossing_chart(result: Entries, x_key: str, x_label: str) -> Iterator[Chart]:
    """Yield the crossing probability, as a function of the column `x_key` of its curve."""
    if curve := result.get("crossing_curve"):
        advice = "It should fall smoothly and end in a plateau. A last fall means that the product is not stable."
        series = [curve_series("crossing probability", curve, x_key)]
        yield Chart("crossing-probability", "Crossing probability", x_label, "probability", series, advice, "y")


def path_length_chart(result: Entries, interface_label: str) -> Iterator[Chart]:
    """Yield the histograms of the path lengths, or their means if the result has no histograms."""
    ensembles, lengths = result.get("ensembles", []), []
    for one in ensembles:
        if (histogram := one.get("path_length_histogram")) and sum(counts := histogram["counts"]):
            frames = (np.arange(len(counts)) + 0.5) * histogram["bin_frames"]
            shares = np.divide(counts, sum(counts) * histogram["bin_frames"])
            lengths.append(Series(f"{one['interface']:.3g}", frames, shares, style="steps"))
    if lengths:
        advice = "For each interface. A long tail points to an intermediate in which paths linger."
        yield Chart("path-lengths", "Path lengths", "frames", "probability density", lengths, advice, "y")
    elif ensembles:
        means = Series("mean", [one["interface"] for one in ensembles], [one["mean_path_frames"] for one in ensembles])
        yield Chart("path-lengths", "Path lengths", interface_label, "mean frames", [means], "For each interface.")


def interface_charts(result: Entries, labels: Labels) -> Iterator[Chart]:
    """Yield all the charts of a method whose paths run from state to state."""
    yield from crossing_chart(result, "order", labels.order)
    yield from path_length_chart(result, labels.order)
    if curve := result.get("activation_curve"):
        series, advice = [curve_series("energy", curve, "order")], "Its last value is the activation energy."
        yield Chart("activation", "Activation energy", labels.order, "energy", series, advice)
    yield from temperature_charts(result)
