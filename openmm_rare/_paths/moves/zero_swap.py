"""The swap between the ensembles [0-] and [0+]: van Erp, Phys. Rev. Lett. 98, 268301 (2007)."""

from collections.abc import Sequence

from openmm_rare._paths.context import Trial
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.tis import MinusEnsemble, TisEnsemble
from openmm_rare._paths.extension import extend
from openmm_rare._paths.path import Path


def zero_swap(
    minus_path: Path, minus_ensemble: MinusEnsemble, excursion: Path, excursions: TisEnsemble, seeds: Sequence[float]
) -> Routine[tuple[Trial, Path]]:
    """Continue the [0-] path forward out of the reactant, and the [0+] path, `excursion`, backward into it.

    Returns the trial for a new [0-] path, and the [0+] path. Both paths change or neither does.
    """
    out = yield from extend(
        minus_path.cut(minus_path.length - 2, minus_path.length), excursions.until, excursions.max_frames, seeds[0]
    )
    if out.path is None:
        return out, excursion
    back = yield from extend(
        excursion.cut(0, 2), minus_ensemble.until, minus_ensemble.max_frames, seeds[1], backward=True
    )
    plus_path = excursion if back.path is None else out.path
    return back._replace(frames=out.frames + back.frames), plus_path
