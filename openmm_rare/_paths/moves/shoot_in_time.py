"""Shooting with time as transition parameter: van Erp and Bolhuis, J. Comput. Phys. 205, 157 (2005), section 4.3."""

import numpy as np

from openmm_rare._engines.base import Ending, Propagate, Segment
from openmm_rare._model.gauge import REACTANT
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.lasting import RETURN, Lasting
from openmm_rare._paths.moves.shoot import most_choices
from openmm_rare._paths.path import Path
from openmm_rare._paths.toolkit import Outcome, Toolkit, Trial, unfinished


def shoot_in_time(
    path: Path, ensemble: Lasting, size: float, kit: Toolkit, random: np.random.Generator
) -> Routine[Trial]:
    """Kick a frame outside the reactant, go back to the reactant, and go on until the return or until time is up."""
    place, luck, past_noise, future_noise = random.random(4).tolist()
    point = kit.momenta.kick(path.snapshot(1 + int(place * ensemble.reach(path))), size, random)
    if point is None:
        return Trial(Outcome.BAD_KICK, 0)
    order, state = kit.gauge.read(point.positions, point.velocities)
    if state < 0 or state == REACTANT:
        return Trial(Outcome.NOT_FINITE if state < 0 else Outcome.BAD_KICK, 0)

    most = most_choices(ensemble.reach(path), luck)
    past: Segment = yield Propagate(point, RETURN, min(most, ensemble.longest), past_noise, backward=True)
    if past.ending is not Ending.STOPPED:
        return Trial(
            unfinished(past, Outcome.TOO_LONG if most < ensemble.longest else Outcome.WRONG_START), past.length
        )
    trial = Path.of(past, backward=True) + Path.at(point, order, state)
    if room := min(most + 1, ensemble.longest) - past.length:
        future: Segment = yield Propagate(point, RETURN, room, future_noise)
        if future.ending is Ending.BROKEN:
            return Trial(Outcome.NOT_FINITE, past.length + future.length)
        trial += Path.of(future)

    if not ensemble.shortest <= ensemble.reach(trial) <= most:
        return Trial(Outcome.TOO_LONG if ensemble.reach(trial) > most else Outcome.NO_CROSSING, trial.length - 1)
    return Trial(Outcome.ACCEPTED, trial.length - 1, trial)
