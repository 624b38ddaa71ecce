"""Plain dynamics in the overall state A, where the reactant was the last state visited.

It gives the effective positive flux through an interface, and the brute-force rate.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import NO_STATE, REACTANT
from openmm_rare._engines.base import Ending, Propagate, Segment, Snapshot, Until
from openmm_rare._errors import InputError
from openmm_rare._frames.layout import ORDER, STATE
from openmm_rare._paths.context import MoveContext
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.excursions import effective_crossings
from openmm_rare._paths.path import Path, Piece
from openmm_rare._systems.physics import Physics
from openmm_rare._tags import stored

_CHUNK_BYTES = 2**22
_NO_CROSSINGS = np.zeros(0, dtype=np.intp)
_SETTLING_DRAWS = 50
_SETTLING_RUNS = 5
_SETTLING_FRAMES = 10_000


@stored("flux.state")
@dataclass(frozen=True)
class FluxState:
    """The present state of a flux trajectory.

    `since_reactant` runs from its last frame in the reactant to the present one. If that grows too long to keep, only
    its two ends and its `lambda_max` remain, and `whole` is false.
    """

    since_reactant: Path
    whole: bool = True


class FluxSegment(NamedTuple):
    """One segment of a chunk, and where it crossed the interface."""

    path: Path  # from the last frame in the reactant before the segment, to the segment's end
    segment: Segment
    crossings: Array  # frames of the segment


class FluxChunk(NamedTuple):
    """The result of one call of `run_flux_md`."""

    flux_state: FluxState
    frames: int  # spent in the overall state
    integrated: int  # all frames that were run, with those of restarts
    segments: list[FluxSegment]
    transitions: list[tuple[int, Path | None]]  # the state reached, and the path if it is whole
    stretches: list[Path]  # its unbroken trajectories, each from a frame in the reactant, where they are whole
    broken: bool  # whether it ended early in NaN

    @property
    def crossings(self) -> int:
        return sum(len(flux_segment.crossings) for flux_segment in self.segments)


def chunk_frames(physics: Physics) -> int:
    """Return the most frames of a chunk. Without noise chunks are short, since only their starts renew velocities."""
    return min(128 if physics.dynamics.kind == "nve" else 8192, max(32, _CHUNK_BYTES // physics.frame_bytes))


@dataclass(frozen=True)
class FluxOptions:
    """How a trajectory is run."""

    interface: float  # whose crossings are counted
    keep: int  # the most frames of a `FluxState.since_reactant` that is kept whole
    redraw_velocities: bool
    restart_positions: Array | None = None  # where to go on after a transition, if the dynamics cannot be reversed
    patience: int | None = None  # frames outside the reactant after which a trajectory has left for good
    lean: bool = False  # nobody needs the velocities inside the reactant


def run_flux_md(
    flux_state: FluxState, frames: int, options: FluxOptions, context: MoveContext, random: np.random.Generator
) -> Routine[FluxChunk]:
    """Advance by a fixed number of frames, and count the effective crossings.

    With `redraw_velocities`, a chunk that starts in the reactant gets new velocities, unless these would take it out.
    That keeps the equilibrium distribution and touches no excursion, while it lets energy-conserving dynamics visit all
    of it.

    A trajectory that reaches another state goes on from its last frame in the reactant, reversed. In equilibrium that
    is exactly how trajectories come back, so the restart adds no bias.
    """
    classifier, interface = context.classifier, options.interface
    if options.redraw_velocities and flux_state.since_reactant.length == 1:
        point = context.momenta.kick(flux_state.since_reactant.snapshot(0), 1.0, random)
        if point is not None and (frame := context.frame(point)).end == REACTANT:
            flux_state = FluxState(frame)

    done = extra = 0
    segments: list[FluxSegment] = []
    transitions: list[tuple[int, Path | None]] = []
    stretches: list[Path] = []
    until = Until(classifier.other_states)
    while done < frames:
        length = frames - done
        if options.patience is not None:
            length = min(length, max(1, options.patience + 1 - flux_state.since_reactant.length))
        segment: Segment = yield Propagate(
            flux_state.since_reactant.snapshot(-1), until, length, random.random(), lean=options.lean
        )
        if segment.ending is Ending.BROKEN:
            flux_state, settling = yield from settle(flux_state.since_reactant.snapshot(0).positions, context, random)
            integrated = done + extra + segment.length + settling
            return FluxChunk(flux_state, done, integrated, segments, transitions, stretches, broken=True)
        done += segment.length
        joined = flux_state.since_reactant + Path.of(segment)
        crossings = _NO_CROSSINGS
        if segment.lambda_max >= interface or segment.ending is Ending.STOPPED:
            progress = classifier.progress(segment.frames[:, ORDER], segment.frames[:, STATE])
            crossings = effective_crossings(progress, interface, flux_state.since_reactant.lambda_max >= interface)
        segments.append(FluxSegment(joined, segment, crossings))
        if flux_state.whole:
            stretches.append(joined)
        flux_state = _state_after(flux_state, joined, segment, options)
        escaped = options.patience and flux_state.since_reactant.length > options.patience
        if segment.ending is Ending.STOPPED or escaped:
            transitions.append((segment.end, flux_state.since_reactant if flux_state.whole else None))
            departure = flux_state.since_reactant.snapshot(0)
            if options.lean and np.isnan(departure.velocities).any():
                flux_state, tries = yield from _step_back(flux_state.since_reactant, random)
                extra += tries
            else:
                flux_state = FluxState(context.frame(departure.reversed()))
            # The reversed frame can be outside the reactant, if that depends on the sign of a velocity.
            if options.restart_positions is not None or flux_state.since_reactant.end != REACTANT:
                positions = departure.positions if options.restart_positions is None else options.restart_positions
                flux_state, settling = yield from settle(positions, context, random)
                extra += settling
    return FluxChunk(flux_state, done, done + extra, segments, transitions, stretches, broken=False)


def _step_back(since_reactant: Path, random: np.random.Generator) -> Routine[tuple[FluxState, int]]:
    """Draw the last frame in the reactant anew, reversed, given the first one outside. Also returns the frames run."""
    for tries in range(1, _SETTLING_DRAWS + 1):  # noqa: B007
        step: Segment = yield Propagate(since_reactant.snapshot(1).reversed(), Until(0), 1, random.random())
        if step.end == REACTANT:
            break
    return FluxState(Path.of(step)), tries


def _state_after(flux_state: FluxState, joined: Path, segment: Segment, options: FluxOptions) -> FluxState:
    """Return the state after a segment. `joined` is the old state's `since_reactant` followed by the segment."""
    if segment.end == REACTANT:
        return FluxState(Path((Piece(segment.frames[-1:], segment.dimensions, segment.lead),), 1, -math.inf))
    for first in (max(0, segment.length - 256), 0):  # the last visit is usually recent
        if len(in_reactant := np.flatnonzero(segment.frames[first:, STATE] == REACTANT)):
            return FluxState(joined.cut(flux_state.since_reactant.length + first + int(in_reactant[-1]), joined.length))
    if flux_state.whole and joined.length <= options.keep:
        return FluxState(joined)
    first_frames = 2 if options.lean else 1  # `_step_back` needs the first frame outside
    ends = joined.cut(0, first_frames) + joined.cut(joined.length - 1, joined.length)
    return FluxState(replace(ends, lambda_max=joined.lambda_max), whole=False)


def settle(positions: Array, context: MoveContext, random: np.random.Generator) -> Routine[tuple[FluxState, int]]:
    """Give a structure velocities, and let it relax into the reactant if need be. Also returns the frames run."""
    frames, until = 0, Until(context.classifier.any_state)
    for _ in range(_SETTLING_RUNS):
        for _ in range(_SETTLING_DRAWS):
            point = context.momenta.kick(Snapshot(positions, np.zeros_like(positions)), 1.0, random)
            if point is None:
                raise InputError("the structure's potential energy is above it, or is not finite.", "dynamics.energy")
            if (frame := context.frame(point)).end == REACTANT:
                return FluxState(frame), frames
        if frame.end == NO_STATE:
            request = Propagate(frame.snapshot(0), until, _SETTLING_FRAMES, random.random(), keep_all=False)
            segment: Segment = yield request
            frames += segment.length
            if segment.end == REACTANT:
                return FluxState(context.frame(Path.of(segment).snapshot(0))), frames
    raise InputError(
        "the starting structure is outside this state and does not relax into it. "
        "Start inside it, or widen it: `openmm-rare check` prints the variables.",
        f"states.{context.classifier.states[0]}",
    )
