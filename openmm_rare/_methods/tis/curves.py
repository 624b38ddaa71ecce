"""What takes a pass over every record: the continuous crossing probability and the path length histograms."""

import math
from collections.abc import Iterator

import numpy as np

from openmm_rare._analysis.crossing import CrossingCurve, final_drop
from openmm_rare._methods.base import Assessment, Phase, Problem, Reader
from openmm_rare._methods.tis.records import Move, reaches
from openmm_rare._model.arrays import Array

_LENGTH_BINS = 40
_PLATEAU_DROP = 0.15


def add_curves(
    found: Assessment, problem: Problem, read: Reader, first_cycle: int, interfaces: list[float], replicas: int
) -> None:
    def shots() -> Iterator[tuple[Array, Array]]:
        for moves in read("moves"):
            kept = (
                (moves["phase"] == Phase.PRODUCTION) & (moves["cycle"] >= first_cycle) & (moves["move"] == Move.SHOOT)
            )
            yield moves[kept], reaches(moves[kept], len(problem.products))

    longest = np.zeros(len(interfaces), dtype=np.int64)
    arrival, highest = math.inf, -math.inf  # the order parameter that every reactive path reaches, and any path
    for moves, reach in shots():
        np.maximum.at(longest, moves["ensemble"], moves["frames"])
        arrival = min(arrival, float(moves["peak"][reach == math.inf].min(initial=math.inf)))
        highest = max(highest, float(moves["peak"].max(initial=-math.inf)))

    curve = CrossingCurve(interfaces, min(arrival, highest), replicas)
    widths = longest // _LENGTH_BINS + 1
    lengths = np.zeros((len(interfaces), _LENGTH_BINS), dtype=np.int64)
    for moves, reach in shots():
        curve.add(moves["replica"], moves["ensemble"], reach)
        np.add.at(lengths, (moves["ensemble"], moves["frames"] // widths[moves["ensemble"]]), 1)

    for entry, width, counts in zip(found.entries["ensembles"], widths.tolist(), lengths.tolist(), strict=True):
        entry["path_length_histogram"] = {"bin_frames": width, "counts": counts}
    values, errors = curve.probabilities()
    order = curve.order[: len(values)]
    found.entries["crossing_curve"] = {"order": order.tolist(), "value": values.tolist(), "stderr": errors.tolist()}
    if found.error is not None and problem.smooth_order and (drop := final_drop(order, values)) > _PLATEAU_DROP:
        products = " or ".join(problem.products)
        found.warnings.append(
            f"The crossing probability has no plateau before {products}: it falls by {drop:.0%} over the last tenth of "
            f"the way. Paths that enter {products} may fall back, which makes the rate too high. Move {products} "
            "deeper into its basin, or add a condition on the kinetic energy, and start a new run."
        )
