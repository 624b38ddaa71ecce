"""One-way shooting, for dynamics with noise: Bolhuis, J. Phys.: Condens. Matter 15, S113 (2003)."""

import numpy as np

from openmm_rare._engines.base import Ending, Propagate, Segment
from openmm_rare._paths.context import MoveContext, Outcome, Trial, unfinished
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.base import FlexibleEnsemble
from openmm_rare._paths.moves.shoot import drawn_limit
from openmm_rare._paths.path import Path


def shoot_one_way(
    path: Path, ensemble: FlexibleEnsemble, context: MoveContext, random: np.random.Generator
) -> Routine[Trial]:
    """Cut the path between two frames, keep one side at random, and grow the other anew with fresh noise.

    A new path that belongs is accepted with probability min(1, N_old / N_new), where N counts the places to cut. The
    dynamics must have noise, and the ensemble's paths a flexible length.
    """
    u_frame, u_direction, u_accept, seed = random.random(4).tolist()
    cut, backward = 1 + int(u_frame * (path.length - 1)), u_direction < 0.5
    kept = path.cut(cut, path.length) if backward else path.cut(0, cut)
    most_cuts = drawn_limit(path.length - 1, u_accept)
    longest, overrun = ensemble.length_limit(most_cuts - 1)  # n cuts span n - 1 inner frames
    if kept.length >= longest:
        return Trial(overrun)

    start = kept.snapshot(0 if backward else -1)
    grown: Segment = yield Propagate(start, ensemble.until, longest - kept.length, seed, backward)
    if grown.ending is not Ending.STOPPED:
        return Trial(unfinished(grown, overrun), grown.length)
    if backward and not ensemble.starts_in(grown.end):
        return Trial(Outcome.WRONG_START, grown.length)
    trial = Path.of(grown, backward=True) + kept if backward else kept + Path.of(grown)
    if not ensemble.admits(trial):
        return Trial(Outcome.NO_CROSSING, grown.length)
    return Trial(Outcome.ACCEPTED, grown.length, trial)
