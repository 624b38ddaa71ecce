"""Runs a `TrialBatch` in the compiled loop."""

from collections.abc import Callable

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import OVERLAP
from openmm_rare._engines.base import BatchResult, TrialBatch
from openmm_rare._engines.compiled import slots
from openmm_rare._frames.layout import COORDINATES, STATE
from openmm_rare._systems.physics import Physics


class BatchRun:
    """A batch in progress. It has slots of its own, which are filled and read as whole arrays."""

    def __init__(self, batch: TrialBatch, physics: Physics) -> None:
        self._physics = physics
        self._max_frames = batch.max_frames
        starts, count = batch.starts, len(batch.starts)
        self._requests = np.empty((count, slots.REQUEST_COLUMNS))
        sign, keep_all, behind, fresh = 1.0, False, physics.dynamics.inertial, 1.0
        self._requests[:] = (*batch.until, sign, keep_all, 0.0, behind, fresh, self._max_frames, -np.inf)
        self._requests[:, slots.SEED] = batch.seeds
        self._points = np.empty((count, 3, physics.atoms * physics.dimensions))
        self._points[:, :2] = starts[:, COORDINATES:].reshape(count, 2, -1)
        self._frames = np.empty((count, 1, starts.shape[1]))
        self._reports = np.empty((count, 3), dtype=np.int64)
        streams, filled = np.empty(count, dtype=np.uint64), np.zeros(count, dtype=np.int64)
        self._arrays = (self._requests, self._points, streams, self._frames, filled, self._reports)
        self._queue = np.arange(count)
        self._running = np.ones(count, dtype=bool)

    def advance(self, loop: Callable[..., int], shared: tuple[Array, ...]) -> BatchResult | None:
        """Call the loop once. Return the result if all trials have ended, or else None."""
        ended = loop(self._queue, *self._arrays, *shared)
        self._running[self._reports[:ended, slots.SLOT]] = False
        self._queue = self._queue[self._running[self._queue]]
        if len(self._queue):
            return None
        physics, frames = self._physics, self._frames[:, 0]
        if (frames[:, STATE] == OVERLAP).any():
            raise physics.classifier.overlap_error()
        if physics.dynamics.inertial:
            half_kicks = physics.half_kick.ravel() * self._points[:, 2]
            with np.errstate(invalid="ignore"):
                frames[:, -half_kicks.shape[1] :] -= half_kicks
        lengths = self._max_frames - self._requests[:, slots.REMAINING].astype(np.int64)
        return BatchResult(frames, lengths, self._requests[:, slots.LAMBDA_MAX])
