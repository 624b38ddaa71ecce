"""Shooting at a fixed path length: Dellago, Bolhuis and Chandler, J. Chem. Phys. 108, 9236 (1998)."""

import numpy as np

from openmm_rare._paths.driver import Routine
from openmm_rare._paths.fixed import Fixed
from openmm_rare._paths.path import Path
from openmm_rare._paths.toolkit import Outcome, Toolkit, Trial


def shoot_fixed(path: Path, ensemble: Fixed, size: float, kit: Toolkit, random: np.random.Generator) -> Routine[Trial]:
    """Kick any frame, and integrate from it back to the first frame and on to the last."""
    place, *noises = random.random(3).tolist()
    point = kit.momenta.kick(path.snapshot(frame := int(place * path.length)), size, random)
    if point is None:
        return Trial(Outcome.BAD_KICK, 0)
    if (piece := kit.frame(point)).end < 0:
        return Trial(Outcome.NOT_FINITE, 0)
    return (yield from ensemble.grown(piece, frame, noises))
