"""Parallel path swapping in PPTIS: van Erp and Bolhuis, J. Comput. Phys. 205, 157 (2005), section 4.1."""

from collections.abc import Sequence

import numpy as np

from openmm_rare._paths.context import Outcome, Trial
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.pptis import PptisEnsemble
from openmm_rare._paths.extension import extend
from openmm_rare._paths.path import Path


def swap_partial(
    low_path: Path, low: PptisEnsemble, high_path: Path, high: PptisEnsemble, seeds: Sequence[float]
) -> Routine[tuple[Trial, Path]]:
    """Swap two paths that both rise from one interface to the other: each keeps that piece, and is extended anew.

    Returns the lower trial and the upper path. The paths' directions in time must not be chosen to suit.
    """
    if not low.sides(low_path)[1] or high.sides(high_path)[0]:
        return Trial(Outcome.NO_CROSSING), high_path
    rising = low_path.cut(int(np.flatnonzero(~low.beyond(low_path))[-1]), low_path.length)
    raised = yield from extend(rising, high.until, high.max_frames, seeds[0])
    if raised.path is None:
        return raised, high_path
    rising = high_path.cut(0, int(high.beyond(high_path).argmax()) + 1)
    lowered = yield from extend(rising, low.until, low.max_frames, seeds[1], backward=True)
    upper_path = high_path if lowered.path is None else raised.path
    return lowered._replace(frames=raised.frames + lowered.frames), upper_path
