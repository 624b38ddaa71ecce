"""Plain dynamics in the overall state A, where the reactant was the last state visited.

It gives the effective positive flux through an interface, and the brute-force rate.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from openmm_rare._engines.base import Ending, Propagate, Segment, Snapshot, Until
from openmm_rare._engines.frames import ORDER, STATE
from openmm_rare._errors import InputError
from openmm_rare._model.arrays import Array
from openmm_rare._model.gauge import NO_STATE, REACTANT
from openmm_rare._model.physics import Physics
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.excursions import effective_crossings
from openmm_rare._paths.path import Path, Piece
from openmm_rare._paths.toolkit import Toolkit
from openmm_rare._tags import stored

_LEG_BYTES = 2**22
_NONE = np.zeros(0, dtype=np.intp)
_SETTLING_DRAWS = 50
_SETTLING_RUNS = 5
_SETTLING_FRAMES = 10_000


@stored("flux.state")
@dataclass(frozen=True)
class Roamer:
    """Where a trajectory stands.

    `trail` runs from its last frame in the reactant to the present one. If that grows too long to keep, only its two
    ends and its peak remain, and `whole` is false.
    """

    trail: Path
    whole: bool = True


class Passage(NamedTuple):
    """One segment of a leg, and where it crossed the interface."""

    path: Path  # from the last frame in the reactant before the segment, to the segment's end
    segment: Segment
    crossings: Array  # frames of the segment


class Leg(NamedTuple):
    roamer: Roamer
    frames: int  # spent in the overall state
    integrated: int
    passages: list[Passage]
    transitions: list[tuple[int, Path | None]]  # the state reached, and the path if it is whole
    stretches: list[Path]  # its unbroken trajectories, each from a frame in the reactant, where they are whole
    broken: bool

    @property
    def crossings(self) -> int:
        return sum(len(passage.crossings) for passage in self.passages)


def leg_frames(physics: Physics) -> int:
    """The longest leg. Without noise, legs are short, because only their starts renew the velocities."""
    return min(128 if physics.dynamics.kind == "nve" else 8192, max(32, _LEG_BYTES // physics.frame_bytes))


@dataclass(frozen=True)
class Course:
    """How a trajectory is run."""

    interface: float  # whose crossings are counted
    keep: int  # the longest trail
    stir: bool
    home: Array | None = None  # where to start again after a transition, if the dynamics cannot be reversed
    patience: int | None = None  # frames outside the reactant after which a trajectory has left for good
    lean: bool = False  # nobody needs the velocities inside the reactant


def roam(roamer: Roamer, frames: int, course: Course, kit: Toolkit, random: np.random.Generator) -> Routine[Leg]:
    """Advance by a fixed number of frames, and count the effective crossings.

    With `stir`, a leg that starts in the reactant gets new velocities, unless these would take it out. That keeps the
    equilibrium distribution and touches no excursion, while it lets energy-conserving dynamics visit all of it.

    A trajectory that reaches another state goes on from its last frame in the reactant, reversed. In equilibrium that
    is exactly how trajectories come back, so the restart adds no bias.
    """
    gauge, interface = kit.gauge, course.interface
    if course.stir and roamer.trail.length == 1:
        point = kit.momenta.kick(roamer.trail.snapshot(0), 1.0, random)
        if point is not None and (frame := kit.frame(point)).end == REACTANT:
            roamer = Roamer(frame)

    done = extra = 0
    passages: list[Passage] = []
    transitions: list[tuple[int, Path | None]] = []
    stretches: list[Path] = []
    until = Until(gauge.other_states)
    while done < frames:
        length = frames - done
        if course.patience is not None:
            length = min(length, max(1, course.patience + 1 - roamer.trail.length))
        segment: Segment = yield Propagate(roamer.trail.snapshot(-1), until, length, random.random(), lean=course.lean)
        if segment.ending is Ending.BROKEN:
            roamer, settling = yield from settle(roamer.trail.snapshot(0).positions, kit, random)
            return Leg(roamer, done, done + extra + segment.length + settling, passages, transitions, stretches, True)
        done += segment.length
        joined = roamer.trail + Path.of(segment)
        crossings = _NONE
        if segment.peak >= interface or segment.ending is Ending.STOPPED:
            progress = gauge.progress(segment.frames[:, ORDER], segment.frames[:, STATE])
            crossings = effective_crossings(progress, interface, roamer.trail.peak >= interface)
        passages.append(Passage(joined, segment, crossings))
        if roamer.whole:
            stretches.append(joined)
        roamer = _moved_on(roamer, joined, segment, course)
        if segment.ending is Ending.STOPPED or (course.patience and roamer.trail.length > course.patience):
            transitions.append((segment.end, roamer.trail if roamer.whole else None))
            departure = roamer.trail.snapshot(0)
            if course.lean and np.isnan(departure.velocities).any():
                roamer, tries = yield from _step_back(roamer.trail, random)
                extra += tries
            else:
                roamer = Roamer(kit.frame(departure.reversed()))
            if course.home is not None or roamer.trail.end != REACTANT:  # A may depend on the sign of a velocity
                place = departure.positions if course.home is None else course.home
                roamer, settling = yield from settle(place, kit, random)
                extra += settling
    return Leg(roamer, done, done + extra, passages, transitions, stretches, False)


def _step_back(trail: Path, random: np.random.Generator) -> Routine[tuple[Roamer, int]]:
    """Draw the last frame in the reactant anew, reversed, given the first one outside. Also returns the frames run."""
    for tries in range(1, _SETTLING_DRAWS + 1):  # noqa: B007
        step: Segment = yield Propagate(trail.snapshot(1).reversed(), Until(0), 1, random.random())
        if step.end == REACTANT:
            break
    return Roamer(Path.of(step)), tries


def _moved_on(roamer: Roamer, joined: Path, segment: Segment, course: Course) -> Roamer:
    if segment.end == REACTANT:
        return Roamer(Path((Piece(segment.frames[-1:], segment.dimensions, segment.lead),), 1, -math.inf))
    for first in (max(0, segment.length - 256), 0):  # the last visit is usually recent
        if len(home := np.flatnonzero(segment.frames[first:, STATE] == REACTANT)):
            return Roamer(joined.cut(roamer.trail.length + first + int(home[-1]), joined.length))
    if roamer.whole and joined.length <= course.keep:
        return Roamer(joined)
    ends = joined.cut(0, 1 + course.lean) + joined.cut(joined.length - 1, joined.length)
    return Roamer(replace(ends, peak=joined.peak), whole=False)


def settle(positions: Array, kit: Toolkit, random: np.random.Generator) -> Routine[tuple[Roamer, int]]:
    """Give a structure velocities, and let it relax into the reactant if need be. Also returns the frames run."""
    frames, until = 0, Until(kit.gauge.any_state)
    for _ in range(_SETTLING_RUNS):
        for _ in range(_SETTLING_DRAWS):
            point = kit.momenta.kick(Snapshot(positions, np.zeros_like(positions)), 1.0, random)
            if point is None:
                raise InputError("the structure's potential energy is above it, or is not finite.", "dynamics.energy")
            if (frame := kit.frame(point)).end == REACTANT:
                return Roamer(frame), frames
        if frame.end == NO_STATE:
            request = Propagate(frame.snapshot(0), until, _SETTLING_FRAMES, random.random(), keep_all=False)
            segment: Segment = yield request
            frames += segment.length
            if segment.end == REACTANT:
                return Roamer(kit.frame(Path.of(segment).snapshot(0))), frames
    raise InputError(
        "the starting structure is outside this state and does not relax into it. "
        "Start inside it, or widen it: `openmm-rare check` prints the variables.",
        f"states.{kit.gauge.states[0]}",
    )
