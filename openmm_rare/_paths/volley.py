"""Firing many trials at once, on any engine."""

from typing import Any

import numpy as np

from openmm_rare._engines.base import Ending, Landing, Propagate, Segment, Snapshot, Volley
from openmm_rare._engines.frames import COORDINATES
from openmm_rare._model.arrays import Array
from openmm_rare._model.physics import Physics
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.toolkit import Toolkit


def fire(volley: Volley, physics: Physics, kit: Toolkit, trails: list[Array] | None = None) -> Routine[Landing]:
    """If `trails` is given, each trial's frames are added to it, for their positions."""
    count = len(volley.starts)
    if kit.takes_volleys and count and trails is None:
        return (yield volley)
    landing = Landing(np.empty_like(volley.starts), np.empty(count, dtype=np.int64), np.empty(count))
    made: list[Any] = [None] * count
    lead = -int(physics.dynamics.inertial)

    def trial(index: int, noise: float) -> Routine[None]:
        phase = volley.starts[index, COORDINATES:].reshape(2, -1, physics.dimensions)
        start = Snapshot(phase[0], phase[1], lead)
        segment: Segment = yield Propagate(start, volley.until, volley.max_frames, noise, False, trails is not None)
        last = np.asarray(segment.frames[-1:])
        made[index] = None if trails is None else segment.frames
        if segment.lead != lead and segment.ending is not Ending.BROKEN:
            last = kit.momenta.leapfrog(last, segment.lead)
        landing.frames[index] = last[0]
        landing.lengths[index], landing.peaks[index] = segment.length, segment.peak

    yield [trial(index, noise) for index, noise in enumerate(volley.noises.tolist())]
    if trails is not None:
        trails += made
    return landing
