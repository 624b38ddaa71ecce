"""The flux out of the reactant from the velocities at its boundary.

Both forms are from van Erp and Bolhuis, J. Comput. Phys. 205, 157 (2005): the count that is corrected for a thermostat
(section 3.2), and the improved flux (appendix A). Each is given as the number of crossings that it amounts to.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import REACTANT
from openmm_rare._engines.base import Ending, Segment, Snapshot
from openmm_rare._frames.layout import STATE, phase_space
from openmm_rare._paths.context import MoveContext
from openmm_rare._paths.flux_md import FluxChunk, FluxSegment
from openmm_rare._paths.path import Path
from openmm_rare._sampling.interfaces.sums import UNIT, PhaseSums
from openmm_rare._sampling.records import Table

# A row for each chunk. `inside` and `outside` are the extremes of the order parameter on either side of the boundary,
# and `stride` is its largest step across.
SURFACE = Table(
    [("exits", "i4"), ("corrected", "i4"), *((n, "f8") for n in ("improved", "inside", "outside", "stride"))]
)

_DRAWS = 16  # of fresh velocities at each crossing
_NUDGE = 0.01  # of a time step, for the time derivative


def measure(
    chunk: FluxChunk, timestep: float, boundary: float | None, context: MoveContext, random: np.random.Generator
) -> dict[str, Any]:
    """Return the columns of a row of `SURFACE`. The improved flux needs `boundary`, the order parameter there."""
    exits, corrected, improved = 0, 0, 0.0
    inside, outside, stride = -math.inf, math.inf, 0.0
    for flux_segment in chunk.segments:
        corrected += _unthermostatted_exits(flux_segment.segment, timestep, context)
        for pair, leaves in _steps_across(flux_segment):
            exits += leaves
            (low, _), (high, _) = (pair.first, pair.last) if pair.first[1] == REACTANT else (pair.last, pair.first)
            inside, outside, stride = max(inside, low), min(outside, high), max(stride, high - low)
            if boundary is not None and high > low:
                improved += _improved_crossings(pair, boundary, timestep, context, random)
    return {
        "exits": exits,
        "corrected": corrected,
        "improved": improved,
        "inside": inside,
        "outside": outside,
        "stride": stride,
    }


def _unthermostatted_exits(segment: Segment, timestep: float, context: MoveContext) -> int:
    """Count the frames that would leave the reactant in a collision-free step around the time of their velocities."""
    positions, velocities = phase_space(np.asarray(segment.frames), segment.dimensions).swapaxes(0, 1)
    before, after = (
        context.classifier.read_many(positions + (segment.lead + side) / 2 * timestep * velocities, velocities)[1]
        for side in (-1, 1)
    )
    return int(np.count_nonzero((before == REACTANT) & (after != REACTANT)))


def _steps_across(flux_segment: FluxSegment) -> Iterator[tuple[Path, bool]]:
    """Yield each pair of frames that enters or leaves the reactant, and whether it leaves."""
    path, segment, _ = flux_segment
    in_reactant = np.concatenate([piece.frames[:, STATE] for piece in path.pieces]) == REACTANT
    steps = np.flatnonzero(in_reactant[1:] != in_reactant[:-1]).tolist()
    for step in steps:
        if step >= path.length - segment.length - 1:
            yield path.cut(step, step + 2), bool(in_reactant[step])
    if segment.ending is Ending.STOPPED:  # the trajectory comes back by its own reverse
        yield path.cut(steps[-1], steps[-1] + 2), False


def _improved_crossings(
    pair: Path, boundary: float, timestep: float, context: MoveContext, random: np.random.Generator
) -> float:
    """Return the time that a crossing spends on the boundary, times the mean outward speed of fresh velocities."""
    rise = pair.last[0] - pair.first[0]
    part = min(max((boundary - pair.first[0]) / rise, 0.0), 1.0)
    before, after = pair.snapshot(0), pair.snapshot(1)
    point = Snapshot(before.positions + part * (after.positions - before.positions), before.velocities, before.lead)
    drawn = np.array(
        [kick.velocities for kick in context.momenta.kicks(point, 1.0, random, _DRAWS) if kick is not None]
    )
    if not len(drawn):
        return 0.0
    ahead, behind = (
        context.classifier.read_many(point.positions + side * _NUDGE * timestep * drawn, drawn)[0] for side in (1, -1)
    )
    return float(np.abs(ahead - behind).mean()) / (2 * _NUDGE) / 2 / abs(rise)


class SurfaceSums(PhaseSums):
    """The sums of TIS, with those of the table `surface`."""

    highest_inside, lowest_outside = -math.inf, math.inf  # order parameters at the reactant's boundary
    longest_stride = 0.0

    def _other_widths(self) -> dict[str, int | None]:
        return dict.fromkeys(("exits", "corrected", "improved"))

    def add(self, table: str, records: Array) -> None:
        super().add(table, records)
        if table == "surface":
            for name, scale in (("exits", 1), ("corrected", 1), ("improved", UNIT)):
                self.sums.add(records, name, 0, np.rint(scale * records[name]))
            self.highest_inside = max(self.highest_inside, float(records["inside"].max()))
            self.lowest_outside = min(self.lowest_outside, float(records["outside"].min()))
            self.longest_stride = max(self.longest_stride, float(records["stride"].max()))
