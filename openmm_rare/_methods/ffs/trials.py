"""Trials from stored states, each until the next interface or a state."""

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from openmm_rare._engines.base import Until, Volley
from openmm_rare._engines.frames import ORDER, STATE
from openmm_rare._model.arrays import Array
from openmm_rare._model.gauge import BROKEN, NO_STATE, Gauge
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.volley import fire
from openmm_rare._sampling.contract import Bench, Phase, Problem, Table

# A row for each volley. In preparation `cycle` counts the rounds of the pilot.
TRIALS = Table([("interface", "i2"), ("trials", "i4"), ("successes", "i4"), ("capped", "i4"), ("not_finite", "i4")])


class Owner(IntEnum):
    """Keeps the random streams of a run apart."""

    FLUX = 0
    TRIAL = 1
    CHOICE = 2
    SAMPLE = 3
    PILOT = 4


@dataclass
class Shots:
    """With an entry for each trial. A trial of length 0 ended where it started."""

    frames: Array  # the last
    lengths: Array
    success: Array
    reaches: Array  # the highest interface that it crossed
    trails: list[Array] | None  # of those that ran


def passed(frames: Array, target: float, gauge: Gauge) -> Array:
    """Whether each frame is a success for the stage that leads to `target`."""
    state = frames[:, STATE]
    arrived = gauge.are_products(state)
    return arrived | ((state == NO_STATE) & (frames[:, ORDER] >= target))


def try_from(
    starts: Array,
    target: float,
    problem: Problem,
    bench: Bench,
    place: tuple[Phase, int, int, int],
    random: np.random.Generator,
    traced: bool = False,
) -> Routine[Shots]:
    """Fire and record one trial from each frame. `place` is the phase, cycle, replica and interface.

    A frame can be past the target already, having jumped several interfaces at once. Its trial is a success on the
    spot, with no dynamics.
    """
    gauge, physics = bench.kit.gauge, problem.physics
    running = (starts[:, STATE] == NO_STATE) & (starts[:, ORDER] < target)
    trails: list[Array] | None = [] if traced else None
    moving = starts if running.all() else starts.compress(running, axis=0)
    volley = Volley(moving, Until(gauge.any_state, above=target), problem.max_frames, random.random(len(moving)))
    frames, lengths, peaks = yield from fire(volley, physics, bench.kit, trails)
    if moving is not starts:
        ran, frames = (frames, lengths, peaks), starts.copy()
        lengths, peaks = np.zeros(len(starts), dtype=np.int64), np.full(len(starts), -math.inf)
        frames[running], lengths[running], peaks[running] = ran

    success, state = passed(frames, target, gauge), frames[:, STATE]
    counts = (np.count_nonzero(which) for which in (success, (state == NO_STATE) & ~success, state == BROKEN))
    steps = int(lengths.sum()) * physics.dynamics.steps_per_frame
    bench.record("trials", (*place[:3], steps, place[3], len(starts), *counts))
    reaches = np.where(success & (state != NO_STATE), math.inf, np.maximum(peaks, starts[:, ORDER]))
    return Shots(frames, lengths, success, reaches, trails)


def allotted(points: int, trials: int, luck: float) -> Array:
    """The trials of each point, as even as can be. Each has the same expectation, as if they were drawn at random."""
    return np.diff(np.floor(np.arange(points + 1) * (trials / points) + luck).astype(np.int64))
