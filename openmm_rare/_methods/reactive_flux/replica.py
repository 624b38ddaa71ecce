"""A replica: chains that wander among the windows, and shots from the structures that they find on the barrier."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from openmm_rare._methods.reactive_flux import held
from openmm_rare._methods.reactive_flux.checks import check
from openmm_rare._methods.reactive_flux.records import STATICS, Plan
from openmm_rare._methods.reactive_flux.shots import frame_grid, shoot
from openmm_rare._methods.reactive_flux.wandering import Walk, wander
from openmm_rare._model.arrays import Array
from openmm_rare._model.gauge import REACTANT
from openmm_rare._model.windows import Chains
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.streams import Stream
from openmm_rare._sampling.contract import Bench, Phase, Problem
from openmm_rare._tags import stored

_SALVO_BYTES = 2**24
Row = tuple[str, tuple[Any, ...]]  # a table, and a record from its steps on


@stored("reactive_flux.replica")
@dataclass
class FluxReplica:
    index: int
    chains: Chains
    ends: Array  # for each chain, -1 if it was last in the first window, 1 if in the last, and 0 if in neither yet
    fixed: held.Held | None
    cycle: int = 0
    passages: int = 0  # in burn-in
    samples: list[Array] = field(default_factory=list)  # of this round: rows of the order parameter, window and state

    def finished(self, plan: Plan) -> bool:
        return self.cycle >= plan.cycles

    def advance(self, problem: Problem, plan: Plan, bench: Bench) -> Routine[None]:
        assert plan.ladder is not None
        stream, kit = Stream(problem.seed, int(plan.phase), self.index), bench.kit
        while not (self.finished(plan) or bench.pause()):
            random, fixed, rows = stream.at(self.cycle), self.fixed, []
            walk = yield from wander(self.chains, plan.ladder, plan.hops, kit, random)
            ends, passages = _passages(self.ends, walk.trace.windows, len(plan.ladder.windows) - 1)
            if fixed is not None and plan.nodes is not None:
                holding = held.hold(fixed, plan.nodes, plan.ladder.friction, problem.physics, kit.momenta, random)
                fixed, *sums = yield from holding
                rows += [("mean_force", (held.STEPS, node, *row)) for node, row in enumerate(zip(*sums, strict=True))]
            if plan.phase is Phase.PRODUCTION:
                rows += yield from _measure(walk, passages, problem, plan, bench, random)
            else:
                rows.append(("umbrella", (walk.steps, *[0.0] * len(STATICS), passages, 0, walk.failures)))
                first = -self.cycle * plan.hops % plan.stride
                sample = np.stack((walk.trace.order, walk.trace.windows, walk.states), axis=-1)
                self.samples.append(sample[first :: plan.stride].reshape(-1, 3))
                self.passages += passages
            for table, row in rows:
                bench.record(table, (plan.phase, self.cycle, self.index, *row))
            self.chains, self.ends, self.fixed, self.cycle = walk.chains, ends, fixed, self.cycle + 1


def _passages(ends: Array, windows: Array, last: int) -> tuple[Array, int]:
    """The chains' new ends, and how often they went from one end of the ladder to the other."""
    visits = np.vstack((ends, (windows == last).astype(np.int64) - (windows == 0))).T
    touched = [chain[chain != 0] for chain in visits]
    latest = np.array([chain[-1] if len(chain) else 0 for chain in touched], dtype=np.int64)
    return latest, sum(int(np.count_nonzero(np.diff(chain))) for chain in touched)


def _measure(
    walk: Walk, passages: int, problem: Problem, plan: Plan, bench: Bench, random: np.random.Generator
) -> Routine[list[Row]]:
    physics, barrier = problem.physics, plan.barrier
    assert plan.ladder is not None and barrier is not None
    order, states = walk.trace.order.ravel(), walk.states.ravel()
    structures = walk.trace.positions.reshape(len(order), physics.atoms, -1)
    weights = plan.ladder.weights(order)
    slab, starts, below = weights * barrier.slab(order), weights * barrier.starts(order), order < barrier.top
    outflow = np.sum(slab[slab > 0] * _outward_speeds(structures[slab > 0], problem, bench, random))
    inner = 0.0 if plan.nodes is None else weights[below & (order > plan.nodes[0])].sum()
    misplaced = int(np.where(order < barrier.surface, states > REACTANT, states == REACTANT).sum())
    statics = (weights[below].sum(), inner, slab.sum(), outflow, starts.sum())
    rows: list[Row] = [("umbrella", (walk.steps, *statics, passages, misplaced, walk.failures))]
    bins = np.searchsorted(barrier.edges, order)
    masses = np.bincount(bins, weights, len(barrier.edges) + 1)[1:-1]
    rows += [("histogram", (0, index, mass)) for index, mass in enumerate(masses.tolist()) if mass]

    # Systematic resampling: each structure gets as many shots as its weight is worth, on average.
    marks = np.floor(np.cumsum(plan.intensity * starts) + random.random())
    picks = np.repeat(np.arange(len(order)), np.diff(marks, prepend=0).astype(np.intp))
    long, grid = random.random(len(picks)) < plan.long_share, frame_grid(problem)
    for group, times in ((picks[long], grid), (picks[~long], grid[: plan.horizon])):
        size = max(1, _SALVO_BYTES // physics.frame_bytes)
        for first in range(0, len(group), size):
            part = group[first : first + size]
            salvo = yield from shoot(structures, part, times, barrier, problem, bench.kit, random)
            counts = (len(part), salvo.unfinished * (len(times) == len(grid)), salvo.not_finite, salvo.inside)
            steps = salvo.frames * physics.dynamics.steps_per_frame
            rows.append(("shots", (steps, len(times), salvo.norm, salvo.effective, *counts)))
            rows += [("kappa", (0, time, *changes)) for time, changes in enumerate(salvo.changes.tolist())]
    if plan.transit:
        row = yield from check(structures, weights * below, starts, plan.transit, problem, bench.kit, random)
        rows.append(("checks", row))
    return rows


def _outward_speeds(structures: Array, problem: Problem, bench: Bench, random: np.random.Generator) -> Array:
    """The mean of max(dq/dt, 0) at each structure. With constraints it has no formula, and is drawn."""
    physics = problem.physics
    assert physics.coordinate is not None and physics.dynamics.kT is not None
    gradient = physics.coordinate.read(structures)[1]
    if physics.constrained:
        draws = [(gradient * bench.kit.momenta.maxwell(structures, random)).sum(axis=(1, 2)) for _ in range(4)]
        return np.abs(draws).mean(axis=0) / 2
    return np.sqrt(physics.dynamics.kT * (physics.inverse_masses * gradient**2).sum(axis=(1, 2)) / (2 * math.pi))
