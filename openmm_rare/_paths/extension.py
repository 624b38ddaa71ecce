"""Growing a piece of trajectory into a whole path of an ensemble."""

from collections.abc import Sequence

from openmm_rare._engines.base import Ending, Propagate, Segment, Until
from openmm_rare._paths.context import Outcome, Trial, unfinished
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.base import FlexibleEnsemble
from openmm_rare._paths.path import Path


def extend(
    path: Path, until: Until, longest: int, seed: float, backward: bool = False, overrun: Outcome = Outcome.CAPPED
) -> Routine[Trial]:
    """Continue one end of a path until it meets `until`, unless it does already.

    The trial is rejected with `overrun` if the whole would have more than `longest` frames.
    """
    if until.holds(*(path.first if backward else path.last)):
        return Trial(Outcome.ACCEPTED, 0, path) if path.length <= longest else Trial(overrun)
    if path.length >= longest:
        return Trial(overrun)
    rest: Segment = yield Propagate(path.snapshot(0 if backward else -1), until, longest - path.length, seed, backward)
    if rest.ending is not Ending.STOPPED:
        return Trial(unfinished(rest, overrun), rest.length)
    extended = Path.of(rest, backward=True) + path if backward else path + Path.of(rest)
    return Trial(Outcome.ACCEPTED, rest.length, extended)


def complete(piece: Path, ensemble: FlexibleEnsemble, most_points: int, seeds: Sequence[float]) -> Routine[Trial]:
    """Continue a piece backward and then forward. It is accepted if it belongs and has few enough shooting points."""
    longest, overrun = ensemble.length_limit(most_points)
    past = yield from extend(piece, ensemble.until, longest, seeds[0], backward=True, overrun=overrun)
    if past.path is None:
        return past
    if not ensemble.starts_in(past.path.first[1]):
        return Trial(Outcome.WRONG_START, past.frames)
    whole = yield from extend(past.path, ensemble.until, longest, seeds[1], overrun=overrun)
    return ensemble.judged(Trial(whole.outcome, past.frames + whole.frames, whole.path), most_points)
