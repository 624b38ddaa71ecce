"""Two-way shooting: van Erp, Moroni and Bolhuis, J. Chem. Phys. 118, 7762 (2003), section III."""

import numpy as np

from openmm_rare._engines.base import Ending, Propagate, Segment, Snapshot
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensemble import PathEnsemble
from openmm_rare._paths.extension import judged, length_limit
from openmm_rare._paths.path import Path
from openmm_rare._paths.toolkit import Outcome, Toolkit, Trial, unfinished


def shoot(path: Path, ensemble: PathEnsemble, size: float, kit: Toolkit, random: np.random.Generator) -> Routine[Trial]:
    """Kick one frame, and integrate backward and then forward until the path ends."""
    place, luck, past_noise, future_noise = random.random(4).tolist()
    choices = ensemble.choices(path.length, path.end)
    point = kit.momenta.kick(path.snapshot(1 + int(place * choices)), size, random)
    if point is None:
        return Trial(Outcome.BAD_KICK, 0)
    return (yield from shoot_from(point, ensemble, most_choices(choices, luck), kit, (past_noise, future_noise)))


def shoot_from(
    point: Snapshot, ensemble: PathEnsemble, most: int, kit: Toolkit, noises: tuple[float, float]
) -> Routine[Trial]:
    """Grow a path through a point. It is accepted if it belongs, and has at most `most` shooting points."""
    order, state = kit.gauge.read(point.positions, point.velocities)
    if state < 0 or not ensemble.shootable(state):
        return Trial(Outcome.NOT_FINITE if state < 0 else Outcome.BAD_KICK, 0)

    until, (past_noise, future_noise) = ensemble.until, noises
    longest, overrun = length_limit(ensemble, most)
    past: Segment = yield Propagate(point, until, min(most, longest - 1), past_noise, backward=True)
    if past.ending is not Ending.STOPPED:
        return Trial(unfinished(past, overrun), past.length)
    if not ensemble.starts_in(past.end):
        return Trial(Outcome.WRONG_START, past.length)
    trial = Path.of(past, backward=True) + Path.at(point, order, state)

    if not until.holds(order, state):
        if trial.length == longest:
            return Trial(overrun, past.length)
        future: Segment = yield Propagate(point, until, longest - trial.length, future_noise)
        if future.ending is not Ending.STOPPED:
            return Trial(unfinished(future, overrun), past.length + future.length)
        trial += Path.of(future)
    return judged(Trial(Outcome.ACCEPTED, trial.length - 1, trial), ensemble, most)


def most_choices(choices: int, luck: float) -> int:
    """The length factor min(1, N_old / N_new), drawn in advance as a limit on N_new (the paper's Eq. 17)."""
    return int(choices / (1 - luck))
