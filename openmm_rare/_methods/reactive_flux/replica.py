"""A replica of reactive flux: umbrella sampling, and shots from the structures that it finds on the barrier."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import REACTANT
from openmm_rare._methods.reactive_flux import constrained
from openmm_rare._methods.reactive_flux.checks import check
from openmm_rare._methods.reactive_flux.expanded_ensemble import UmbrellaSample, expanded_ensemble
from openmm_rare._methods.reactive_flux.records import STATICS, ReactiveFluxPlan
from openmm_rare._methods.reactive_flux.shots import CURVES, frame_grid, shoot_pairs
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.streams import Stream
from openmm_rare._sampling.contract import Replica
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import Phase
from openmm_rare._sampling.task import TaskContext
from openmm_rare._systems.windows import Chains
from openmm_rare._tags import stored

_BATCH_BYTES = 2**24
Row = tuple[str, dict[str, Any]]  # a table, and the columns of a record that waits for the end of the cycle


@stored("reactive_flux.replica")
@dataclass
class ReactiveFluxReplica(Replica[ReactiveFluxPlan]):
    """Chains that hop between the windows and, for the mean force, a constrained structure at each node."""

    chains: Chains
    ends: Array  # for each chain, -1 if it was last in the first window, 1 if in the last, and 0 if in neither yet
    fixed: constrained.ConstrainedState | None
    passages: int = 0  # in burn-in
    samples: list[Array] = field(default_factory=list)  # of this round: rows of the order parameter, window and state

    def advance(self, problem: Problem, plan: ReactiveFluxPlan, task: TaskContext) -> Routine[None]:
        assert plan.umbrella is not None
        stream, context = Stream(problem.seed, int(plan.phase), self.index), task.context
        while not (self.finished(plan) or task.pause()):
            random, fixed, rows = stream.at(self.cycle), self.fixed, []
            umbrella_sample = yield from expanded_ensemble(self.chains, plan.umbrella, plan.hops, context, random)
            ends, passages = _passages(self.ends, umbrella_sample.trace.windows, len(plan.umbrella.windows) - 1)
            if fixed is not None and plan.nodes is not None:
                fixed, weights, slopes = yield from constrained.constrained_md(
                    fixed, plan.nodes, plan.umbrella.friction, problem.physics, context.momenta, random
                )
                for node in range(len(weights)):
                    sums = {"steps": constrained.STEPS, "node": node, "weight": weights[node], "slope": slopes[node]}
                    rows.append(("mean_force", sums))
            if plan.phase is Phase.PRODUCTION:
                checked = plan.transit > 0 and (self.cycle + self.index) % plan.check_stride == 0
                rows += yield from _measure(umbrella_sample, passages, checked, problem, plan, task, random)
            else:
                rows.append(_umbrella_row(umbrella_sample, dict.fromkeys(STATICS, 0.0), passages, misplaced=0))
                first = -self.cycle * plan.hops % plan.stride
                sample = np.stack(
                    (umbrella_sample.trace.order, umbrella_sample.trace.windows, umbrella_sample.states), axis=-1
                )
                self.samples.append(sample[first :: plan.stride].reshape(-1, 3))
                self.passages += passages
            for table, columns in rows:
                task.record(table, self.key(plan), **columns)
            self.chains, self.ends, self.fixed, self.cycle = umbrella_sample.chains, ends, fixed, self.cycle + 1


def _passages(ends: Array, windows: Array, last: int) -> tuple[Array, int]:
    """Return the chains' new `ends`, and how often they went between the first window and the last."""
    visits = np.vstack((ends, (windows == last).astype(np.int64) - (windows == 0))).T
    touched = [chain[chain != 0] for chain in visits]
    latest = np.array([chain[-1] if len(chain) else 0 for chain in touched], dtype=np.int64)
    return latest, sum(int(np.count_nonzero(np.diff(chain))) for chain in touched)


