"""What the replicas of the TIS family are asked to do in an epoch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from openmm_rare._paths.ensembles.tis import TisEnsemble
from openmm_rare._sampling.contract import CyclePlan
from openmm_rare._sampling.interfaces.shooting import ShootingMove
from openmm_rare._sampling.problem import Problem
from openmm_rare._tags import stored


@stored("tis.effort")
@dataclass(frozen=True)
class Effort:
    """What a replica does in one cycle."""

    shots: tuple[int, ...]  # in each ensemble
    flux_frames: int
    hop_chance: float = 0.0  # of a hop in the lowest ensemble
    hop_window: int = 1  # the `window` of `hop`
    hop_farthest: int = 1  # and its `farthest`
    transfer_spacing: int = 0  # frames in the reactant for each transfer between sub-basins, or 0 for none
    zero_period: int = 1  # in RETIS, [0-] moves only in one of so many cycles


@stored("tis.plan")
@dataclass(frozen=True, kw_only=True)
class TisPlan(CyclePlan):
    """The ensembles and their moves. The first three tuples have an entry for each ensemble."""

    interfaces: tuple[float, ...]
    stop_interfaces: tuple[float, ...]  # where paths end short of a state, or infinity
    kicks: tuple[float, ...]
    effort: Effort
    exchange: bool  # whether ensembles swap paths
    shooting: ShootingMove = field(default_factory=ShootingMove)
    replicas: int = 16
    wham: bool = False  # whether the path after a shot counts at every interface that it crosses
    surface: bool = False  # whether the flux is also taken from the velocities at the reactant's boundary
    boundary: float | None = None  # the order parameter there, for the improved flux

    @property
    def sparse(self) -> bool:
        """Whether the paths keep only some of their frames."""
        return False

    @property
    def targets(self) -> tuple[float, ...]:
        """What a path of each ensemble has to reach, to count as a success."""
        return (*self.interfaces[1:], math.inf)

    def ensembles(self, problem: Problem) -> Sequence[Any]:
        """Return the path ensembles, the lowest first. Their type depends on the method."""
        bounds = zip(self.interfaces, self.stop_interfaces, strict=True)
        return [TisEnsemble(problem.physics.classifier, level, problem.max_frames, stop) for level, stop in bounds]
