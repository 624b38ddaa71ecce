"""Umbrella sampling as a routine, which can be abandoned and which outlives a blow-up."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import BROKEN, OVERLAP
from openmm_rare._engines.base import Trace
from openmm_rare._errors import RunError
from openmm_rare._paths.context import MoveContext
from openmm_rare._paths.driver import Routine
from openmm_rare._systems.windows import Chains, UmbrellaWindows

_TURN = 2**21  # steps times coordinates, between two chances to abandon the work
_MOST_FAILURES = 20


class UmbrellaSample(NamedTuple):
    chains: Chains
    trace: Trace
    states: Array  # of the trace's structures, at rest
    steps: int
    failures: int


def expanded_ensemble(
    chains: Chains, umbrella: UmbrellaWindows, hops: int, context: MoveContext, random: np.random.Generator
) -> Routine[UmbrellaSample]:
    assert context.sampler is not None
    turn = max(1, _TURN // (umbrella.steps * chains.positions.size))
    traces, states, done, steps, failures = [], [], 0, 0, 0
    while done < hops:
        after, trace = context.sampler.expanded_ensemble(chains, umbrella, min(turn, hops - done), random)
        steps += trace.order.size * umbrella.steps
        codes = context.classifier.read_many(trace.positions, np.zeros_like(trace.positions))[1]
        if np.isfinite(trace.order).all() and np.isfinite(after.velocities).all() and (codes != BROKEN).all():
            if (codes == OVERLAP).any():
                raise context.classifier.overlap_error()
            chains, done = after, done + len(trace.order)
            traces.append(trace)
            states.append(codes)
        elif (failures := failures + 1) < _MOST_FAILURES:
            chains = replace(chains, velocities=context.momenta.maxwell(chains.positions, random))
        else:
            raise RunError(
                f"umbrella sampling ended in NaN {_MOST_FAILURES} times. Lower dynamics.timestep, and check that the "
                "order parameter rises from the reactant to the product and is defined everywhere."
            )
        yield []
    whole = Trace(*map(np.concatenate, zip(*traces, strict=True)))
    return UmbrellaSample(chains, whole, np.concatenate(states), steps, failures)