def _umbrella_row(umbrella_sample: UmbrellaSample, statics: dict[str, Any], passages: int, misplaced: int) -> Row:
    counts = {
        "steps": umbrella_sample.steps,
        "passages": passages,
        "misplaced": misplaced,
        "not_finite": umbrella_sample.failures,
    }
    return "umbrella", statics | counts


def _measure(
    umbrella_sample: UmbrellaSample,
    passages: int,
    checked: bool,
    problem: Problem,
    plan: ReactiveFluxPlan,
    task: TaskContext,
    random: np.random.Generator,
) -> Routine[list[Row]]:
    """Return the records of a cycle of production: the umbrella sums, the shots from its structures, and the checks."""
    physics, barrier = problem.physics, plan.barrier
    assert plan.umbrella is not None and barrier is not None
    order, states = umbrella_sample.trace.order.ravel(), umbrella_sample.states.ravel()
    structures = umbrella_sample.trace.positions.reshape(len(order), physics.atoms, -1)
    weights = plan.umbrella.weights(order)
    slab, starts, below = weights * barrier.slab(order), weights * barrier.starts(order), order < barrier.top
    outflow = np.sum(slab[slab > 0] * _outward_speeds(structures[slab > 0], problem, task, random))
    inner = 0.0 if plan.nodes is None else weights[below & (order > plan.nodes[0])].sum()
    misplaced = int(np.where(order < barrier.surface, states > REACTANT, states == REACTANT).sum())
    statics = {
        "reactant": weights[below].sum(),
        "inner": inner,
        "slab": slab.sum(),
        "outflow": outflow,
        "starts": starts.sum(),
    }
    rows = [_umbrella_row(umbrella_sample, statics, passages, misplaced)]
    bins = np.searchsorted(barrier.edges, order)
    masses = np.bincount(bins, weights, len(barrier.edges) + 1)[1:-1]
    rows += [("histogram", {"bin": index, "weight": mass}) for index, mass in enumerate(masses.tolist()) if mass]

    # Systematic resampling: each structure gets as many shots as its weight is worth, on average.
    marks = np.floor(np.cumsum(plan.intensity * starts) + random.random())
    picks = np.repeat(np.arange(len(order)), np.diff(marks, prepend=0).astype(np.intp))
    long, grid = random.random(len(picks)) < plan.long_share, frame_grid(problem)
    for group, times in ((picks[long], grid), (picks[~long], grid[: plan.horizon])):
        size = max(1, _BATCH_BYTES // physics.frame_bytes)
        for first in range(0, len(group), size):
            part = group[first : first + size]
            sums = yield from shoot_pairs(structures, part, times, barrier, problem, task.context, random)
            columns = {
                "steps": sums.frames * task.steps_per_frame,
                "times": len(times),
                "norm": sums.norm,
                "effective": sums.effective,
                "shots": len(part),
                "unfinished": sums.unfinished if len(times) == len(grid) else 0,
                "not_finite": sums.not_finite,
                "inside": sums.inside,
            }
            rows.append(("shots", columns))
            for time, changes in enumerate(sums.changes.tolist()):
                rows.append(("kappa", {"time": time, **dict(zip(CURVES, changes, strict=True))}))
    if checked:
        row = yield from check(structures, weights * below, starts, plan.transit, problem, task.context, random)
        rows.append(("checks", row))
    return rows


def _outward_speeds(structures: Array, problem: Problem, task: TaskContext, random: np.random.Generator) -> Array:
    """Return the mean of max(dq/dt, 0) at each structure. With constraints it has no formula, and is sampled."""
    physics = problem.physics
    assert physics.coordinate is not None and physics.dynamics.kT is not None
    gradient = physics.coordinate.read(structures)[1]
    if physics.constrained:
        draws = [(gradient * task.context.momenta.maxwell(structures, random)).sum(axis=(1, 2)) for _ in range(4)]
        return np.abs(draws).mean(axis=0) / 2
    return np.sqrt(physics.dynamics.kT * (physics.inverse_masses * gradient**2).sum(axis=(1, 2)) / (2 * math.pi))
