"""Andersen collisions inside the reactant, for dynamics that conserves energy.

A small system has orbits that never leave the reactant. They belong to its equilibrium, but no [0-] path would ever
follow one. Collisions join them to the rest, keep the equilibrium distribution, and touch no excursion.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from openmm_rare._cv.classifier import REACTANT
from openmm_rare._engines.base import Ending, Propagate, Segment, Snapshot, Until
from openmm_rare._frames.scratch import frame_writer
from openmm_rare._paths.context import MoveContext
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.path import Path

_T = TypeVar("_T")
CHANCE = 1 / 128  # of a collision at a frame


def with_collisions(
    routine: Routine[_T], inside: Until, context: MoveContext, random: np.random.Generator
) -> Routine[_T]:
    """Run a routine, with collisions in those of its segments that have the stop rule `inside`."""
    segment: Segment | None = None
    while True:
        try:
            request = routine.send(segment)
        except StopIteration as done:
            return done.value
        assert isinstance(request, Propagate)
        if request.until == inside:
            segment = yield from _segment_with_collisions(request, context, random)
        else:
            segment = yield request


def _segment_with_collisions(request: Propagate, context: MoveContext, random: np.random.Generator) -> Routine[Segment]:
    """Run one segment in parts of random length, with a collision between each two.

    The starting frame's own chance of a collision goes with the backward half of a path, so that it counts once.
    """
    start, backward = request.start, request.backward
    writer, length = frame_writer(context.large), 0
    if backward and random.random() < CHANCE:
        start = _collided(start, context, random) or start
    while True:
        frames = min(int(random.geometric(CHANCE)), request.max_frames - length)
        part: Segment = yield request._replace(start=start, max_frames=frames, seed=random.random())
        length += part.length
        if part.ending is not Ending.LIMIT or length == request.max_frames:
            writer.extend(part.frames)
            return replace(part, frames=writer.frames(), length=length)
        last = part.frames[-1:]
        start = Path.of(part, backward).snapshot(0 if backward else -1)
        if (collided := _collided(start, context, random)) is not None:
            # The frame takes the velocities that it goes on with, as the integrator sees them.
            start = collided
            stored = collided.reversed() if backward else collided
            frame = Path.at(stored, *context.classifier.read(start.positions, start.velocities)).pieces[0].frames
            last = context.momenta.leapfrog(frame, 0) if part.lead else frame
        writer.extend(part.frames[:-1])
        writer.extend(last)


def _collided(point: Snapshot, context: MoveContext, random: np.random.Generator) -> Snapshot | None:
    """Return the point with fresh velocities, or None if they would take it out of the reactant."""
    kicked = context.momenta.kick(point, 1.0, random)
    if kicked is None or context.classifier.read(kicked.positions, kicked.velocities)[1] != REACTANT:
        return None
    return kicked
