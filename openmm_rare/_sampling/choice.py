"""The choice between brute force and a rare-event method, from what a pilot of plain dynamics has seen.

All times are in MD steps. Brute force needs one waiting time for each transition, so its relative variance times its
steps is the waiting time. That of a rare-event method grows only with the square of its logarithm, and with the length
of a transition path.

The search's own rate is not used. Where a solvent lags behind its short segments, it is too low by many decades.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._sampling.diagnostics import FEWEST_EVENTS

_FEWEST_TRANSITIONS = 3  # that the pilot must see for brute force to be chosen
_LONGEST_WAIT = 1000  # transition times, for the first of them
_USUAL_ERROR = 0.1  # for a run that has no target
_MOST_EXCURSIONS = 100  # of the longest that the pilot has seen, that a transition path is expected to last
# The prior of the waiting time is log-normal. These are its median in transition times, and its width.
_MEDIAN, _WIDTH = 100, math.log(100)
_SPREADS = np.linspace(-4, 4, 641)  # in widths
# Both in transition times, for a stage with a probability of 1/e. They are fitted to RETIS on the shipped molecules.
_SAMPLING = 3.0  # for a relative variance of 1
_SET_UP = 60.0  # for the first paths and the burn-in
_PILOT_WEIGHT = 0.25  # of its steps against the expected loss, since one more round adds about that share


@dataclass(frozen=True)
class Observed:
    """What the pilot has seen in the overall state A."""

    steps: int
    departures: int  # from the reactant
    transitions: int
    transition_steps: int  # of all transition paths together
    longest_excursion: int


@dataclass(frozen=True)
class Costs:
    """The MD steps that the two methods would need for a relative error, given all that is known of the rate."""

    observed: Observed
    guess: float  # at the length of a transition path
    relative_error: float | None

    @property
    def error(self) -> float:
        """The relative error at which the run will stop."""
        return min(self.relative_error or _USUAL_ERROR, FEWEST_EVENTS**-0.5)

    @cached_property
    def transition_time(self) -> float:
        """The mean length of a transition path. The guess counts as one path, in a geometric mean."""
        seen = self.observed
        guess = min(self.guess, _MOST_EXCURSIONS * seen.longest_excursion)
        if not seen.transitions:
            return max(guess, seen.longest_excursion)
        mean = seen.transition_steps / seen.transitions
        return mean * (guess / mean) ** (1 / (1 + seen.transitions))

    @cached_property
    def _waiting_times(self) -> Array:
        return _MEDIAN * self.transition_time * np.exp(_WIDTH * _SPREADS)

    @cached_property
    def _posterior(self) -> Array:
        """The probability of each waiting time: its prior, times the Poisson likelihood of the count."""
        seen, waiting = self.observed, self._waiting_times
        logs = -(_SPREADS**2) / 2 - seen.transitions * np.log(waiting) - seen.steps / waiting
        weights = np.exp(logs - logs.max())
        return weights / weights.sum()

    def steps(self, waiting: Array) -> Array:
        """Return the steps of brute force and of the rare-event method, as two rows, for some waiting times."""
        seen, length = self.observed, self.transition_time
        stay = np.minimum(seen.steps / (seen.departures + 1), waiting)  # from one departure to the next
        stages = np.maximum(np.log(waiting / np.maximum(stay, length)), 1)
        # With the best sharing of effort, the square roots of the costs of the flux and of the stages add up.
        sampling = (np.sqrt(stay) + stages * math.sqrt(_SAMPLING * length)) ** 2
        return np.array([waiting / self.error**2, sampling / self.error**2 + _SET_UP * stages * length])

    def favours_brute_force(self) -> bool | None:
        """Return whether brute force is the cheaper, or None if the pilot should go on.

        It goes on while a wrong choice is expected to add a larger share to the run's cost than another round would.
        """
        if not self.observed.transitions and self.observed.steps > _LONGEST_WAIT * self.transition_time:
            return False
        steps = self.steps(self._waiting_times)
        least = steps.min(axis=0)
        brute_force, rare_event = (steps / least - 1) @ self._posterior
        if min(brute_force, rare_event) > _PILOT_WEIGHT * (self.observed.steps / least) @ self._posterior:
            return None
        if brute_force >= rare_event:
            return False
        return True if self.observed.transitions >= _FEWEST_TRANSITIONS else None
