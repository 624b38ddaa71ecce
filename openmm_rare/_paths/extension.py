"""Growing a piece of trajectory into a whole path of an ensemble."""

from collections.abc import Sequence

from openmm_rare._engines.base import Ending, Propagate, Segment, Until
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensemble import PathEnsemble
from openmm_rare._paths.path import Path
from openmm_rare._paths.toolkit import Outcome, Trial, unfinished


def extend(
    path: Path, until: Until, longest: int, noise: float, backward: bool = False, overrun: Outcome = Outcome.CAPPED
) -> Routine[Trial]:
    """Continue one end, unless it meets `until` already. The whole may have `longest` frames."""
    if until.holds(*(path.first if backward else path.last)):
        return Trial(Outcome.ACCEPTED, 0, path) if path.length <= longest else Trial(overrun, 0)
    if path.length >= longest:
        return Trial(overrun, 0)
    rest: Segment = yield Propagate(path.snapshot(0 if backward else -1), until, longest - path.length, noise, backward)
    if rest.ending is not Ending.STOPPED:
        return Trial(unfinished(rest, overrun), rest.length)
    return Trial(Outcome.ACCEPTED, rest.length, Path.of(rest, True) + path if backward else path + Path.of(rest))


def length_limit(ensemble: PathEnsemble, most_choices: int) -> tuple[int, Outcome]:
    """The most frames of a path with so many shooting points, and why one that is longer is rejected."""
    longest = most_choices + 2  # neither end need be a shooting point
    return (longest, Outcome.TOO_LONG) if longest <= ensemble.max_frames else (ensemble.max_frames, Outcome.CAPPED)


def complete(piece: Path, ensemble: PathEnsemble, most_choices: int, noises: Sequence[float]) -> Routine[Trial]:
    """Continue a piece backward and then forward. It is accepted if it belongs and has few enough shooting points."""
    longest, overrun = length_limit(ensemble, most_choices)
    past = yield from extend(piece, ensemble.until, longest, noises[0], True, overrun)
    if past.path is None:
        return past
    if not ensemble.starts_in(past.path.first[1]):
        return Trial(Outcome.WRONG_START, past.frames)
    whole = yield from extend(past.path, ensemble.until, longest, noises[1], False, overrun)
    return judged(whole._replace(frames=past.frames + whole.frames), ensemble, most_choices)


def judged(trial: Trial, ensemble: PathEnsemble, most_choices: int) -> Trial:
    """The trial, if its path is short enough and belongs."""
    if (path := trial.path) is None:
        return trial
    if ensemble.choices(path.length, path.end) > most_choices:
        return Trial(Outcome.TOO_LONG, trial.frames)
    return trial if ensemble.admits(path) else Trial(Outcome.NO_CROSSING, trial.frames)
