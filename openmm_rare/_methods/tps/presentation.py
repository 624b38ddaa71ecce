"""How the result of TPS is shown."""

from collections.abc import Iterator

import numpy as np

from openmm_rare._presentation.base import Entries, Labels, Presentation, Rows, estimate, estimates
from openmm_rare._presentation.charts import Chart, Series


def _rows(result: Entries) -> Rows:
    rows = [("transition time", str(estimate(result.get("transition_time")) or "none yet"))]
    for word, key in (("by", "channel_fractions"), ("to", "product_fractions")):
        if len(fractions := result.get(key, {})) > 1:
            rows += [(f"  {word} {name}", str(estimate(fractions[name]))) for name in fractions]
    if every := result.get("shots_per_independent_path"):
        shots = f"{result['shots']}, {result['acceptance']:.0%} accepted, {every:.0f} for an independent path"
        rows.append(("shots", shots))
    return rows


def _charts(result: Entries, labels: Labels) -> Iterator[Chart]:
    if histogram := result.get("transition_time_histogram"):
        times = (np.arange(len(histogram["counts"])) + 0.5) * histogram["bin_width"]
        series = [Series("paths", times, histogram["counts"], style="steps")]
        advice = "Several peaks point to several mechanisms."
        yield Chart("path-lengths", "Transition times", labels.time, "paths", series, advice)
    for word in ("channel", "product"):
        if len(fractions := result.get(f"{word}_fractions") or {}) > 1:
            series = [estimates("share", list(fractions), list(fractions.values()))]
            advice = "They hold only if paths changed between them many times."
            yield Chart(f"{word}s", f"Shares of the {word}s", "", "share of the paths", series, advice)


TPS_PRESENTATION = Presentation(
    _rows, _charts, main_estimate="transition_time", move_table="transitions", profile="path_density"
)
