"""The flux out of the reactant from the velocities at its boundary.

Both forms are from van Erp and Bolhuis, J. Comput. Phys. 205, 157 (2005): the count that is corrected for a thermostat
(section 3.2), and the improved flux (appendix A). Each is given as the number of crossings that it amounts to.
"""

import math
from collections.abc import Iterator

import numpy as np

from openmm_rare._engines.base import Ending, Segment, Snapshot
from openmm_rare._engines.frames import STATE, phase_space
from openmm_rare._model.gauge import REACTANT
from openmm_rare._paths.path import Path
from openmm_rare._paths.roam import Leg, Passage
from openmm_rare._paths.toolkit import Toolkit
from openmm_rare._sampling.contract import Table

# A row for each leg. `inside` and `outside` are the extremes of the order parameter on either side of the boundary,
# and `stride` is its largest step across.
SURFACE = Table(
    [("exits", "i4"), ("corrected", "i4"), *((n, "f8") for n in ("improved", "inside", "outside", "stride"))]
)

_DRAWS = 16  # of fresh velocities at each crossing
_NUDGE = 0.01  # of a time step, for the time derivative


def measure(
    leg: Leg, timestep: float, boundary: float | None, kit: Toolkit, random: np.random.Generator
) -> tuple[int, int, float, float, float, float]:
    """A row of `SURFACE`. The improved flux needs `boundary`, the order parameter's value there."""
    exits, corrected, improved, inside, outside, stride = 0, 0, 0.0, -math.inf, math.inf, 0.0
    for passage in leg.passages:
        corrected += _unthermostatted_exits(passage.segment, timestep, kit)
        for pair, leaves in _steps_across(passage):
            exits += leaves
            (low, _), (high, _) = (pair.first, pair.last) if pair.first[1] == REACTANT else (pair.last, pair.first)
            inside, outside, stride = max(inside, low), min(outside, high), max(stride, high - low)
            if boundary is not None and high > low:
                improved += _worth(pair, boundary, timestep, kit, random)
    return exits, corrected, improved, inside, outside, stride


def _unthermostatted_exits(segment: Segment, timestep: float, kit: Toolkit) -> int:
    """How many frames would leave the reactant in a step with no collision, around the time of their velocities."""
    positions, velocities = phase_space(np.asarray(segment.frames), segment.dimensions).swapaxes(0, 1)
    before, after = (
        kit.gauge.read_many(positions + (segment.lead + side) / 2 * timestep * velocities, velocities)[1]
        for side in (-1, 1)
    )
    return int(np.count_nonzero((before == REACTANT) & (after != REACTANT)))


def _steps_across(passage: Passage) -> Iterator[tuple[Path, bool]]:
    """The pairs of frames that enter or leave the reactant, and whether they leave."""
    path, segment, _ = passage
    home = np.concatenate([piece.frames[:, STATE] for piece in path.pieces]) == REACTANT
    steps = np.flatnonzero(home[1:] != home[:-1]).tolist()
    for step in steps:
        if step >= path.length - segment.length - 1:
            yield path.cut(step, step + 2), bool(home[step])
    if segment.ending is Ending.STOPPED:  # the trajectory comes back by its own reverse
        yield path.cut(steps[-1], steps[-1] + 2), False


def _worth(pair: Path, boundary: float, timestep: float, kit: Toolkit, random: np.random.Generator) -> float:
    """The time that this crossing spends on the boundary, times the mean outward speed of fresh velocities there."""
    rise = pair.last[0] - pair.first[0]
    part = min(max((boundary - pair.first[0]) / rise, 0.0), 1.0)
    before, after = pair.snapshot(0), pair.snapshot(1)
    point = Snapshot(before.positions + part * (after.positions - before.positions), before.velocities, before.lead)
    drawn = np.array([kick.velocities for kick in kit.momenta.kicks(point, 1.0, random, _DRAWS) if kick is not None])
    if not len(drawn):
        return 0.0
    ahead, behind = (
        kit.gauge.read_many(point.positions + side * _NUDGE * timestep * drawn, drawn)[0] for side in (1, -1)
    )
    return float(np.abs(ahead - behind).mean()) / (2 * _NUDGE) / 2 / abs(rise)
