"""Umbrella sampling as a routine, which can be abandoned and which outlives a blow-up."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from openmm_rare._engines.base import Trace
from openmm_rare._errors import RunError
from openmm_rare._model.arrays import Array
from openmm_rare._model.gauge import BROKEN, OVERLAP
from openmm_rare._model.windows import Chains, Ladder
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.toolkit import Toolkit

_TURN = 2**21  # steps times coordinates, between two chances to abandon the work
_MOST_FAILURES = 20


class Walk(NamedTuple):
    chains: Chains
    trace: Trace
    states: Array  # of the trace's structures, at rest
    steps: int
    failures: int


def wander(chains: Chains, ladder: Ladder, hops: int, kit: Toolkit, random: np.random.Generator) -> Routine[Walk]:
    assert kit.sampler is not None
    turn = max(1, _TURN // (ladder.steps * chains.positions.size))
    traces, states, done, steps, failures = [], [], 0, 0, 0
    while done < hops:
        after, trace = kit.sampler.wander(chains, ladder, min(turn, hops - done), random)
        steps += trace.order.size * ladder.steps
        codes = kit.gauge.read_many(trace.positions, np.zeros_like(trace.positions))[1]
        if np.isfinite(trace.order).all() and np.isfinite(after.velocities).all() and (codes != BROKEN).all():
            if (codes == OVERLAP).any():
                raise kit.gauge.overlap_error()
            chains, done = after, done + len(trace.order)
            traces.append(trace)
            states.append(codes)
        elif (failures := failures + 1) < _MOST_FAILURES:
            chains = replace(chains, velocities=kit.momenta.maxwell(chains.positions, random))
        else:
            raise RunError(
                f"umbrella sampling ended in NaN {_MOST_FAILURES} times. Lower dynamics.timestep, and check that the "
                "order parameter rises from the reactant to the product and is defined everywhere."
            )
        yield []
    whole = Trace(*map(np.concatenate, zip(*traces, strict=True)))
    return Walk(chains, whole, np.concatenate(states), steps, failures)
