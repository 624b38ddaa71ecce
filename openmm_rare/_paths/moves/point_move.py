"""A Monte Carlo move for one point of the overall state A: a kick, and a short flight in either direction of time."""

import numpy as np

from openmm_rare._cv.classifier import NO_STATE, REACTANT
from openmm_rare._engines.base import Ending, Propagate, Segment, Until
from openmm_rare._paths.context import MoveContext, Outcome, Trial, unfinished
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.path import Path


def point_move(
    point: Path, size: float, farthest: int, longest: int, context: MoveContext, random: np.random.Generator
) -> Routine[Trial]:
    """`point` is a path of one frame. The kick and the flight are each accepted or not on their own."""
    length, direction, *seeds = random.random(5).tolist()
    result = Trial(Outcome.BAD_KICK)
    if (kicked := context.momenta.kick(point.snapshot(0), size, random)) is not None:
        result = yield from _if_at_home(context.frame(kicked), longest, context, seeds[0])
    start, backward = result.path or point, direction < 0.5
    request = Propagate(
        start.snapshot(0), Until(context.classifier.other_states), 1 + int(length * farthest), seeds[1], backward, False
    )
    flight: Segment = yield request
    frames = result.frames + flight.length
    if flight.ending is Ending.LIMIT:
        landed = Trial(Outcome.ACCEPTED, 0, Path.of(flight, backward))
        if backward:
            landed = yield from _if_at_home(Path.of(flight, backward), longest, context, seeds[2])
        start, frames = landed.path or start, frames + landed.frames
    return Trial(result.outcome, frames, start)


def _if_at_home(point: Path, longest: int, context: MoveContext, seed: float) -> Routine[Trial]:
    """Accepted if the last state in its past is the reactant, and lies at most `longest` frames back."""
    if point.end != NO_STATE:
        return Trial(Outcome.ACCEPTED, 0, point) if point.end == REACTANT else Trial(Outcome.WRONG_START)
    past: Segment = yield Propagate(point.snapshot(0), Until(context.classifier.any_state), longest, seed, True, False)
    if past.ending is not Ending.STOPPED:
        return Trial(unfinished(past, Outcome.WRONG_START), past.length)
    return (
        Trial(Outcome.ACCEPTED, past.length, point) if past.end == REACTANT else Trial(Outcome.WRONG_START, past.length)
    )
