"""Hopping to another excursion of the same trajectory.

Shooting cannot turn a path that leaves the reactant on one side into a path that leaves on another, since no path
passes through the reactant. This move does, so that every channel gets its true weight.
"""

import numpy as np

from openmm_rare._cv.classifier import NO_STATE, REACTANT
from openmm_rare._engines.base import Ending, Propagate, Segment, Until
from openmm_rare._paths.context import Outcome, Trial
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.tis import TisEnsemble
from openmm_rare._paths.excursions import crossing_excursions
from openmm_rare._paths.path import Path


def hop(path: Path, ensemble: TisEnsemble, window: int, farthest: int, random: np.random.Generator) -> Routine[Trial]:
    """Follow the dynamics beyond one end of the path, and take the nth excursion that crosses the interface.

    The direction is random and n is between 1 and `farthest`. There must be fewer than `window` frames, and no other
    state, between the two excursions. The same n in the other direction leads back across the same gap, so the move
    is reversible. The ensemble must have no stop interface.
    """
    classifier = ensemble.classifier
    backward = random.random() < 0.5
    skipped = int((farthest + 1) ** random.random()) - 1
    if not backward and path.end != REACTANT:
        return Trial(Outcome.NOT_IN_ENSEMBLE)

    # `ahead` runs away from the path, so against time when hopping backward. Its readings are those of true time.
    ahead = path.cut(0, 1).reversed() if backward else path.cut(path.length - 1, path.length)
    for until, limit in ((Until(classifier.other_states), window), (ensemble.until, ensemble.max_frames)):
        start = ahead.snapshot(-1).reversed() if backward else ahead.snapshot(-1)
        segment: Segment = yield Propagate(start, until, limit, random.random(), backward)
        ahead += Path.of(segment)
        if segment.ending is Ending.BROKEN:
            return Trial(Outcome.NOT_FINITE, ahead.length - 1)
        excursions = crossing_excursions(ahead, classifier, ensemble.interface)
        if len(excursions) > skipped:
            first, last = excursions[skipped]
            trial = ahead.cut(first, last + 1)
            if backward and trial.end != REACTANT:
                return Trial(Outcome.WRONG_START, ahead.length - 1)
            if trial.length > ensemble.max_frames:
                return Trial(Outcome.CAPPED, ahead.length - 1)
            return Trial(Outcome.ACCEPTED, ahead.length - 1, trial.reversed() if backward else trial)
        if segment.end != NO_STATE:
            break  # otherwise an excursion is under way, and it may be the one
    return Trial(Outcome.NO_CROSSING, ahead.length - 1)
