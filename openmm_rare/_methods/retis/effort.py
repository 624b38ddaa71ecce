"""How often [0-] moves. Its paths can be far longer than all the others together, or far shorter."""

import math

import numpy as np

from openmm_rare._methods.retis.replica import RetisPlan, only_swaps
from openmm_rare._sampling.interfaces.effort import with_transfers
from openmm_rare._sampling.interfaces.plan import Effort
from openmm_rare._sampling.interfaces.sums import TisCounts
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.tuning import SHOT_STEPS
from openmm_rare._statistics.errors import Factor

_MOST_ROUNDS = 40  # in a cycle in which [0-] moves
_LONGEST_PERIOD = 32  # cycles
_EXIT_STAGES = 2  # the lowest ones, whose outcome depends mostly on where a path leaves the reactant
# Of the cost of [0-] over that of the rest. The least keeps new exits coming, whose worth no variance shows at first.
_FIRST_RATIO, _LEAST_RATIO, _LEAST_WITH_SUB_BASINS, _MOST_RATIO = 0.4, 0.2, 0.6, 4.0


def first_effort(problem: Problem, ensembles: int, exit_frames: float, rest_frames: float) -> Effort:
    """Return the effort for burn-in.

    `exit_frames` is the cost of a round of [0-], or 0 if that is not known. `rest_frames` is that of the other moves.
    """
    rounds = _FIRST_RATIO * rest_frames / exit_frames if exit_frames else 2
    return _effort(problem, ensembles, min(rounds, 2), max(exit_frames, 1.0), rest_frames)


def best_effort(problem: Problem, plan: RetisPlan, counts: TisCounts) -> Effort:
    """Return the effort that gives the least error for the time.

    The moves of [0-] alone change where paths leave the reactant. So they answer for the variance of the flux, and for
    what the lowest stages have beyond that of independent paths.
    """
    others, steps, shots = counts.others, counts.steps.sum(axis=(0, 1)), counts.shots.sum(axis=(0, 1))
    cycles, moves = int(others["samples"][..., 0].sum()), int(others["minus_moves"].sum())
    successes, tried = counts.successes.sum(axis=(0, 1)), counts.tried.sum(axis=(0, 1))
    if not (moves and successes.all()):
        return plan.effort
    subpaths = [1 if cap is None else plan.subpaths for cap in plan.all_caps]
    own_cost, rest_cost = others["minus_steps"].sum() + SHOT_STEPS * moves, steps.sum() + SHOT_STEPS * shots @ subpaths

    stages = counts.successes / successes - counts.tried / tried
    flux = Factor.ratio(counts.crossings, counts.flux_frames)
    independent = 1.5 * float(np.sum((tried / successes - 1)[:_EXIT_STAGES])) / cycles
    exits = Factor(1.0, flux.deviations + stages[..., :_EXIT_STAGES].sum(axis=2)).scatter.variance
    own = max(flux.scatter.variance, exits - independent)
    rest = max(Factor(1.0, stages[..., _EXIT_STAGES:].sum(axis=2)).scatter.variance + independent, 1 / cycles)

    least = _LEAST_RATIO if problem.sub_basin_bias is None else _LEAST_WITH_SUB_BASINS
    best = math.sqrt(own * own_cost / (rest * rest_cost)) if math.isfinite(own + rest) else _FIRST_RATIO
    rounds = float(np.clip(best, least, _MOST_RATIO)) * (rest_cost / cycles) / (own_cost / moves)
    rest_frames = rest_cost / cycles / problem.physics.dynamics.steps_per_frame
    return _effort(problem, len(shots), rounds, others["minus_frames"].sum() / moves, rest_frames)


def _effort(problem: Problem, ensembles: int, rounds: float, minus_frames: float, rest_frames: float) -> Effort:
    """Return the effort with about so many rounds of [0-] in a cycle, on average."""
    fewest = 1 if only_swaps(problem) else 2
    period = int(np.clip(round(fewest / rounds), 1, _LONGEST_PERIOD))
    at_once = fewest * round(float(np.clip(rounds, fewest, _MOST_ROUNDS)) / fewest)
    effort, rounds = Effort((at_once,) + (1,) * (ensembles - 1), 0, zero_period=period), at_once / period
    return with_transfers(effort, problem, rounds, minus_frames, rest_frames + rounds * minus_frames)
