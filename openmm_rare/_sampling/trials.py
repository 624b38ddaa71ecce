"""Trials from stored states, each until the next interface or a state."""

import math
from dataclasses import dataclass

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import BROKEN, NO_STATE, FrameClassifier
from openmm_rare._engines.base import TrialBatch, Until
from openmm_rare._frames.layout import ORDER, STATE
from openmm_rare._paths.batch import run_batch
from openmm_rare._paths.driver import Routine
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import RecordKey, Table
from openmm_rare._sampling.task import TaskContext

# A row for each batch. In preparation `cycle` counts the rounds of the pilot.
TRIALS = Table([("interface", "i2"), ("trials", "i4"), ("successes", "i4"), ("capped", "i4"), ("not_finite", "i4")])


@dataclass
class TrialResults:
    """The results of a batch of trials, with an entry for each. A trial of length 0 ended where it started."""

    frames: Array  # the last
    lengths: Array
    success: Array
    max_progress: Array  # its highest order parameter, or infinity if it ended in a product
    traces: list[Array] | None  # of those that ran


def passed(frames: Array, target: float, classifier: FrameClassifier) -> Array:
    """Return whether each frame is a success for the stage that leads to `target`."""
    state = frames[:, STATE]
    arrived = classifier.are_products(state)
    return arrived | ((state == NO_STATE) & (frames[:, ORDER] >= target))


def try_from(
    starts: Array,
    target: float,
    problem: Problem,
    task: TaskContext,
    key: RecordKey,
    interface: int,
    random: np.random.Generator,
    traced: bool = False,
) -> Routine[TrialResults]:
    """Fire and record one trial from each frame. `interface` is the number that the record gets.

    A frame can be past the target already, having jumped several interfaces at once. Its trial is a success on the
    spot, with no dynamics.
    """
    classifier, physics = task.context.classifier, problem.physics
    running = (starts[:, STATE] == NO_STATE) & (starts[:, ORDER] < target)
    traces: list[Array] | None = [] if traced else None
    moving = starts if running.all() else starts.compress(running, axis=0)
    batch = TrialBatch(
        moving, Until(classifier.any_state, above=target), problem.max_frames, random.random(len(moving))
    )
    frames, lengths, lambda_maxima = yield from run_batch(batch, physics, task.context, traces)
    if moving is not starts:
        ran, frames = (frames, lengths, lambda_maxima), starts.copy()
        lengths, lambda_maxima = np.zeros(len(starts), dtype=np.int64), np.full(len(starts), -math.inf)
        frames[running], lengths[running], lambda_maxima[running] = ran

    success, state = passed(frames, target, classifier), frames[:, STATE]
    task.record(
        "trials",
        key,
        int(lengths.sum()) * task.steps_per_frame,
        interface=interface,
        trials=len(starts),
        successes=np.count_nonzero(success),
        capped=np.count_nonzero((state == NO_STATE) & ~success),
        not_finite=np.count_nonzero(state == BROKEN),
    )
    max_progress = np.where(success & (state != NO_STATE), math.inf, np.maximum(lambda_maxima, starts[:, ORDER]))
    return TrialResults(frames, lengths, success, max_progress, traces)


def allotted(points: int, trials: int, offset: float) -> Array:
    """Return the number of trials for each point, as even as can be.

    With a uniform `offset`, each has the same expectation, as if the points were drawn at random.
    """
    return np.diff(np.floor(np.arange(points + 1) * (trials / points) + offset).astype(np.int64))
