"""Getting a stalled bootstrap past its level, with paths that are shot from the user's trajectories.

They fill only the ensembles beyond that level. The chance of getting there is measured in production, from the
bootstrap's own paths below, so the trajectories cannot raise it.
"""

import math
from dataclasses import dataclass

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._sampling.bootstrap.chains import BootstrapRound
from openmm_rare._sampling.bootstrap.seeded import SeededChain, SeededRound, guides_of
from openmm_rare._sampling.evidence import find_route
from openmm_rare._sampling.phases import Round
from openmm_rare._sampling.problem import Problem
from openmm_rare._tags import stored

_MARGIN = 0.02  # of the way from the stall to the trajectories' end, by which the new level lies beyond it
_LEAST_SHARE = 0.1  # of the rate, on the route of a trajectory


@stored("bootstrap.bridge_round")
@dataclass(frozen=True, kw_only=True)
class BridgeRound(SeededRound):
    """A round of shooting from the user's trajectories, for paths that cross `level`."""

    postponed: BootstrapRound  # at which the bootstrap has stalled
    top: float  # the order parameter that its paths reach


def bridge_round(problem: Problem, postponed: BootstrapRound, top: float, goal: float, size: int) -> Round | None:
    """Return the first round, or None if no trajectory gets beyond `top`. `goal` is the next given interface."""
    read = problem.physics.classifier.read_many
    guides = [guide for guide in guides_of(problem, size) if _on_a_likely_route(guide, problem)]
    orders = [read(guide, np.zeros_like(guide))[0] for guide in guides]
    highest = max((float(order.max()) for order in orders), default=-math.inf)
    if not highest > top:
        return None
    level = min(goal, top + _MARGIN * (highest - top))
    useful = [number for number, order in enumerate(orders) if order.max() >= level]
    places = [(int(np.argmax(orders[number] >= level)) + 0.5) / len(orders[number]) for number in useful]
    plan = BridgeRound(0, [guides[number] for number in useful], level, postponed=postponed, top=top)
    return Round(plan, [SeededChain(index, places[index % len(places)]) for index in range(size)])


def _on_a_likely_route(guide: Array, problem: Problem) -> bool:
    """Return whether the search gives a guide's route a fair share of the rate, or knows no routes."""
    if problem.landscape is None or (found := find_route(guide, problem)) is None:
        return True
    return found[0] >= 0 and problem.landscape.routes[found[0]].share >= _LEAST_SHARE
