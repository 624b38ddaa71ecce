"""Nested transition path sampling: Bolhuis and Csanyi, Phys. Rev. Lett. 120, 250601 (2018).

Pools of transitions, and companion pools of points in the overall state A, go down in energy side by side. The rate at
any temperature is proportional to the ratio of their partition functions.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from openmm_rare._analysis.errors import Estimate, Factor, as_entry
from openmm_rare._engines.choice import Capacity
from openmm_rare._methods.direct import TRANSITIONS
from openmm_rare._methods.nested.estimates import NestedTally, Spectrum
from openmm_rare._methods.nested.pool import LEVELS, WALKS, Descent, Member, Pool
from openmm_rare._methods.nested.reference import CYCLE_FRAMES, Watch, Watcher
from openmm_rare._methods.nested.settings import NestedSettings
from openmm_rare._methods.tis.records import MOVES
from openmm_rare._methods.tps.search import Search, Searcher, SearchPlan
from openmm_rare._model.gauge import REACTANT
from openmm_rare._paths.path import Path
from openmm_rare._sampling.contract import Assessment, Goal, Problem, Reader, Table
from openmm_rare._sampling.diagnostics import FEWEST_EVENTS, RUN_LONGER, capped_warnings, not_finite_warnings
from openmm_rare._sampling.flux import FLUX
from openmm_rare._tags import stored

_TEMPERATURES = 12
_COLDEST = 0.01  # by default, of the energy between the starting structure and the limit
_PATIENCE = 100  # times the length of a transition
_MOST_STUCK = 0.05


@stored("nested.state")
@dataclass
class NestedState:
    """Pools and watchers take turns. Those that are not at work wait in `resting`."""

    plan: SearchPlan | Descent | Watch
    walkers: list[Searcher | Pool | Watcher]
    search: Search
    resting: list[Pool | Watcher] = field(default_factory=list)
    descent: Descent | None = None


@dataclass(frozen=True)
class Nested:
    tables: ClassVar[Mapping[str, Table]] = {
        "flux": FLUX,
        "moves": MOVES,
        "transitions": TRANSITIONS,
        "levels": LEVELS,
        "walks": WALKS,
    }
    state_type: ClassVar[type] = NestedState

    problem: Problem
    settings: NestedSettings

    def _given(self, key: str) -> float | None:
        return self.settings.quantity(key, self.problem.physics)

    @property
    def _headroom(self) -> float:
        return (self.problem.physics.dynamics.energy or 0.0) - self.problem.potential_energy

    @property
    def _coldest(self) -> float:
        return self._given("lowest_temperature") or min(
            _COLDEST * self._headroom, self._given("reference_temperature") or math.inf
        )

    def begin(self, capacity: Capacity) -> NestedState:
        search, plan, walkers = Search.start(self.problem, capacity, self.settings.replicas)
        return NestedState(plan, walkers, search)

    def tally(self) -> NestedTally:
        return NestedTally(len(self.problem.products))

    def next_epoch(self, state: NestedState, tally: NestedTally, goal: Goal) -> NestedState:
        if not isinstance(plan := state.plan, Descent | Watch):
            found = state.search.after(self.problem, plan, state.walkers)
            return (
                NestedState(*found, state.search)
                if isinstance(found, tuple)
                else self._first_descent(state.search, found)
            )
        assert state.descent is not None
        everyone = [*state.walkers, *state.resting]
        pools: list[Any] = [one for one in everyone if isinstance(one, Pool)]
        watchers: list[Any] = [one for one in everyone if isinstance(one, Watcher)]
        if watchers and self._needs_watching(state, tally):
            done, steps = (
                watchers[0].cycle,
                CYCLE_FRAMES * self.problem.physics.dynamics.steps_per_frame * len(watchers),
            )
            watch = Watch(
                done + goal.cycles(done, None, steps, shortest=3), self._given("reference_temperature") or 0.0
            )
            return NestedState(watch, watchers, state.search, pools, state.descent)
        # Larger pools, and not just more of them, since only that makes it rarer for one to lose a mechanism.
        descent = replace(state.descent, cycles=state.descent.cycles + 1, size=2 * state.descent.size)
        return NestedState(descent, pools, state.search, watchers, descent)

    def _needs_watching(self, state: NestedState, tally: NestedTally) -> bool:
        """Until the reference rate makes up under a third of the variance at the lowest temperature."""
        reference, error = self._counted(tally), self.assess(state, tally).error
        return reference is None or error is None or reference.relative_error**2 > error**2 / 3

    def _first_descent(self, search: Search, transitions: list[Path]) -> NestedState:
        settings, limit, lanes = self.settings, self.problem.physics.dynamics.energy, search.ascent.capacity.lanes
        assert limit is not None
        size = settings.live_paths // settings.replicas
        replaced = settings.replaced or max(1, min(lanes // (2 * settings.replicas), size // 4))
        patience = min(self.problem.max_frames, _PATIENCE * max(path.length for path in transitions))
        descent = Descent(1, settings.replicas, size, replaced, settings.shots, limit, 1 / self._coldest, patience)
        pools: list[Any] = []
        for companion in (False, True):
            for index in range(settings.replicas):
                path = transitions[index % len(transitions)]
                pools.append(Pool(index, companion, Member(path.cut(0, 1) if companion else path, limit)))
        counts = self._given("reference_temperature") is not None and settings.reference_rate is None
        watchers: list[Any] = [Watcher(index) for index in range(max(lanes, 8) if counts else 0)]
        return NestedState(descent, pools, search, watchers, descent)

    def _counted(self, tally: NestedTally) -> Estimate | None:
        blocks = tally.reference.blocks.kept()
        if (arrivals := blocks[..., 1:].sum(axis=2)).sum() < FEWEST_EVENTS:
            return None
        scale = 1 / self.problem.physics.dynamics.frame_time
        return Factor.ratio(arrivals, blocks[..., 0], scale).estimate(self.problem.rate_unit)

    def assess(self, state: NestedState, tally: NestedTally, read: Reader | None = None) -> Assessment:
        pools = [one for one in (*state.walkers, *state.resting) if isinstance(one, Pool)]
        if not isinstance(plan := state.plan, Descent | Watch):
            found = state.search.assess(self.problem, plan)
        elif cycles := min(pool.cycle for pool in pools):
            found = self._assess_spectrum(Spectrum(tally.levels(cycles), self.problem, self.settings.replicas), tally)
            found.entries["live_paths"] = (
                (2**cycles - 1) * self.settings.replicas * (self.settings.live_paths // self.settings.replicas)
            )
        else:
            limit = max(
                (member.energy for pool in pools if not (pool.companion or pool.cycle) for member in pool.members),
                default=None,
            )
            stage = "filling the pools" if limit is None else f"going down in energy: at {limit:.4g}"
            found = Assessment(
                stage, {}, [f"No estimates yet: the pools have not reached the lowest temperature. {RUN_LONGER}"]
            )
        capped, broken = tally.counts["capped"], tally.counts["not_finite"] + tally.reference.not_finite
        found.entries = {"rate": None, "by_temperature": []} | found.entries
        found.entries |= {"replicas": self.settings.replicas, "capped_trials": capped, "not_finite_trials": broken}
        found.warnings += capped_warnings(capped, self.problem) + not_finite_warnings(broken)
        return found

    def _assess_spectrum(self, spectrum: Spectrum, tally: NestedTally) -> Assessment:
        problem, coldest, kT, given = (
            self.problem,
            self._coldest,
            self._given("reference_temperature"),
            self._given("reference_rate"),
        )
        rate = self._counted(tally) if given is None else Estimate(given, 0.0, (given, given), problem.rate_unit)
        wanted = problem.temperatures or (coldest * _TEMPERATURES / np.arange(1, _TEMPERATURES)).tolist()
        temperatures = sorted({coldest, *(one for one in wanted if one >= coldest)}, reverse=True)
        too_hot = kT is not None and spectrum.cuts_off(kT)
        table = spectrum.by_temperature(temperatures, (kT, rate) if kT and rate and not too_hot else None)
        entries = {key: table[-1][key] for key in ("rate", "temperature", "activation_energy", "mean_path_energy")}
        entries |= {
            "by_temperature": table,
            "density_of_states": spectrum.density_of_states(),
            "reference_rate": rate and as_entry(rate),
        }
        entries["acceptance"] = tally.counts["accepted"] / tally.counts["shots"]

        warnings = []
        if cut := [entry["temperature"] for entry in table if entry["cut_off"]]:
            warnings.append(
                f"The starting energy limit cuts off the distribution at temperatures of {min(cut):.4g} and above, so "
                "those entries of by_temperature are wrong. Use only the colder ones, or raise dynamics.energy."
            )
        if too_hot:
            warnings.append(
                "No rates: the starting energy limit cuts off the distribution at the reference temperature. Lower "
                "reference_temperature or raise dynamics.energy, and start a new run."
            )
        if disagree := spectrum.pools_disagree(coldest, kT or temperatures[0]):
            warnings.append(
                "The pools disagree by more than chance allows, so some have lost a mechanism, and the cold results "
                "are biased. The run goes on with larger pools. If that lasts, raise shots in a new run."
            )
        warnings += [
            f"No path reached {name}, so the results leave it out. Run it separately, as the only product."
            for code, name in enumerate(problem.products, start=REACTANT + 1)
            if code not in spectrum.ends
        ]
        if len(temperatures) <= len(set(wanted) - {coldest}):
            warnings.append(
                "Some of output.temperatures lie below lowest_temperature, and are left out. Lower that in a new run."
            )
        if tally.counts["stuck"] > _MOST_STUCK * spectrum.members:
            warnings.append(
                f"{tally.counts['stuck']} new paths had no accepted shot, so they are mere copies and the volumes are "
                "biased. Raise sampling.nested-tps.shots, and start a new run."
            )
        if kT and not rate:
            warning = (
                f"No rate yet: brute force at the reference temperature has seen under {FEWEST_EVENTS} transitions."
            )
            return Assessment("counting the reference rate", entries, [f"{warning} {RUN_LONGER}", *warnings])
        main = entries["rate"] or entries["activation_energy"]
        error = main["stderr"] / abs(main["value"])
        return Assessment(f"going down in energy again: error {error:.1%}", entries, warnings, error, not disagree)
