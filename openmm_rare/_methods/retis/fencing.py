"""Where wire fencing can be used, and how high its cap should be."""

import math
from collections.abc import Sequence

import numpy as np

from openmm_rare._errors import InputError
from openmm_rare._methods.retis.settings import RetisSettings
from openmm_rare._paths.path import Path
from openmm_rare._sampling.problem import Problem

_ROOM = 2.0  # between an interface and the cap, in the largest jumps from one frame to the next


def place_fence(
    problem: Problem, settings: RetisSettings, interfaces: Sequence[float], last_paths: Sequence[Path]
) -> tuple[float, int]:
    """Return the cap, and how many ensembles above [0+] get wire fencing.

    With move = "auto", an ensemble whose paths might jump from below its interface to beyond the cap gets none.

    Shots from beyond the barrier only go from cap to cap. So the cap goes just above where the paths of the last
    ensemble, `last_paths`, have been seen to turn back.
    """
    if settings.cap is not None and settings.cap <= interfaces[-1]:
        message = f"this must lie above the last interface, which is {interfaces[-1]:.6g}. Raise it, or leave it out."
        raise InputError(message, "sampling.retis.cap")
    if settings.move not in ("auto", "wire-fencing") or len(interfaces) == 1:
        return math.inf, 0
    classifier = problem.physics.classifier
    room = _ROOM * max(float(np.abs(np.diff(path.order())).max()) for path in last_paths)
    arrival = min((path.last[0] for path in last_paths if classifier.is_product(path.end)), default=math.inf)
    turns = [path.lambda_max for path in last_paths if not classifier.is_product(path.end)]
    cap = max([interfaces[-1] + room, *turns]) if settings.cap is None else settings.cap
    if settings.move == "wire-fencing":
        return cap, len(interfaces) - 1
    return cap, sum(level + room <= min(cap, arrival) for level in interfaces[1:])
