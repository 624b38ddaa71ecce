"""Placing interfaces one after another, each where a fixed share of the paths from the last one gets to."""

import math
from collections.abc import Sequence

import numpy as np

from openmm_rare._model.arrays import Array

TARGET = 0.25  # crossing probability from one level to the next
MOST_FRUITLESS = 30  # rounds without progress, after which a run with no other limit gives up
_GOOD_ENOUGH = 0.15  # for the last stage, or to go straight to a given interface
_MOST_LEVELS = 150
_STALL_LEVELS = 8  # the climb has stalled if so many levels gain less than this share of its height:
_STALL_GAIN = 1e-3


def next_level(reaches: Array, level: float, goal: float) -> float | None:
    """The level, up to `goal`, that a share of `reaches` closest to the target has crossed. None if none is new."""
    if np.mean(reaches >= goal) >= _GOOD_ENOUGH:
        return goal
    values, counts = np.unique(np.minimum(reaches, goal), return_counts=True)
    if len(values) == 1:
        return None
    shares = np.cumsum(counts[::-1])[::-1] / len(reaches)
    best = 1 + int(np.argmin(np.abs(np.log(shares[1:] / TARGET))))
    chosen = float(values[best])
    if chosen == goal:
        return goal
    digits = 2 - math.floor(math.log10(chosen - values[0]))
    rounded = round(math.floor(chosen * 10.0**digits) / 10.0**digits, digits)
    return rounded if level < rounded <= chosen else chosen


def has_stalled(levels: Sequence[float]) -> bool:
    creeping = len(levels) > _STALL_LEVELS and levels[-1] - levels[-_STALL_LEVELS] < _STALL_GAIN * (
        levels[-1] - levels[0]
    )
    return creeping or len(levels) >= _MOST_LEVELS
