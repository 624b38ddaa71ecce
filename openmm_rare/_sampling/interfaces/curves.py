"""What takes a pass over every record: the continuous crossing probability, WHAM and the path length histograms."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._sampling.contract import MethodResult
from openmm_rare._sampling.interfaces.sums import max_progress
from openmm_rare._sampling.problem import Problem
from openmm_rare._statistics.crossing import CrossingCurve, final_drop
from openmm_rare._statistics.errors import as_entry

_LENGTH_BINS = 40
_PLATEAU_DROP = 0.15


class Sample(NamedTuple):
    """A chunk of sampled paths, with their weights. `ensemble` may be negative for those below the first interface."""

    rows: Array  # with the columns replica, ensemble, frames, peak and end
    weights: Array  # whole numbers


def add_curves(
    found: MethodResult,
    problem: Problem,
    samples: Callable[[], Iterator[Sample]],
    interfaces: list[float],
    replicas: int,
    wham: bool,
    only_wham: bool = False,
    unit: int = 1,
) -> None:
    """Add the crossing curve, the path length histograms and WHAM's estimate to a result, and check for a plateau.

    `wham` needs paths that run on to a state. With `only_wham` it makes the curve, as it has made the result's
    crossing probability. `unit` is the weight of one path.
    """
    products, longest = len(problem.products), np.zeros(len(interfaces), dtype=np.int64)
    arrival, highest = math.inf, -math.inf  # the order parameter that every reactive path reaches, and any path
    for rows, _ in samples():
        np.maximum.at(longest, rows["ensemble"][rows["ensemble"] >= 0], rows["frames"][rows["ensemble"] >= 0])
        arrival = min(arrival, float(rows["peak"][max_progress(rows, products) == math.inf].min(initial=math.inf)))
        highest = max(highest, float(rows["peak"].max(initial=-math.inf)))

    plain, pooled = (CrossingCurve(interfaces, min(arrival, highest), replicas) for _ in range(2))
    widths = longest // _LENGTH_BINS + 1
    lengths = np.zeros((len(interfaces), _LENGTH_BINS), dtype=np.int64)
    for rows, weights in samples():
        if wham:
            pooled.add_to_all_reached(rows["replica"], rows["ensemble"], max_progress(rows, products), weights)
        rows, weights = rows[rows["ensemble"] >= 0], weights[rows["ensemble"] >= 0]
        plain.add(rows["replica"], rows["ensemble"], max_progress(rows, products), weights)
        np.add.at(lengths, (rows["ensemble"], rows["frames"] // widths[rows["ensemble"]]), weights)

    for entry, width, counts in zip(found.entries["ensembles"], widths.tolist(), lengths, strict=True):
        entry["path_length_histogram"] = {
            "bin_frames": width,
            "counts": (counts / unit if unit > 1 else counts).tolist(),
        }
    curve = pooled if only_wham else plain
    values, errors = curve.probabilities()
    order = curve.order[: len(values)]
    found.entries["crossing_curve"] = {"order": order.tolist(), "value": values.tolist(), "stderr": errors.tolist()}
    if only_wham:
        found.entries["wham_crossing_probability"] = found.entries["crossing_probability"]
    elif wham and (whole := pooled.to_the_end()):
        found.entries["wham_crossing_probability"] = as_entry(whole.estimate())
    # A built order parameter has far more range below the barrier than beyond it, so its way starts at committor 1/2.
    way = order >= (0 if problem.physics.classifier.table is not None else -math.inf)
    judged = found.error is not None and problem.smooth_order and way.any()
    drop = final_drop(order[way], values[way]) if judged else 0.0
    if drop > _PLATEAU_DROP:
        names = " or ".join(problem.products)
        found.warnings.append(
            f"The crossing probability has no plateau before {names}: it falls by {drop:.0%} over the last tenth of "
            f"the way. Paths that enter {names} may fall back, which makes the rate too high. Move {names} "
            "deeper into its basin, or add a condition on the kinetic energy, and start a new run."
        )
