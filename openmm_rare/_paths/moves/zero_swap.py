"""The swap between the ensembles [0-] and [0+]: van Erp, Phys. Rev. Lett. 98, 268301 (2007)."""

from collections.abc import Sequence

from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensemble import Ensemble, Stays
from openmm_rare._paths.extension import extend
from openmm_rare._paths.path import Path
from openmm_rare._paths.toolkit import Trial


def zero_swap(
    stay: Path, stays: Stays, excursion: Path, excursions: Ensemble, noises: Sequence[float]
) -> Routine[tuple[Trial, Path]]:
    """Follow the stay forward out of the reactant, and the excursion backward into it.

    Returns the trial for a new stay, and the excursion. Both paths change or neither does.
    """
    out = yield from extend(stay.cut(stay.length - 2, stay.length), excursions.until, excursions.max_frames, noises[0])
    if out.path is None:
        return out, excursion
    back = yield from extend(excursion.cut(0, 2), stays.until, stays.max_frames, noises[1], backward=True)
    return back._replace(frames=out.frames + back.frames), excursion if back.path is None else out.path
