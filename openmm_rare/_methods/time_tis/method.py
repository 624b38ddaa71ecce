"""TIS with time as the transition parameter: van Erp and Bolhuis, J. Comput. Phys. 205, 157 (2005), section 4.3.

The chance that an excursion lasts longer than t levels off once those that are left have found another stable state.
The rate is the flux out of the reactant times that plateau.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from openmm_rare._analysis.errors import Factor
from openmm_rare._engines.choice import Capacity
from openmm_rare._errors import InputError
from openmm_rare._methods.time_tis.ascent import TimeAscent, TimePitch
from openmm_rare._methods.time_tis.replica import TimeReplica, TimeSchedule
from openmm_rare._methods.tis.ascent import Ascent
from openmm_rare._methods.tis.climbers import Climber, Scout, Survey
from openmm_rare._methods.tis.course import InterfaceMethod
from openmm_rare._methods.tis.estimates import assess_counts, counted_flux
from openmm_rare._methods.tis.records import MOVES, Counts, PhaseSums
from openmm_rare._methods.tis.replica import Schedule
from openmm_rare._methods.tis.settings import ReplicaSettings
from openmm_rare._methods.tis.tuning import even_effort
from openmm_rare._model.gauge import REACTANT
from openmm_rare._model.physics import Physics
from openmm_rare._paths.ensemble import EDGE
from openmm_rare._paths.path import Path
from openmm_rare._sampling.contract import Assessment, Phase, Problem, Reader, Table
from openmm_rare._sampling.diagnostics import decay_warnings
from openmm_rare._sampling.flux import FLUX
from openmm_rare._tags import stored

_LEVEL = 0.9  # the share of the paths that must last twice as long as the last duration


class TimeSettings(ReplicaSettings):
    durations: list[Annotated[int, Field(ge=2, le=10**8)]] | None = Field(None, min_length=1, max_length=1000)
    exchange: bool = True


def check_time(settings: TimeSettings, interfaces: tuple[float, ...] | None, physics: Physics) -> None:
    if any(longer <= shorter for shorter, longer in itertools.pairwise(settings.durations or ())):
        raise InputError("the numbers of frames must rise. Sort them.", "durations")


@stored("time_tis.state")
@dataclass
class TimeState:
    plan: Survey | TimePitch | TimeSchedule
    walkers: list[Scout | Climber | TimeReplica]
    ascent: TimeAscent


@dataclass(frozen=True)
class TimeTis(InterfaceMethod):
    state_type: ClassVar[type] = TimeState

    settings: TimeSettings

    @property
    def tables(self) -> Mapping[str, Table]:
        return {"flux": FLUX, "moves": MOVES}

    @property
    def _climb(self) -> Problem:
        given = self.settings.durations
        return replace(self.problem, interfaces=(EDGE, *map(float, given)) if given else None)

    def _ascent(self, capacity: Capacity) -> Ascent:
        return TimeAscent(capacity, self.settings.replicas)

    def _shown(self, state: Any) -> list[float]:
        """As times."""
        return [max(level, 1) * self.problem.physics.dynamics.frame_time for level in state.ascent.interfaces]

    def _first_replicas(self, ascent: Ascent, climbers: list[Climber]) -> tuple[Schedule, list[TimeReplica]]:
        interfaces, exchange = tuple(ascent.interfaces), self.settings.exchange
        ends = (*interfaces[1:], 2 * max(interfaces[-1], 1))
        replicas = []
        for index in range(ascent.replica_count(self.problem)):
            # Where given durations lie far apart, a seed can stop short of its end. The next ensemble's does not.
            paths: list[Path] = []
            above = None
            for path, end in zip(ascent.paths_for(index)[::-1], ends[::-1], strict=True):
                above = above if above is not None and path.end != REACTANT and path.length <= end else path
                paths.insert(0, above.cut(0, int(end) + 1))
            replicas.append(TimeReplica(index, paths, ascent.wanderer_for(index), [0] * len(paths)))
        lengths = np.mean([[path.length for path in replica.paths] for replica in replicas], axis=0).tolist()
        effort = even_effort(lengths, exchange)
        return TimeSchedule(
            Phase.BURN_IN, self._tuning_cycles, interfaces, ends, tuple(ascent.kicks), effort, exchange
        ), replicas

    def _assess_ascent(self, state: Any) -> Assessment:
        found = super()._assess_ascent(state)
        if self.settings.durations is None and (passed := state.ascent.passed_plateau()):
            found.warnings[0] = f"{passed} {found.warnings[0]}"
        return found

    def _assess_counts(self, state: Any, sums: PhaseSums, counts: Counts, read: Reader | None) -> Assessment:
        problem, shown = self.problem, self._shown(state)
        found, rate = assess_counts(problem, counts, shown, counted_flux(problem, counts), goal="twice that time")
        found.entries["plateau_time"] = end = 2 * shown[-1]
        if rate is None:
            return found
        stages = [Factor.ratio(counts.successes[..., n], counts.tried[..., n]) for n in range(len(shown))]
        curve = [factor.estimate() for factor in itertools.accumulate(stages, Factor.__mul__)]
        found.entries["crossing_curve"] = {
            "time": [*shown, end],
            "value": [1.0, *(point.value for point in curve)],
            "stderr": [0.0, *(point.stderr for point in curve)],
        }
        if (last := stages[-1].estimate()).ci95[1] < _LEVEL:
            found.warnings.append(
                f"There is no plateau: {1 - last.value:.0%} of the paths that last {shown[-1]:.4g} {problem.time_unit} "
                "are back within twice that. The rate then depends on that time. Give longer durations; if that does "
                'not help, what the paths find is too short-lived, so make it a state and use method = "retis".'
            )
        found.warnings += decay_warnings(rate.value, end, "Make the product a state, and use retis or direct.")
        return found
