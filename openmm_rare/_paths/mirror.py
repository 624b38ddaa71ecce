"""A problem of two states as seen from the product: the states change places, and the order parameter its sign."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from openmm_rare._engines.base import Propagate, Segment, Until
from openmm_rare._engines.frames import ORDER, STATE, peak_of
from openmm_rare._model.arrays import Array
from openmm_rare._model.gauge import NO_STATE, REACTANT, Gauge
from openmm_rare._paths.driver import Routine

_T = TypeVar("_T")
_PRODUCT = REACTANT + 1


@dataclass(frozen=True)
class MirrorGauge(Gauge):
    """Only for single frames. Engines keep the true gauge, and `mirrored` translates what they answer."""

    @classmethod
    def of(cls, gauge: Gauge) -> "MirrorGauge":
        return cls(gauge.kernel, gauge.states[::-1], gauge.products, gauge.reversible)

    def read(self, positions: Array, velocities: Array) -> tuple[float, int]:
        order, state = super().read(positions, velocities)
        return -order, _other(state)


def mirrored(routine: Routine[_T]) -> Routine[_T]:
    """Run a routine that was written for the reactant in the product. Its stop rules may name states only."""
    segment: Segment | None = None
    while True:
        try:
            request = routine.send(segment)
        except StopIteration as done:
            return done.value
        assert isinstance(request, Propagate)
        states = sum(1 << _other(code) for code in (NO_STATE, REACTANT, _PRODUCT) if request.until.states >> code & 1)
        seen: Segment = yield request._replace(until=Until(states))
        frames, codes = seen.frames, seen.frames[:, STATE]
        frames[:, ORDER], frames[:, STATE] = -frames[:, ORDER], np.where(codes > 0, REACTANT + _PRODUCT - codes, codes)
        segment = replace(seen, peak=peak_of(frames), end=_other(seen.end))


def _other(state: int) -> int:
    return REACTANT + _PRODUCT - state if state > 0 else state
