"""Umbrella sampling in the compiled loop, with a chain in each lane."""

from dataclasses import replace

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._engines.base import Trace
from openmm_rare._engines.compiled.cache import load_module
from openmm_rare._engines.compiled.engine import Code, coefficients, work_arrays
from openmm_rare._engines.compiled.lanes import WIDTH
from openmm_rare._systems.physics import Physics
from openmm_rare._systems.windows import Chains, UmbrellaWindows


class CompiledSampler:
    """A `Sampler` that runs `WIDTH` chains at a time."""

    def __init__(self, physics: Physics, code: Code) -> None:
        self._physics, self._terms = physics, code.terms
        self._expanded_ensemble = load_module(code.source).expanded_ensemble
        self._work = work_arrays(physics)

    def reset(self, seed: int) -> None:
        """Do nothing, since each call draws its noise from the generator that it is given."""

    def expanded_ensemble(
        self, chains: Chains, umbrella: UmbrellaWindows, hops: int, random: np.random.Generator
    ) -> tuple[Chains, Trace]:
        physics, work = self._physics, self._work
        dynamics = replace(
            physics.dynamics, kind="langevin", friction=umbrella.friction, steps_per_frame=umbrella.steps
        )
        constants = (*coefficients(physics, dynamics), dynamics.kT)
        count, *shape = chains.positions.shape
        freedom = chains.positions[0].size
        ends: list[list[Array]] = []
        traces: list[list[Array]] = []
        for first in range(0, count, WIDTH):
            used = min(WIDTH, count - first)
            lanes = first + np.arange(WIDTH) % used  # spare lanes repeat a chain, and are ignored
            work[0, :freedom] = chains.positions[lanes].reshape(WIDTH, -1).T
            work[1, :freedom] = chains.velocities[lanes].reshape(WIDTH, -1).T
            current = chains.windows[lanes].astype(np.int64)
            outputs = (np.empty((hops, WIDTH)), np.empty((hops, WIDTH), np.int64), np.empty((hops, WIDTH, freedom)))
            u_windows = random.random((hops, WIDTH))
            streams = random.integers(2**64, size=WIDTH, dtype=np.uint64)
            self._expanded_ensemble(
                umbrella.windows, u_windows, current, *outputs, streams, work, self._terms, *constants
            )
            ends.append([*(part[:freedom, :used].T.reshape(used, *shape).copy() for part in work[:2]), current[:used]])
            traces.append([part[:, :used] for part in outputs])
        orders, visited, positions = (np.concatenate(parts, axis=1) for parts in zip(*traces, strict=True))
        after = Chains(*map(np.concatenate, zip(*ends, strict=True)))
        return after, Trace(orders, visited, positions.reshape(hops, count, *shape))
