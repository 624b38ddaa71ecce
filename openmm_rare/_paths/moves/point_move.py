"""A Monte Carlo move for one point of the overall state A: a kick, and a short segment in either direction of time."""

import numpy as np

from openmm_rare._cv.classifier import NO_STATE, REACTANT
from openmm_rare._engines.base import Ending, Propagate, Segment, Until
from openmm_rare._paths.context import MoveContext, Outcome, Trial, unfinished
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.path import Path


def point_move(
    point: Path, size: float, farthest: int, longest: int, context: MoveContext, random: np.random.Generator
) -> Routine[Trial]:
    """Kick `point`, a path of one frame, and then move it by up to `farthest` frames along its trajectory.

    Each of the two steps is accepted if the point stays in the overall state A. The trial has the outcome of the kick,
    and always has a path: the point after both steps.
    """
    u_length, u_direction, *seeds = random.random(5).tolist()
    result = Trial(Outcome.BAD_KICK)
    if (kicked := context.momenta.kick(point.snapshot(0), size, random)) is not None:
        result = yield from _if_in_overall_state(context.frame(kicked), longest, context, seeds[0])
    start, backward = result.path or point, u_direction < 0.5
    until, length = Until(context.classifier.other_states), 1 + int(u_length * farthest)
    segment: Segment = yield Propagate(start.snapshot(0), until, length, seeds[1], backward, keep_all=False)
    frames = result.frames + segment.length
    if segment.ending is Ending.LIMIT:
        moved = Trial(Outcome.ACCEPTED, 0, Path.of(segment, backward))
        if backward:
            moved = yield from _if_in_overall_state(Path.of(segment, backward), longest, context, seeds[2])
        start, frames = moved.path or start, frames + moved.frames
    return Trial(result.outcome, frames, start)


def _if_in_overall_state(point: Path, longest: int, context: MoveContext, seed: float) -> Routine[Trial]:
    """Accept a point if the last state in its past is the reactant, and lies at most `longest` frames back."""
    if point.end != NO_STATE:
        return Trial(Outcome.ACCEPTED, 0, point) if point.end == REACTANT else Trial(Outcome.WRONG_START)
    until = Until(context.classifier.any_state)
    past: Segment = yield Propagate(point.snapshot(0), until, longest, seed, backward=True, keep_all=False)
    if past.ending is not Ending.STOPPED:
        return Trial(unfinished(past, Outcome.WRONG_START), past.length)
    if past.end != REACTANT:
        return Trial(Outcome.WRONG_START, past.length)
    return Trial(Outcome.ACCEPTED, past.length, point)
