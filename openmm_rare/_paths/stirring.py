"""Fresh velocities now and then inside the reactant, for dynamics that conserves energy.

A small system has orbits that never leave the reactant. They belong to its equilibrium, but no stay between two
excursions would ever follow one. Collisions join them to the rest, keep the equilibrium distribution, and touch no
excursion.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from openmm_rare._engines.base import Ending, Propagate, Segment, Snapshot, Until
from openmm_rare._engines.spool import Tape
from openmm_rare._model.gauge import REACTANT
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.path import Path
from openmm_rare._paths.toolkit import Toolkit

_T = TypeVar("_T")
CHANCE = 1 / 128  # of a collision at a frame


def stirred(routine: Routine[_T], inside: Until, kit: Toolkit, random: np.random.Generator) -> Routine[_T]:
    """Run a routine, with collisions in those of its segments that have the stop rule `inside`."""
    segment: Segment | None = None
    while True:
        try:
            request = routine.send(segment)
        except StopIteration as done:
            return done.value
        assert isinstance(request, Propagate)
        segment = (yield from _with_collisions(request, kit, random)) if request.until == inside else (yield request)


def _with_collisions(request: Propagate, kit: Toolkit, random: np.random.Generator) -> Routine[Segment]:
    """The starting frame's own chance goes with the backward half of a path, so that it counts once."""
    start, backward, tape, length = request.start, request.backward, Tape(kit.spool), 0
    if backward and random.random() < CHANCE:
        start = _collided(start, kit, random) or start
    while True:
        frames = min(int(random.geometric(CHANCE)), request.max_frames - length)
        part: Segment = yield request._replace(start=start, max_frames=frames, noise=random.random())
        length += part.length
        if part.ending is not Ending.LIMIT or length == request.max_frames:
            tape.extend(part.frames)
            return replace(part, frames=tape.frames(), length=length)
        last = part.frames[-1:]
        start = Path.of(part, backward).snapshot(0 if backward else -1)
        if (collided := _collided(start, kit, random)) is not None:
            # The frame takes the velocities that it goes on with, as the integrator sees them.
            start, stored = collided, collided.reversed() if backward else collided
            frame = Path.at(stored, *kit.gauge.read(start.positions, start.velocities)).pieces[0].frames
            last = kit.momenta.leapfrog(frame, 0) if part.lead else frame
        tape.extend(part.frames[:-1])
        tape.extend(last)


def _collided(point: Snapshot, kit: Toolkit, random: np.random.Generator) -> Snapshot | None:
    """None if the new velocities would take the frame out of the reactant."""
    kicked = kit.momenta.kick(point, 1.0, random)
    return kicked if kicked is not None and kit.gauge.read(kicked.positions, kicked.velocities)[1] == REACTANT else None
