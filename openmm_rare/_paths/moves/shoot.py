"""Two-way shooting: van Erp, Moroni and Bolhuis, J. Chem. Phys. 118, 7762 (2003), section III."""

import numpy as np

from openmm_rare._engines.base import Ending, Propagate, Segment
from openmm_rare._model.gauge import REACTANT
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensemble import Ensemble, frames_outside
from openmm_rare._paths.path import Path
from openmm_rare._paths.toolkit import Outcome, Toolkit, Trial


def shoot(path: Path, ensemble: Ensemble, size: float, kit: Toolkit, random: np.random.Generator) -> Routine[Trial]:
    """Kick one frame, and integrate backward and then forward until the path ends.

    Any frame outside the reactant may be chosen, even the last: a path that jumps straight from the reactant to its
    end has no other.
    """
    choices = frames_outside(path)
    point = kit.kick(path.snapshot(1 + int(random.random() * choices)), size, random)
    if point is None:
        return Trial(Outcome.BAD_KICK, 0)
    middle = kit.frame(point)
    order, state = float(middle.order[0]), int(middle.state[0])
    if state < 0 or state == REACTANT:
        return Trial(Outcome.NOT_FINITE if state < 0 else Outcome.BAD_KICK, 0)

    most = most_choices(choices, random)
    longest = min(most + 2, ensemble.max_frames)  # counting both ends, which may be in the reactant
    overrun = Outcome.CAPPED if most + 2 > ensemble.max_frames else Outcome.TOO_LONG
    refusals = {Ending.LIMIT: overrun, Ending.BROKEN: Outcome.NOT_FINITE}
    until = ensemble.until

    past: Segment = yield Propagate(point, until, min(most, longest - 1), backward=True)
    frames = len(past.order)
    if past.ending in refusals:
        return Trial(refusals[past.ending], frames)
    if past.state[-1] != REACTANT:
        return Trial(Outcome.WRONG_START, frames)
    trial = Path.of(past, backward=True) + middle

    if not until.holds(order, state):
        if len(trial) == longest:
            return Trial(overrun, frames)
        future: Segment = yield Propagate(point, until, longest - len(trial))
        frames += len(future.order)
        if future.ending in refusals:
            return Trial(refusals[future.ending], frames)
        trial += Path.of(future)

    if frames_outside(trial) > most:
        return Trial(Outcome.TOO_LONG, frames)
    if not ensemble.crossed_by(trial):
        return Trial(Outcome.NO_CROSSING, frames)
    return Trial(Outcome.ACCEPTED, frames, trial)


def most_choices(choices: int, random: np.random.Generator) -> int:
    """The length factor min(1, N_old / N_new), drawn in advance as a limit on N_new (the paper's Eq. 17)."""
    return int(choices / (1 - random.random()))
