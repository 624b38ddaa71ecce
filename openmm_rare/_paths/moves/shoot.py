"""Two-way shooting: van Erp, Moroni and Bolhuis, J. Chem. Phys. 118, 7762 (2003), section III."""

import numpy as np

from openmm_rare._engines.base import Ending, Propagate, Segment
from openmm_rare._model.gauge import REACTANT
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensemble import Ensemble
from openmm_rare._paths.path import Path
from openmm_rare._paths.toolkit import Outcome, Toolkit, Trial, unfinished


def shoot(path: Path, ensemble: Ensemble, size: float, kit: Toolkit, random: np.random.Generator) -> Routine[Trial]:
    """Kick one frame, and integrate backward and then forward until the path ends.

    Any frame outside the reactant may be chosen, even the last: a path that jumps straight from the reactant to its
    end has no other.
    """
    place, luck, past_noise, future_noise = random.random(4).tolist()
    choices = _choices(path.length, path.end)
    point = kit.momenta.kick(path.snapshot(1 + int(place * choices)), size, random)
    if point is None:
        return Trial(Outcome.BAD_KICK, 0)
    order, state = kit.gauge.read(point.positions, point.velocities)
    if state < 0 or state == REACTANT:
        return Trial(Outcome.NOT_FINITE if state < 0 else Outcome.BAD_KICK, 0)

    most = most_choices(choices, luck)
    longest = min(most + 2, ensemble.max_frames)  # counting both ends, which may be in the reactant
    overrun = Outcome.CAPPED if longest < most + 2 else Outcome.TOO_LONG
    until = ensemble.until

    past: Segment = yield Propagate(point, until, min(most, longest - 1), past_noise, backward=True)
    if past.ending is not Ending.STOPPED:
        return Trial(unfinished(past, overrun), past.length)
    if past.end != REACTANT:
        return Trial(Outcome.WRONG_START, past.length)
    frames, peak, end = past.length, max(past.peak, order), state

    future: Segment | None = None
    if not until.holds(order, state):
        if frames + 1 == longest:
            return Trial(overrun, frames)
        future = yield Propagate(point, until, longest - frames - 1, future_noise)
        frames, peak, end = frames + future.length, max(peak, future.peak), future.end
        if future.ending is not Ending.STOPPED:
            return Trial(unfinished(future, overrun), frames)

    if _choices(frames + 1, end) > most:
        return Trial(Outcome.TOO_LONG, frames)
    if not ensemble.crossed(peak, end):
        return Trial(Outcome.NO_CROSSING, frames)
    trial = Path.of(past, backward=True) + Path.at(point, order, state)
    return Trial(Outcome.ACCEPTED, frames, trial if future is None else trial + Path.of(future))


def most_choices(choices: int, luck: float) -> int:
    """The length factor min(1, N_old / N_new), drawn in advance as a limit on N_new (the paper's Eq. 17)."""
    return int(choices / (1 - luck))


def _choices(length: int, end: int) -> int:
    return length - 1 - (end == REACTANT)
