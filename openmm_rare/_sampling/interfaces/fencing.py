"""Which ensembles can use wire fencing, how high their caps should be, and what the result says of it."""

import math
from collections.abc import Sequence

from openmm_rare._cv.classifier import FrameClassifier
from openmm_rare._paths.context import Outcome
from openmm_rare._paths.ensembles.tis import LAMBDA_A
from openmm_rare._paths.moves.wire_fence import CAP_STAGES, Caps, fence_frames, least_room
from openmm_rare._paths.path import Path
from openmm_rare._sampling.bootstrap.method import Bootstrap
from openmm_rare._sampling.contract import MethodResult
from openmm_rare._sampling.interfaces.sums import PhaseSums, TisCounts

_MOST_JUMPED = 0.03  # the share of the shots that may meet such a path, if swaps bring it and take it away


def place_caps(
    classifier: FrameClassifier,
    bootstrap: Bootstrap,
    last_paths: Sequence[Path],
    given: float | None = None,
    everywhere: bool = False,
) -> Caps:
    """Return each ensemble's cap, which is the `given` one if there is one.

    Otherwise it lies a few interfaces up, so that shots do not follow the long paths that get further. It is no higher
    than where the paths of the last ensemble, `last_paths`, have been seen to turn back: shots from beyond the barrier
    would only go from cap to cap.

    [0+] gets none. Unless it is wanted `everywhere`, nor does an ensemble whose paths might jump past the cap, or
    straight into a product.
    """
    interfaces, shown = bootstrap.interfaces, bootstrap.shown_interfaces
    spacing = shown[-1] - shown[-2] if len(shown) > 1 else math.inf
    ahead = [*shown, *(shown[-1] + stages * spacing for stages in range(1, CAP_STAGES + 1))][CAP_STAGES:]
    transitions = [path for path in last_paths if classifier.is_product(path.end)]
    turn = max((path.lambda_max for path in last_paths if not classifier.is_product(path.end)), default=-math.inf)
    samples = [*bootstrap.first_paths, last_paths]
    caps: list[float | None] = []
    for number, level in enumerate(interfaces):
        if level == LAMBDA_A:
            caps.append(None)
            continue
        lowest = level + least_room([*samples[number], *samples[number + 1]], level)
        cap = max(lowest, min(ahead[number], turn)) if given is None else given
        jumps = lowest > cap or any(len(fence_frames(path, level, math.inf)) < 2 for path in transitions)
        caps.append(None if jumps and not everywhere else cap)
    return tuple(caps)


def describe_fencing(found: MethodResult, caps: Caps, sums: PhaseSums, counts: TisCounts, exchange: bool) -> None:
    """Add the use of wire fencing to a result, and warn of paths that it cannot move."""
    for entry, cap in zip(reversed(found.entries["ensembles"]), reversed(caps), strict=False):
        entry["wire_fencing"] = cap is not None
        if cap is not None:
            entry["kick"] = None
    found.entries["cap"] = max((cap for cap in caps if cap is not None), default=None)
    if (jumped := int(sums.outcomes[Outcome.JUMPED])) > exchange * _MOST_JUMPED * counts.shots.sum():
        found.warnings.append(
            f"{jumped} move(s) met a path that jumps from below its interface to beyond the cap. Wire fencing does "
            'not sample such paths well, so the rate may be low. Start a new run with move = "shoot".'
        )
