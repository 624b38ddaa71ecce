"""Path swapping between neighbouring ensembles: van Erp, Phys. Rev. Lett. 98, 268301 (2007)."""

from openmm_rare._engines.base import Ending, Propagate, Segment
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensemble import Ensemble
from openmm_rare._paths.path import Path
from openmm_rare._paths.toolkit import Outcome, Trial


def swap(low_path: Path, low: Ensemble, high_path: Path, high: Ensemble) -> Routine[tuple[Trial, Trial]]:
    """Exchange the paths if the lower one has crossed the upper interface. Returns the lower and the upper trial."""
    if not high.crossed_by(low_path):
        return Trial(Outcome.NO_CROSSING, 0), Trial(Outcome.NO_CROSSING, 0)
    if low.ceiling == high.ceiling:
        return Trial(Outcome.ACCEPTED, 0, high_path), Trial(Outcome.ACCEPTED, 0, low_path)
    lowered = yield from refit(high_path, low)
    raised = yield from refit(low_path, high)
    if lowered.path is None or raised.path is None:
        outcome = max(lowered.outcome, raised.outcome)
        return Trial(outcome, lowered.frames), Trial(outcome, raised.frames)
    return lowered, raised


def refit(path: Path, ensemble: Ensemble) -> Routine[Trial]:
    """Cut the path, or continue it, so that it ends where the ensemble's paths end."""
    if (end := ensemble.first_end(path)) is not None:
        return Trial(Outcome.ACCEPTED, 0, path.cut(0, end + 1))
    if len(path) >= ensemble.max_frames:
        return Trial(Outcome.CAPPED, 0)
    rest: Segment = yield Propagate(path.snapshot(-1), ensemble.until, ensemble.max_frames - len(path))
    if rest.ending is not Ending.STOPPED:
        return Trial(Outcome.CAPPED if rest.ending is Ending.LIMIT else Outcome.NOT_FINITE, len(rest.order))
    return Trial(Outcome.ACCEPTED, len(rest.order), path + Path.of(rest))
