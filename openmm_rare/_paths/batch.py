"""Firing many trials at once, on any engine."""

from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._engines.base import BatchResult, Ending, Propagate, Segment, Snapshot, TrialBatch
from openmm_rare._frames.layout import COORDINATES
from openmm_rare._paths.context import MoveContext
from openmm_rare._paths.driver import Routine
from openmm_rare._systems.physics import Physics


def run_batch(
    batch: TrialBatch, physics: Physics, context: MoveContext, traces: list[Array] | None = None
) -> Routine[BatchResult]:
    """Run a batch of trials: as one request if the engine takes batches, or else as one segment each.

    If `traces` is given, each trial's frames are appended to it. Only their positions are to be used.
    """
    count = len(batch.starts)
    if context.takes_batches and count and traces is None:
        return (yield batch)
    result = BatchResult(np.empty_like(batch.starts), np.empty(count, dtype=np.int64), np.empty(count))
    trial_frames: list[Any] = [None] * count
    lead = -1 if physics.dynamics.inertial else 0

    def trial(index: int, seed: float) -> Routine[None]:
        phase = batch.starts[index, COORDINATES:].reshape(2, -1, physics.dimensions)
        start = Snapshot(phase[0], phase[1], lead)
        segment: Segment = yield Propagate(start, batch.until, batch.max_frames, seed, keep_all=traces is not None)
        last = np.asarray(segment.frames[-1:])
        trial_frames[index] = None if traces is None else segment.frames
        if segment.lead != lead and segment.ending is not Ending.BROKEN:
            last = context.momenta.leapfrog(last, segment.lead)
        result.frames[index] = last[0]
        result.lengths[index], result.lambda_maxima[index] = segment.length, segment.lambda_max

    yield [trial(index, seed) for index, seed in enumerate(batch.seeds.tolist())]
    if traces is not None:
        traces += trial_frames
    return result
