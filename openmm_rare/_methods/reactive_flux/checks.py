"""Two things that reactive flux assumes, tested with a few trajectories of the true dynamics throughout production.

All that lies below the top belongs to the reactant, and a trajectory that reaches a state stays on that side.
"""

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import NO_STATE, REACTANT
from openmm_rare._engines.base import Propagate, Segment, Snapshot, Until
from openmm_rare._paths.context import MoveContext
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.path import Path
from openmm_rare._sampling.problem import Problem
from openmm_rare._statistics.errors import Mean

# Weights: of the population that is tested, and of the part that does not reach the reactant. Counts: of trajectories
# from the barrier that reach a state, and of those that go straight on to the other.
CHECKS = ("tested", "strayed", "landed", "bounced")
_ARRIVAL_TRANSITS, _STABILITY_TRANSITS = 30, 4  # each test's wait, in mean times from the barrier to a state
CHECK_TRANSITS = _STABILITY_TRANSITS + 2  # about what both tests cost, in the same unit
_DRAWS = 4  # from the population. Many lie in the reactant, and cost nothing
_MOST_STRAYS, _MOST_BOUNCES = 0.05, 0.15


def check(
    structures: Array,
    population: Array,
    starts: Array,
    transit: int,
    problem: Problem,
    context: MoveContext,
    random: np.random.Generator,
) -> Routine[dict[str, float]]:
    """Run both tests, and return the columns of a row of `checks`, with its steps.

    `population` and `starts` are weights of the structures. `transit` is the mean number of frames from the barrier to
    a state.
    """
    spent, any_state = 0, context.classifier.any_state

    def propagate(start: Path, states: int, transits: int) -> Routine[Path]:
        nonlocal spent
        frames = min(transits * transit, problem.max_frames)
        segment: Segment = yield Propagate(start.snapshot(0), Until(states), frames, random.random(), keep_all=False)
        spent += segment.length
        return Path.of(segment)

    def run_to_state(weights: Array) -> Routine[Path]:
        positions = structures[[random.choice(len(weights), p=weights / weights.sum())]]
        start = context.frame(Snapshot(positions[0], context.momenta.maxwell(positions, random)[0]))
        return (yield from propagate(start, any_state, _ARRIVAL_TRANSITS)) if start.end == NO_STATE else start

    tested, strayed, landed, bounced = float(population.sum()), 0.0, False, False
    for _ in range(_DRAWS if tested else 0):
        last = yield from run_to_state(population)
        strayed += (last.end != REACTANT) / _DRAWS
    if starts.any():
        last = yield from run_to_state(starts)
        landed = last.end >= REACTANT
        if landed:
            onward = yield from propagate(last, any_state & ~(1 << last.end), _STABILITY_TRANSITS)
            bounced = onward.end not in (last.end, NO_STATE)
    steps = spent * problem.physics.dynamics.steps_per_frame
    return {"steps": steps, "tested": tested, "strayed": tested * strayed, "landed": landed, "bounced": bounced}


def hidden_basin(sums: dict[str, Array], problem: Problem) -> list[str]:
    """Warn if much of the population below the top does not soon reach the reactant."""
    if not (share := _share_above(sums["strayed"], sums["tested"], _MOST_STRAYS)):
        return []
    reactant = problem.physics.classifier.states[0]
    return [
        f"A hidden basin: {share:.0%} of what lies below the top does not soon reach {reactant}, "
        "yet counts as the reactant, so the rate may be too low by that much. Make the state cover the bottom of every "
        "basin on its side, or use retis."
    ]


def unstable_states(sums: dict[str, Array]) -> list[str]:
    """Warn if many trajectories that reach one state go straight on to the other."""
    if not (share := _share_above(sums["bounced"], sums["landed"], _MOST_BOUNCES)):
        return []
    return [
        f"The states are not stable: {share:.0%} of the trajectories that reach one go straight on to the other, as "
        "with weak friction. The rate counts every arrival, and so is above that at which the populations relax. Put "
        "a limit on the energy in each state, and use retis."
    ]


def _share_above(parts: Array, totals: Array, limit: float) -> float:
    """Return parts / totals if that is clearly above the limit, and otherwise 0."""
    if np.count_nonzero(parts) < 4:
        return 0.0
    share = Mean.ratio(parts, totals)
    return share.value if share.value - 2 * float(np.linalg.norm(share.deviations)) > limit else 0.0
