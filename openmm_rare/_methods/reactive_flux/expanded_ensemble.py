"""Umbrella sampling in an expanded ensemble, in which each chain hops between the windows."""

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

_CHUNK_WORK = 2**21  # steps times coordinates, between two chances to abandon the work
_MOST_FAILURES = 20


class UmbrellaSample(NamedTuple):
    """The chains after some umbrella sampling, and the structures that they visited."""

    chains: Chains
    trace: Trace
    states: Array  # of the trace's structures, at rest
    steps: int
    failures: int


def expanded_ensemble(
    chains: Chains, umbrella: UmbrellaWindows, hops: int, context: MoveContext, random: np.random.Generator
) -> Routine[UmbrellaSample]:
    """Advance the chains by `hops` hops, in chunks between which the routine can be dropped.

    A chunk that ends in NaN is run again with fresh velocities.
    """
    assert context.sampler is not None
    chunk_hops = max(1, _CHUNK_WORK // (umbrella.steps * chains.positions.size))
    traces, states, done, steps, failures = [], [], 0, 0, 0
    while done < hops:
        after, trace = context.sampler.expanded_ensemble(chains, umbrella, min(chunk_hops, hops - done), random)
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
