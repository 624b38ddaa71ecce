"""Configurational bias along a stochastic path: van Erp and Bolhuis, J. Comput. Phys. 205, 157 (2005), section 4.2.

The new and the old path may have different numbers of jets. So each jet's factor is the mean of its weights, not
their sum, over the weight of the segment that the path takes.
"""

import numpy as np

from openmm_rare._engines.base import Ending, Propagate, Segment
from openmm_rare._paths.context import MoveContext, Outcome, Trial
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.base import FlexibleEnsemble
from openmm_rare._paths.moves.cbmc import Bias, Option, accepts, among, both_sets, choose, failure
from openmm_rare._paths.moves.shoot import drawn_limit
from openmm_rare._paths.path import Path


def shoot_jets(
    path: Path, ensemble: FlexibleEnsemble, size: float, bias: Bias, context: MoveContext, random: np.random.Generator
) -> Routine[Trial]:
    """Start as `shoot_cbmc` does, and grow both ends a segment at a time, each picked from a jet of trials."""
    u_frame, u_bias, u_length = random.random(3).tolist()
    choices = len(ensemble.shooting_points(path))
    frame, most_points = 1 + int(u_frame * choices), drawn_limit(choices, u_length)
    new, old = yield from both_sets(path, frame, ensemble, size, bias, context, random)
    if (grown := new.option.piece) is None or old is None:
        return failure(new, new.frames)
    frames, new_factor, old_factor = new.frames + old.frames, new.log_factor, old.log_factor

    longest, overrun = ensemble.length_limit(most_points)
    for backward in (True, False):
        while grown.length <= longest and not ensemble.until.holds(*(grown.first if backward else grown.last)):
            tip = grown.cut(0, 1) if backward else grown.cut(grown.length - 1, grown.length)
            choice = choose((yield from _jet(tip, backward, bias.trials, ensemble, bias, random)), random.random())
            frames, new_factor = frames + choice.frames, new_factor + choice.log_factor
            if (piece := choice.option.piece) is None:
                return failure(choice, frames)
            grown = piece + grown if backward else grown + piece
    if grown.length > longest:
        return Trial(overrun, frames)
    if (trial := ensemble.judged(Trial(Outcome.ACCEPTED, frames, grown), most_points)).path is None:
        return trial

    # The old path's factor: a jet at each frame from which one of its own segments would have grown
    earlier = [(True, tip) for tip in range(frame - bias.frames, 0, -bias.frames)]
    later = [(False, tip) for tip in range(frame + bias.frames, path.length - 1, bias.frames)]
    for backward, at in earlier + later:
        taken = path.cut(max(0, at - bias.frames), at + 1) if backward else path.cut(at, at + bias.frames + 1)
        own = Option(taken, bias.weight(taken), 0)
        others = yield from _jet(path.cut(at, at + 1), backward, bias.trials - 1, ensemble, bias, random)
        choice = among(own, [own, *others])
        frames, old_factor = frames + choice.frames, old_factor + choice.log_factor
    return trial._replace(frames=frames) if accepts(new_factor, old_factor, u_bias) else Trial(Outcome.WEIGHT, frames)


def _jet(
    tip: Path, backward: bool, count: int, ensemble: FlexibleEnsemble, bias: Bias, random: np.random.Generator
) -> Routine[list[Option]]:
    """Run `count` segments from one frame, each with noise of its own. Their pieces leave that frame out."""
    options, start = [Option(None, 0.0, 0)] * count, tip.snapshot(0)

    def grow(number: int, seed: float) -> Routine[None]:
        segment: Segment = yield Propagate(start, ensemble.until, bias.frames, seed, backward)
        piece, broken = Path.of(segment, backward), segment.ending is Ending.BROKEN
        if broken or (backward and segment.ending is Ending.STOPPED and not ensemble.starts_in(segment.end)):
            options[number] = Option(None, 0.0, segment.length, broken=broken)
        else:
            options[number] = Option(piece, bias.weight(piece + tip if backward else tip + piece), segment.length)

    yield [grow(number, seed) for number, seed in enumerate(random.random(count).tolist())]
    return options
