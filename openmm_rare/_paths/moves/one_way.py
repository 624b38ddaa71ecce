"""One-way shooting, for dynamics with noise: Bolhuis, J. Phys.: Condens. Matter 15, S113 (2003)."""

import numpy as np

from openmm_rare._engines.base import Ending, Propagate, Segment
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensemble import PathEnsemble
from openmm_rare._paths.extension import length_limit
from openmm_rare._paths.moves.shoot import most_choices
from openmm_rare._paths.path import Path
from openmm_rare._paths.toolkit import Outcome, Trial, unfinished


def shoot_one_way(path: Path, ensemble: PathEnsemble, random: np.random.Generator) -> Routine[Trial]:
    """Cut the path between two frames, keep one side, and grow the other anew with fresh noise."""
    place, direction, luck, noise = random.random(4).tolist()
    cut, backward = 1 + int(place * (path.length - 1)), direction < 0.5
    kept = path.cut(cut, path.length) if backward else path.cut(0, cut)
    longest, overrun = length_limit(ensemble, most_choices(path.length - 1, luck) - 1)  # n cuts span n - 1 inner frames
    if kept.length >= longest:
        return Trial(overrun, 0)

    start = kept.snapshot(0 if backward else -1)
    grown: Segment = yield Propagate(start, ensemble.until, longest - kept.length, noise, backward)
    if grown.ending is not Ending.STOPPED:
        return Trial(unfinished(grown, overrun), grown.length)
    if backward and not ensemble.starts_in(grown.end):
        return Trial(Outcome.WRONG_START, grown.length)
    trial = Path.of(grown, backward=True) + kept if backward else kept + Path.of(grown)
    if not ensemble.admits(trial):
        return Trial(Outcome.NO_CROSSING, grown.length)
    return Trial(Outcome.ACCEPTED, grown.length, trial)
