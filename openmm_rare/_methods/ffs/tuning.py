"""The numbers of trials that give the least error for the time, by the paper's theory.

Two things that it leaves out are added. Crossings come in bunches, so the flux has an error of its own. And a trial
or a stored state costs a little beside its dynamics.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from openmm_rare._methods.ffs.efficiency import Forecast, Scheme, StageModel, forecast

_OVERHEAD_STEPS = 10
# A stage that nearly always succeeds adds no variance, but one that got no trials would thin out the paths.
_SUREST = 0.9
_MOST_TRIALS = 10_000  # from one state
_FACTORS = (2.0, 1.4, 1.15)
_MOST_SWEEPS = 20


@dataclass(frozen=True)
class StageStatistics:
    """The measured costs, probabilities p_i and landscape variances U_i of the stages, whatever the scheme."""

    crossing_steps: float  # between two crossings of the first interface
    bunching: float  # the variance of their count, over its mean
    trial_steps: tuple[float, ...]
    probabilities: tuple[float, ...]
    variances: tuple[float, ...]

    def tuning_model(self, store_every: int) -> StageModel:
        """Return the model that is optimized: with overheads in its costs, and no probability above `_SUREST`."""
        costs = [steps + _OVERHEAD_STEPS for steps in self.trial_steps]
        probabilities = [min(p, _SUREST) for p in self.probabilities]
        return StageModel(self.crossing_steps * store_every + _OVERHEAD_STEPS, costs, probabilities, self.variances)

    def forecast(self, scheme: Scheme, trials: Sequence[float], store_every: int, points: float = 1000) -> Forecast:
        """Return the cost in true MD steps, and the variance of the crossing probability alone."""
        model = StageModel(self.crossing_steps * store_every, self.trial_steps, self.probabilities, self.variances)
        return forecast(scheme, model, trials, points)


def best_trials(
    scheme: Scheme, statistics: StageStatistics, trials: Sequence[float] | None = None, store_every: int | None = None
) -> tuple[tuple[float, ...], int]:
    """Return the trials and `store_every` that minimize cost times variance. Those that are given stay fixed.

    The search changes one number at a time while that helps.
    """

    def cost_times_variance(numbers: list[float]) -> float:
        found = forecast(scheme, statistics.tuning_model(int(numbers[0])), numbers[1:], points=1e6)
        return found.cost * (found.variance + statistics.bunching / numbers[0])

    numbers = [float(store_every or 1), *(trials or _steady_trials(scheme, statistics.probabilities))]
    free = [0] if store_every is None else []  # indices into `numbers`
    if trials is None:
        free += range(1, len(numbers))
    least = cost_times_variance(numbers)
    for factor in _FACTORS:
        for _ in range(_MOST_SWEEPS):
            before = least
            for index in free:
                for step in (factor, 1 / factor):
                    changed = [*numbers]
                    changed[index] = _stepped(numbers[index], step, whole=scheme != "ffs" or index == 0)
                    if (found := cost_times_variance(changed)) < least:
                        numbers, least = changed, found
            if least > 0.999 * before:
                break
    chosen = trials or [float(f"{number:.3g}") for number in numbers[1:]]
    return tuple(chosen), int(numbers[0])


def _steady_trials(scheme: Scheme, probabilities: Sequence[float]) -> list[float]:
    """Return trials that keep about as many states at every interface as at the first."""
    if scheme == "ffs":
        return [1 / p for p in probabilities]
    found, branches = [], 1.0
    for p in probabilities:
        found.append(float(min(max(1, round((2 if scheme == "rosenbluth" else 1 / branches) / p)), _MOST_TRIALS)))
        branches *= found[-1] * p
    return found


def _stepped(number: float, factor: float, whole: bool) -> float:
    if not whole:
        return number * factor
    rounded = math.ceil(number * factor) if factor > 1 else math.floor(number * factor)
    return float(min(max(rounded, 1), _MOST_TRIALS))
