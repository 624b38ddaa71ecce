"""Shifting a path of fixed length along its trajectory: Bolhuis and others, Faraday Discuss. 110, 421 (1998)."""

import numpy as np

from openmm_rare._cv.classifier import REACTANT
from openmm_rare._paths.context import Outcome, Trial
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.fixed_length import FixedLengthEnsemble
from openmm_rare._paths.path import Path


def shift(path: Path, ensemble: FixedLengthEnsemble, farthest: int, random: np.random.Generator) -> Routine[Trial]:
    """Drop up to `farthest` frames at one end, and grow as many at the other. `farthest` must be below the length."""
    u_size, u_direction, *seeds = random.random(4).tolist()
    frames = 1 + int(u_size * farthest)
    if u_direction < 0.5:
        if path.reading(frames)[1] != REACTANT:
            return Trial(Outcome.WRONG_START)
        return (yield from ensemble.padded(path.cut(frames, path.length), 0, seeds))
    if not (ensemble.visits or ensemble.may_end_at(*path.reading(path.length - frames - 1))):
        return Trial(Outcome.NO_CROSSING)
    return (yield from ensemble.padded(path.cut(0, path.length - frames), frames, seeds))
