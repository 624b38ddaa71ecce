"""Monte Carlo moves in path space: the built-in ones, what is needed to write another, and a way to try one.

A move is a generator function `move(path, ensemble, context, random)`. It asks for dynamics by yielding a `Propagate`,
is sent the `Segment`, and returns a `Trial`. It must keep detailed balance, which `openmm_rare.testing` tests.
"""

from openmm_rare._engines.base import Propagate, Segment, Snapshot, Until
from openmm_rare._paths.context import Move, MoveContext, Outcome, Trial
from openmm_rare._paths.moves.one_way import shoot_one_way
from openmm_rare._paths.moves.shoot import shoot, shoot_from
from openmm_rare._paths.moves.weighted_shooting import WeightedShooting
from openmm_rare._paths.path import Path
from openmm_rare._runner.move_runner import MoveRunner

__all__ = [
    "Move",
    "MoveContext",
    "MoveRunner",
    "Outcome",
    "Path",
    "Propagate",
    "Segment",
    "Snapshot",
    "Trial",
    "Until",
    "WeightedShooting",
    "shoot",
    "shoot_from",
    "shoot_one_way",
]
