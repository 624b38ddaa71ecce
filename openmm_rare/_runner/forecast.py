"""The forecast of the MD steps and the wall time that a run still needs to reach its target error."""

from typing import Any

from openmm_rare._sampling.contract import MethodResult

# Times, that all the steps of sampling may be more or fewer than forecast, since the error is itself an estimate
_UNCERTAINTY, _EARLY_UNCERTAINTY = 2.0, 4.0
_LEAST_GROWTH = 1.25  # of the sampling, while the error cannot be believed


class Speed:
    """The wall time of an MD step, as this invocation has measured it since sampling began."""

    def __init__(self, earlier_seconds: float, earlier_steps: int) -> None:
        """Until it has measured any, it goes by the run's totals."""
        self.seconds_per_step = earlier_seconds / max(earlier_steps, 1)
        self._first: tuple[float, int] | None = None

    def note(self, seconds: float, steps: int, sampling: bool) -> None:
        """Take in the clock and the run's steps. Set-up has another speed, so it is forgotten once it is over."""
        if self._first is not None and steps > self._first[1]:
            self.seconds_per_step = (seconds - self._first[0]) / (steps - self._first[1])
        if self._first is None or not sampling:
            self._first = seconds, steps


def forecast(found: MethodResult, target: float | None, sampled: int, seconds_per_step: float) -> dict[str, Any] | None:
    """Return the entry `forecast` of result.json, or None if there is no error, no target, or nothing left to do.

    The variance falls as one over the steps of sampling, of which `sampled` are done. Those of the set-up do not recur.
    """
    if target is None or not found.error or not sampled or (found.reliable and found.error <= target):
        return None
    growth = max((found.error / target) ** 2, 1.0 if found.reliable else _LEAST_GROWTH)
    uncertainty = _UNCERTAINTY if found.reliable else _EARLY_UNCERTAINTY
    left, low, high = (round(sampled * max(growth * factor - 1, 0)) for factor in (1, 1 / uncertainty, uncertainty))
    return {
        "relative_error": target,
        "md_steps_left": left,
        "md_steps_range": [low, high],
        "wall_seconds_left": round(left * seconds_per_step, 3),
    }
