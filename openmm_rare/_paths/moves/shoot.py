"""Two-way shooting.

At a fixed length: Dellago, Bolhuis and Chandler, J. Chem. Phys. 108, 9236 (1998). At a flexible length: van Erp,
Moroni and Bolhuis, J. Chem. Phys. 118, 7762 (2003), section III.
"""

import sys

import numpy as np

from openmm_rare._engines.base import Snapshot
from openmm_rare._paths.context import MoveContext, Outcome, Trial
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.base import PathEnsemble
from openmm_rare._paths.path import Path


def shoot(
    path: Path,
    ensemble: PathEnsemble,
    context: MoveContext,
    random: np.random.Generator,
    kick_size: float | None = None,
) -> Routine[Trial]:
    """Pick a shooting point at random, change its momenta, and integrate both ways until the path ends.

    A new path that belongs is accepted with probability min(1, N_old / N_new), where N counts the shooting points.
    `kick_size` is the `size` of `MoveContext.kick`.
    """
    points = ensemble.shooting_points(path)
    frame = points[int(random.random() * len(points))]
    return shoot_at(path, frame, ensemble, context, random, kick_size)


def shoot_at(
    path: Path,
    frame: int,
    ensemble: PathEnsemble,
    context: MoveContext,
    random: np.random.Generator,
    kick_size: float | None = None,
) -> Routine[Trial]:
    """Do the rest of `shoot`, for a frame that has been picked uniformly from the shooting points."""
    points = ensemble.shooting_points(path)
    most_points = len(points) if ensemble.has_fixed_length else drawn_limit(len(points), random.random())
    seeds = random.random(), random.random()
    point = context.kick(path.snapshot(frame), random, kick_size)
    if point is None:
        return Trial(Outcome.BAD_KICK)
    return (yield from ensemble.grow(point, frame, most_points, context, seeds))


def shoot_from(
    point: Snapshot, frame: int, ensemble: PathEnsemble, context: MoveContext, random: np.random.Generator
) -> Routine[Trial]:
    """Integrate both ways from `point`, which replaces frame number `frame`, and accept the path if it belongs.

    This alone does not keep detailed balance: the caller must still weigh the chance of picking the point on the new
    path, at `Trial.shooting_frame`, against that on the old.
    """
    return ensemble.grow(point, frame, sys.maxsize, context, random.random(2).tolist())


def drawn_limit(points: int, u_accept: float) -> int:
    """Return the most shooting points that the new path may have, if the old one has `points`.

    It is the test against min(1, N_old / N_new), made in advance so that a trial can end early (the paper's Eq. 17).
    """
    return int(points / (1 - u_accept))
