"""Trajectories from the barrier. A shot is a pair, the future and the past of one starting point."""

from typing import NamedTuple

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import BROKEN, NO_STATE, REACTANT
from openmm_rare._engines.base import TrialBatch, Until
from openmm_rare._frames.layout import ORDER, STATE, as_frames
from openmm_rare._methods.reactive_flux.barrier import Barrier
from openmm_rare._paths.batch import run_batch
from openmm_rare._paths.context import MoveContext
from openmm_rare._paths.driver import Routine
from openmm_rare._sampling.problem import Problem

CURVES = ("bennett_chandler", "two_sided", "positive_flux")


def frame_grid(problem: Problem) -> Array:
    """Return the frames at which trajectories are looked at: two in each doubling, up to the length cap."""
    frames = np.round(2 ** (np.arange(2 * problem.max_frames.bit_length() + 1) / 2)).astype(np.int64)
    return np.unique(np.minimum(frames, problem.max_frames))


class ShotSums(NamedTuple):
    """Sums over shots."""

    frames: int  # that were integrated
    norm: float  # what the others are to be divided by
    changes: Array  # of each curve since the time before, with axes (time, curve)
    effective: float  # the effective positive flux
    unfinished: int
    not_finite: int
    inside: int  # starts that lay in a state


def shoot_pairs(
    structures: Array,
    picks: Array,
    times: Array,
    barrier: Barrier,
    problem: Problem,
    context: MoveContext,
    random: np.random.Generator,
) -> Routine[ShotSums]:
    """Shoot forward and backward from each of `structures[picks]`, with fresh velocities, and return the sums.

    A trajectory that reaches a state stays there.
    """
    physics = problem.physics
    assert physics.coordinate is not None
    used, picks = np.unique(picks, return_inverse=True)
    positions = structures[used][picks]
    half_kicks = (physics.half_kick * context.momenta.forces(structures[used]))[picks]
    velocities = context.momenta.maxwell(positions, random)
    start, gradient = physics.coordinate.read(positions)
    speed = (gradient * velocities).sum(axis=(1, 2))
    state = context.classifier.read_many(positions, velocities)[1]
    frames = np.concatenate([as_frames(start, state, positions, sign * velocities - half_kicks) for sign in (1, -1)])

    lambda_maxima, integrated = np.full(len(frames), -np.inf), 0
    sides: list[Array] = []
    for length in np.diff(times, prepend=0).tolist():
        running = np.flatnonzero(frames[:, STATE] == NO_STATE)
        if sides and not len(running):
            break
        batch = TrialBatch(frames[running], Until(context.classifier.any_state), length, random.random(len(running)))
        ends_of_batch = yield from run_batch(batch, physics, context)
        frames[running] = ends_of_batch.frames
        lambda_maxima[running] = np.maximum(lambda_maxima[running], ends_of_batch.lambda_maxima)
        integrated += int(ends_of_batch.lengths.sum())
        sides.append(_side(frames, np.tile(start, 2), barrier))

    ends = frames[:, STATE].reshape(2, -1)
    sound = (ends != BROKEN).all(axis=0)
    future, past = np.array(sides).reshape(len(sides), 2, -1).swapaxes(0, 1)[..., sound]
    ends, lambda_maxima = ends[:, sound], lambda_maxima.reshape(2, -1)[:, sound]
    start, speed = start[sound], speed[sound]
    # A shot that starts downward is the reverse of one that starts upward, and the positive fluxes count it as that.
    up, shots = (speed > 0).astype(np.intp), np.arange(len(speed))
    first = (ends[up, shots] == REACTANT) & (lambda_maxima[up, shots] < start) & (ends[1 - up, shots] > REACTANT)
    if barrier.scheme == "surface":
        norm, scaled = np.abs(speed).sum(), speed
    else:
        norm, scaled = 2.0 * len(speed), speed * barrier.slope(start) / barrier.starts(start)
    curves = (np.array([2 * future, 2 * future * (1 - past), future - past]) * scaled).sum(axis=2).T
    return ShotSums(
        frames=integrated,
        norm=norm,
        changes=np.diff(curves, axis=0, prepend=0),
        effective=np.abs(speed)[first].sum(),
        unfinished=int((ends == NO_STATE).any(axis=0).sum()),
        not_finite=int((~sound).sum()),
        inside=int((state != NO_STATE).sum()),
    )


def _side(frames: Array, start: Array, barrier: Barrier) -> Array:
    """Return how far each frame counts as the product. In the slab, a trajectory's surface is where it started."""
    order, state = frames[:, ORDER], frames[:, STATE]
    if barrier.scheme == "matched":
        side: Array = np.interp(order, barrier.cells, barrier.profile)
    else:
        side = order > (start if barrier.scheme == "surface" else barrier.surface)
    return np.where(state == NO_STATE, side, state > REACTANT).astype(float)
