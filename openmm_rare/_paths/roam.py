"""Plain dynamics in the overall state A, where the reactant was the last state visited.

It gives the effective positive flux through an interface, and the brute-force rate.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from openmm_rare._engines.base import Ending, Propagate, Segment, Snapshot, Until
from openmm_rare._errors import InputError
from openmm_rare._model.arrays import Array
from openmm_rare._model.gauge import NO_STATE, REACTANT
from openmm_rare._model.physics import Physics
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.excursions import effective_crossings
from openmm_rare._paths.path import Path
from openmm_rare._paths.toolkit import Toolkit

_LEG_BYTES = 2**22
_SETTLING_DRAWS = 50
_SETTLING_RUNS = 5
_SETTLING_FRAMES = 10_000


@dataclass(frozen=True)
class Roamer:
    """Where a trajectory stands.

    `trail` runs from its last frame in the reactant to the present one. If that grows too long to keep, only the two
    ends remain and `whole` is false. `peak` is the highest order parameter since the reactant.
    """

    trail: Path
    peak: float = -math.inf
    whole: bool = True


class Leg(NamedTuple):
    roamer: Roamer
    frames: int  # spent in the overall state
    integrated: int
    crossings: int
    transitions: list[tuple[int, Path | None]]  # the state reached, and the path if it is whole
    stretch: Path | None  # the last unbroken trajectory of the leg, from a frame in the reactant, if it is whole
    broken: bool


def leg_frames(physics: Physics) -> int:
    """The longest leg. Without noise, legs are short, because only their starts renew the velocities."""
    return min(256 if physics.dynamics.kind == "nve" else 2048, max(32, _LEG_BYTES // physics.frame_bytes))


def roam(
    roamer: Roamer, frames: int, interface: float, keep: int, stir: bool, kit: Toolkit, random: np.random.Generator
) -> Routine[Leg]:
    """Advance by a fixed number of frames, and count the effective crossings of `interface`.

    With `stir`, a leg that starts in the reactant gets new velocities, unless these would take it out. That keeps the
    equilibrium distribution and touches no excursion, while it lets energy-conserving dynamics visit all of it.

    A trajectory that reaches another state goes on from its last frame in the reactant, reversed. In equilibrium that
    is exactly how trajectories come back, so the restart adds no bias.
    """
    gauge = kit.gauge
    if stir and len(roamer.trail) == 1:
        point = kit.kick(roamer.trail.snapshot(0), 1.0, random)
        if point is not None and (frame := kit.frame(point)).state[0] == REACTANT:
            roamer = Roamer(frame)

    done = extra = crossings = 0
    transitions: list[tuple[int, Path | None]] = []
    stretch = None
    while done < frames:
        segment: Segment = yield Propagate(roamer.trail.snapshot(-1), Until(gauge.other_states), frames - done)
        if segment.ending is Ending.BROKEN:
            roamer, settling = yield from settle(roamer.trail.snapshot(0).positions, kit, random)
            extra += len(segment.order) + settling
            return Leg(roamer, done, done + extra, crossings, transitions, None, True)
        done += len(segment.order)
        progress = gauge.progress(segment.order, segment.state)
        crossings += len(effective_crossings(progress, interface, roamer.peak >= interface))
        joined = roamer.trail + Path.of(segment)
        stretch = joined if roamer.whole else None
        roamer = _moved_on(roamer, joined, progress, keep)
        if segment.ending is Ending.STOPPED:
            transitions.append((int(segment.state[-1]), roamer.trail if roamer.whole else None))
            departure = roamer.trail.snapshot(0)
            roamer = Roamer(kit.frame(departure.reversed()))
            if roamer.trail.state[0] != REACTANT:  # a state that depends on the sign of a velocity
                roamer, settling = yield from settle(departure.positions, kit, random)
                extra += settling
    return Leg(roamer, done, done + extra, crossings, transitions, stretch, False)


def _moved_on(roamer: Roamer, joined: Path, progress: Array, keep: int) -> Roamer:
    home = np.flatnonzero(progress == -np.inf)
    if len(home):
        trail = joined.cut(len(roamer.trail) + int(home[-1]), len(joined))
        return Roamer(trail, float(progress[home[-1] :].max()))
    peak = max(roamer.peak, float(progress.max()))
    if roamer.whole and len(joined) <= keep:
        return Roamer(joined, peak)
    return Roamer(joined.cut(0, 1) + joined.cut(len(joined) - 1, len(joined)), peak, whole=False)


def settle(positions: Array, kit: Toolkit, random: np.random.Generator) -> Routine[tuple[Roamer, int]]:
    """Give a structure velocities, and let it relax into the reactant if need be. Also returns the frames run."""
    frames = 0
    for _ in range(_SETTLING_RUNS):
        for _ in range(_SETTLING_DRAWS):
            point = kit.kick(Snapshot(positions, np.zeros_like(positions)), 1.0, random)
            if point is None:
                raise InputError("the structure's potential energy is above it, or is not finite.", "dynamics.energy")
            frame = kit.frame(point)
            if frame.state[0] == REACTANT:
                return Roamer(frame), frames
        if frame.state[0] == NO_STATE:
            segment: Segment = yield Propagate(
                frame.snapshot(0), Until(kit.gauge.any_state), _SETTLING_FRAMES, keep_all=False
            )
            frames += len(segment.order)
            if segment.state[-1] == REACTANT:
                arrival = Snapshot(segment.positions[-1], segment.velocities[-1], segment.lead)
                return Roamer(kit.frame(arrival)), frames
    raise InputError(
        "the starting structure is outside this state and does not relax into it. "
        "Start inside it, or widen it: `openmm-rare check` prints the variables.",
        f"states.{kit.gauge.states[0]}",
    )
