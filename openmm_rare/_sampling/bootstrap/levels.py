"""Placing interfaces one after another, each where a fixed share of the paths from the last one gets to."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._engines.choice import Capacity
from openmm_rare._paths.ensembles.tis import LAMBDA_A
from openmm_rare._sampling.bootstrap.initial_md import InitialMdRound, assess_initial_md
from openmm_rare._sampling.contract import MethodResult, Plan, WorkUnits
from openmm_rare._sampling.diagnostics import RUN_LONGER
from openmm_rare._sampling.flux import FluxTrajectory
from openmm_rare._sampling.phases import Bootstrapper, Round
from openmm_rare._sampling.problem import Problem

TARGET = 0.25  # crossing probability from one level to the next
PATIENT_ROUNDS = 2  # rounds without progress, after which the user is told what to check
MOST_STALLED_ROUNDS = 30  # rounds without progress, after which a run with no other limit gives up
_GOOD_ENOUGH = 0.15  # for the last stage, or to go straight to a given interface
_MOST_LEVELS = 150
_STALL_LEVELS = 8  # the bootstrap has stalled if so many levels gain less than this share of all levels' range:
_STALL_GAIN = 1e-3


def next_level(maxima: Array, level: float, goal: float) -> float | None:
    """Return the level, up to `goal`, that a share of the paths closest to `TARGET` reaches, or None if none is new.

    `maxima` has each path's `max_progress`. The level is rounded down to a few digits.
    """
    if np.mean(maxima >= goal) >= _GOOD_ENOUGH:
        return goal
    values, counts = np.unique(np.minimum(maxima, goal), return_counts=True)
    if len(values) == 1:
        return None
    shares = np.cumsum(counts[::-1])[::-1] / len(maxima)
    best = 1 + int(np.argmin(np.abs(np.log(shares[1:] / TARGET))))
    chosen = float(values[best])
    if chosen == goal:
        return goal
    digits = 2 - math.floor(math.log10(chosen - values[0]))
    rounded = round(math.floor(chosen * 10.0**digits) / 10.0**digits, digits)
    return rounded if level < rounded <= chosen else chosen


def has_stalled(levels: Sequence[float]) -> bool:
    """Return whether the last levels have hardly risen, or there are too many."""
    if len(levels) <= _STALL_LEVELS:
        return False
    recent_gain, total_gain = levels[-1] - levels[-_STALL_LEVELS], levels[-1] - levels[0]
    return recent_gain < _STALL_GAIN * total_gain or len(levels) >= _MOST_LEVELS


@dataclass(kw_only=True)
class LevelSearch(Bootstrapper):
    """A bootstrap that starts with plain dynamics, and then advances from level to level of the order parameter."""

    capacity: Capacity
    flux_trajectories: list[FluxTrajectory] = field(default_factory=list)  # for the replicas to go on with
    interfaces: list[float] = field(default_factory=list)
    edge: float = math.inf  # the lowest order parameter seen at the first interface
    stalled_rounds: int = 0  # rounds in a row in which nothing got further

    @abstractmethod
    def _after_initial_md(self, problem: Problem, plan: InitialMdRound, runs: WorkUnits) -> Round:
        """Return more plain dynamics, or the first round at the first level."""

    @abstractmethod
    def _after_level(self, problem: Problem, plan: Any, chains: WorkUnits) -> Round | None:
        """Return the next round at this level or a higher one, or None once the products are reached."""

    @abstractmethod
    def _assess_level(self, problem: Problem, plan: Any) -> MethodResult:
        """Return the result so far, during a round at some level."""

    def next_round(self, problem: Problem, plan: Plan, work_units: WorkUnits) -> Round | None:
        if isinstance(plan, InitialMdRound):
            return self._after_initial_md(problem, plan, work_units)
        return self._after_level(problem, plan, work_units)

    def assess(self, problem: Problem, plan: Plan, work_units: WorkUnits) -> MethodResult:
        if isinstance(plan, InitialMdRound):
            return assess_initial_md(problem, plan, work_units)
        return self._assess_level(problem, plan)

    @property
    def shown_interfaces(self) -> list[float]:
        """The interfaces as the user sees them, with a value of the order parameter for the reactant's boundary."""
        return [min([self.edge, *self.interfaces[1:2]]) if level == LAMBDA_A else level for level in self.interfaces]

    def progress(self, stage: str, waiting: str, stuck: str, bound: float | None = None) -> MethodResult:
        """Return a result with the warning `waiting`, or with `stuck` after some rounds without progress."""
        warning = stuck if self.stalled_rounds > PATIENT_ROUNDS else f"{waiting} {RUN_LONGER}"
        entries = {} if bound is None else {"rate_upper_bound": bound}
        return MethodResult(stage, entries, [warning], stalled=self.stalled_rounds >= MOST_STALLED_ROUNDS)
