"""Path swapping between neighbouring ensembles: van Erp and Bolhuis, J. Comput. Phys. 205, 157 (2005), section 4.1."""

from collections.abc import Sequence

from openmm_rare._paths.context import Outcome, Trial
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.tis import TisEnsemble
from openmm_rare._paths.extension import extend
from openmm_rare._paths.path import Path


def swap(
    low_path: Path, low: TisEnsemble, high_path: Path, high: TisEnsemble, seeds: Sequence[float]
) -> Routine[tuple[Trial, Path]]:
    """Exchange the paths if the lower one has crossed the upper interface. Returns the lower trial and upper path."""
    if not high.admits(low_path):
        return Trial(Outcome.NO_CROSSING), high_path
    if low.stop_interface == high.stop_interface:
        return Trial(Outcome.ACCEPTED, 0, high_path), low_path
    lowered = yield from _refit(high_path, low, seeds[0])
    raised = yield from _refit(low_path, high, seeds[1])
    frames = lowered.frames + raised.frames
    if lowered.path is None or raised.path is None:
        return Trial(max(lowered.outcome, raised.outcome), frames), high_path
    return Trial(Outcome.ACCEPTED, frames, lowered.path), raised.path


def _refit(path: Path, ensemble: TisEnsemble, seed: float) -> Routine[Trial]:
    """Cut the path, or continue it, so that it ends where the ensemble's paths end."""
    if (end := ensemble.first_end(path)) is not None:
        return Trial(Outcome.ACCEPTED, 0, path.cut(0, end + 1))
    return (yield from extend(path, ensemble.until, ensemble.max_frames, seed))
