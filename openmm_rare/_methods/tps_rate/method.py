"""The TPS rate constant: Dellago, Bolhuis and Chandler, J. Chem. Phys. 110, 6617 (1999).

A run first finds some transitions, unless it is told how long paths should be. It then climbs each ladder of windows.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from openmm_rare._analysis.errors import Factor
from openmm_rare._engines.choice import Capacity
from openmm_rare._errors import InputError
from openmm_rare._methods.tis.ascent import Ascent
from openmm_rare._methods.tis.climbers import Climber, Pitch, Scout, Survey
from openmm_rare._methods.tis.records import MOVES
from openmm_rare._methods.tis.settings import ReplicaSettings
from openmm_rare._methods.tis.tuning import SHOT_STEPS, tuned_kick
from openmm_rare._methods.tps.search import Search
from openmm_rare._methods.tps_rate.estimates import Sums, WindowTally, assess_windows, flux_factors, state_warnings
from openmm_rare._methods.tps_rate.replica import WINDOWS, Ladder, Umbrellas, WindowReplica
from openmm_rare._methods.tps_rate.windows import WindowPitch
from openmm_rare._model.physics import Physics
from openmm_rare._paths.ensemble import EDGE
from openmm_rare._paths.fixed import refuse_bystanders
from openmm_rare._paths.path import Path
from openmm_rare._sampling.contract import Assessment, Goal, Phase, Problem, Reader, Table
from openmm_rare._sampling.diagnostics import RUN_LONGER, not_finite_warnings
from openmm_rare._sampling.flux import FLUX
from openmm_rare._tags import stored

_Frames = Annotated[int, Field(ge=3, le=10**8)]
_WINDOW_LENGTHS, _LENGTH = (1.5, 2.0), 8.0  # by default, in transition times
_MEAN_MOVES, _MOST_MOVES = 5, 200  # in an ensemble between swaps
_TUNINGS = 4
_ROUNDS_IN_A_CLIMB = 100_000  # keeps the random streams of the climbs apart


class TpsRateSettings(ReplicaSettings):
    length: Annotated[int, Field(ge=33, le=10**8)] | None = None
    window_lengths: list[_Frames] | None = Field(None, min_length=1, max_length=16)


def check_tps_rate(settings: TpsRateSettings, interfaces: tuple[float, ...] | None, physics: Physics) -> None:
    refuse_bystanders(physics.gauge)
    if settings.length is not None and max(settings.window_lengths or [0]) > settings.length:
        raise InputError("none may be above length. Lower them, or raise that.", "window_lengths")


@stored("tps_rate.state")
@dataclass
class TpsRateState:
    plan: Survey | Pitch | WindowPitch | Umbrellas
    walkers: list[Scout | Climber | WindowReplica]
    search: Search
    length: int = 0
    window_lengths: list[int] = field(default_factory=list)
    starts: list[Path] = field(default_factory=list)  # frames in the reactant
    ascents: list[Ascent] = field(default_factory=list)  # one for each ladder so far


@dataclass(frozen=True)
class TpsRate:
    tables: ClassVar[Mapping[str, Table]] = {"flux": FLUX, "moves": MOVES, "windows": WINDOWS}
    state_type: ClassVar[type] = TpsRateState

    problem: Problem
    settings: TpsRateSettings

    def begin(self, capacity: Capacity) -> TpsRateState:
        wanted = self.problem.fewest_replicas
        replicas = self.settings.replicas or capacity.workers * math.ceil(wanted / capacity.workers)
        search, plan, walkers = Search.start(self.problem, capacity, replicas)
        return TpsRateState(plan, walkers, search)

    def tally(self) -> WindowTally:
        return WindowTally()

    def next_epoch(self, state: TpsRateState, tally: WindowTally, goal: Goal) -> TpsRateState:
        plan, settings = state.plan, self.settings
        walkers: list[Any] = state.walkers
        if isinstance(plan, Umbrellas):
            return self._next_umbrellas(state, plan, tally, goal)
        if isinstance(plan, WindowPitch):
            if following := state.ascents[-1].after_pitch(replace(self.problem, interfaces=None), plan, walkers):
                return replace(state, plan=following[0], walkers=list(following[1]))
            return (
                self._next_climb(state)
                if len(state.ascents) < len(state.window_lengths)
                else self._first_replicas(state, walkers)
            )
        if isinstance(plan, Survey):
            state.starts = [scout.wanderer.roamer.trail.cut(0, 1) for scout in walkers]
        frames = 0.0
        if not (settings.length and settings.window_lengths):
            if isinstance(found := state.search.after(self.problem, plan, walkers), tuple):
                return replace(state, plan=found[0], walkers=found[1])
            frames = float(np.mean([path.length for path in found]))
        longest = settings.length or math.inf
        state.window_lengths = settings.window_lengths or [
            int(min(1 + share * frames, longest)) for share in _WINDOW_LENGTHS
        ]
        state.length = settings.length or max(33, int(_LENGTH * frames), *state.window_lengths)
        return self._next_climb(state)

    def _next_climb(self, state: TpsRateState) -> TpsRateState:
        state.ascents.append(Ascent(state.search.ascent.capacity, state.search.wanted, log_flux=0.0))
        number = len(state.ascents)
        pitch = WindowPitch(number * _ROUNDS_IN_A_CLIMB, EDGE, 0.5, length=state.window_lengths[number - 1])
        return replace(state, plan=pitch, walkers=[Climber(n, start, start) for n, start in enumerate(state.starts)])

    def _first_replicas(self, state: TpsRateState, climbers: list[Climber]) -> TpsRateState:
        ascents, gauge = state.ascents, self.problem.physics.gauge
        reactive = [climber.best for climber in climbers if gauge.is_product(climber.best.end)]
        ladders = tuple(
            Ladder(length, tuple(one.interfaces)) for length, one in zip(state.window_lengths, ascents, strict=True)
        )
        kicks = (ascents[-1].kicks[-1], *(kick for one in ascents for kick in one.kicks))
        moves = (4 * _MEAN_MOVES, *(_MEAN_MOVES,) * (len(kicks) - 1))
        plan = Umbrellas(
            Phase.BURN_IN, math.ceil(self.settings.burn_in / _TUNINGS), state.length, ladders, kicks, moves
        )
        replicas: list[Any] = [
            WindowReplica(
                n,
                [reactive[n % len(reactive)], *(path for one in ascents for path in one.paths_for(n))],
                [0] * len(kicks),
            )
            for n in range(state.search.wanted)
        ]
        return replace(state, plan=plan, walkers=replicas, starts=[], ascents=[])

    def _next_umbrellas(self, state: TpsRateState, plan: Umbrellas, tally: WindowTally, goal: Goal) -> TpsRateState:
        walkers: list[Any] = state.walkers
        burn_in, sums = self.settings.burn_in, tally.sums(plan.phase, plan)
        steps = max(tally.steps[plan.phase] / plan.cycles, 1)
        if plan.phase is Phase.BURN_IN:
            stride = math.ceil(burn_in / _TUNINGS)
            shots, accepted = (
                sums.since(plan.cycles - stride)[name].sum(axis=(0, 1)) for name in ("shots", "accepted")
            )
            rates = zip(plan.kicks, (accepted / np.maximum(shots, 1)).tolist(), strict=True)
            plan = replace(
                plan, kicks=tuple(tuned_kick(kick, rate, self.problem.physics.dynamics) for kick, rate in rates)
            )
            if plan.cycles < burn_in:
                return replace(state, plan=replace(plan, cycles=min(plan.cycles + stride, burn_in)))
            plan, walkers = replace(plan, phase=Phase.PRODUCTION, cycles=0), [replace(one, cycle=0) for one in walkers]
        cycles = plan.cycles + goal.cycles(plan.cycles, self.assess(state, tally).error, steps, shortest=4)
        moves = self._best_moves(plan, sums.since(sums.blocks.first_kept_cycle))
        return replace(state, plan=replace(plan, cycles=cycles, moves=moves), walkers=walkers)

    def _best_moves(self, plan: Umbrellas, sums: Sums) -> tuple[int, ...]:
        """In proportion to sqrt(variance / cost). The long paths serve all ladders, and a window only its own."""
        tried, fluxes = sums["tried"].sum(axis=(0, 1)), flux_factors(plan, sums, 1.0)
        variances = [sum(math.sqrt(flux.scatter.variance) if flux else 1.0 for flux in fluxes) ** 2]
        for number in range(1, len(tried)):
            passed = sums["passed"][..., number]
            measured = Factor.ratio(passed, sums["tried"][..., number]).scatter.variance if passed.any() else 1.0
            variances.append(min(1.0, max(measured, 1 / tried[number])))
        wanted = np.sqrt(np.array(variances) * tried / (sums["steps"].sum(axis=(0, 1)) / tried + SHOT_STEPS))
        return tuple(np.clip(np.rint(wanted * _MEAN_MOVES / wanted[1:].mean()), 1, _MOST_MOVES).astype(int).tolist())

    def assess(self, state: TpsRateState, tally: WindowTally, read: Reader | None = None) -> Assessment:
        plan = state.plan
        if isinstance(plan, WindowPitch):
            ascent, height = state.ascents[-1], plan.height(self.problem)
            warning = f"No rate yet: the windows have been placed as far as {height}. {RUN_LONGER}"
            if ascent.fruitless > 2:
                warning = (
                    f"No success beyond {height} within {plan.length} frames. Give longer window_lengths. {plan.REMEDY}"
                )
            found = Assessment(f"placing windows: at {height}", {}, [warning], hopeless=ascent.hopeless)
        elif not isinstance(plan, Umbrellas):
            found = state.search.assess(self.problem, plan)
            found.warnings[0] += " With wide states, give length and window_lengths, which spares the search."
        elif (
            (sums := (kept := tally.sums(Phase.PRODUCTION, plan)).since(kept.blocks.first_kept_cycle))["tried"]
            .sum(axis=(0, 1))
            .all()
        ):
            found = assess_windows(self.problem, plan, sums)
            found.entries["first_kept_cycle"] = kept.blocks.first_kept_cycle
            found.warnings += state_warnings(self.problem, plan, tally) if found.error else []
        else:
            found = Assessment("burn-in", {}, [f"No rate yet: the run is still in burn-in. {RUN_LONGER}"])
        found.entries = (
            {"rate": None} | found.entries | {"replicas": state.search.wanted, "not_finite_trials": tally.not_finite}
        )
        found.warnings += not_finite_warnings(tally.not_finite)
        return found
