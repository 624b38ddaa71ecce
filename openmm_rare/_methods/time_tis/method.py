"""TIS with time as the transition parameter: van Erp and Bolhuis, J. Comput. Phys. 205, 157 (2005), section 4.3.

The chance that an excursion lasts longer than t levels off once those that are left have found another stable state.
The rate is the flux out of the reactant times that plateau.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import Field

from openmm_rare._cv.classifier import REACTANT
from openmm_rare._engines.choice import Capacity
from openmm_rare._errors import InputError
from openmm_rare._methods.time_tis.bootstrap import TimeBootstrap
from openmm_rare._methods.time_tis.replica import TimeTisPlan, TimeTisReplica
from openmm_rare._paths.ensembles.tis import LAMBDA_A
from openmm_rare._paths.path import Path
from openmm_rare._sampling.bootstrap.chains import BootstrapChain
from openmm_rare._sampling.bootstrap.method import Bootstrap
from openmm_rare._sampling.contract import MethodResult, Reader
from openmm_rare._sampling.diagnostics import decay_warnings
from openmm_rare._sampling.flux import FLUX
from openmm_rare._sampling.interfaces.effort import even_effort
from openmm_rare._sampling.interfaces.estimates import assess_counts, counted_flux
from openmm_rare._sampling.interfaces.method import InterfaceMethod, InterfaceState
from openmm_rare._sampling.interfaces.sums import PhaseSums, TisCounts
from openmm_rare._sampling.papers import TIS_EXTENSIONS_PAPER, TIS_PAPER
from openmm_rare._sampling.phases import Round
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import MOVES, Phase, Table
from openmm_rare._sampling.spec import MethodSpec, ReplicaSettings
from openmm_rare._statistics.errors import Factor
from openmm_rare._systems.physics import Physics

_PLATEAU_SHARE = 0.9  # the share of the paths that must last twice as long as the last duration


class TimeTisSettings(ReplicaSettings):
    """The table [sampling.time-tis]."""

    durations: list[Annotated[int, Field(ge=2, le=10**8)]] | None = Field(None, min_length=1, max_length=1000)
    exchange: bool = True


def check_time(settings: TimeTisSettings, interfaces: tuple[float, ...] | None, physics: Physics) -> None:
    if any(longer <= shorter for shorter, longer in itertools.pairwise(settings.durations or ())):
        raise InputError("the numbers of frames must rise. Sort them.", "durations")


@dataclass(frozen=True)
class TimeTis(InterfaceMethod[TimeTisPlan]):
    """TIS in time: k = f_A times the chance that an excursion lasts until the plateau."""

    settings: TimeTisSettings

    @property
    def tables(self) -> Mapping[str, Table]:
        return {"flux": FLUX, "moves": MOVES}

    @property
    def _bootstrap_problem(self) -> Problem:
        given = self.settings.durations
        return replace(self.problem, interfaces=(LAMBDA_A, *map(float, given)) if given else None)

    def _new_bootstrap(self, capacity: Capacity) -> Bootstrap:
        return TimeBootstrap(capacity=capacity, replicas=self.settings.replicas)

    def _shown_interfaces(self, state: InterfaceState) -> list[float]:
        """Return the interfaces as times."""
        return [max(level, 1) * self.problem.physics.dynamics.frame_time for level in state.bootstrap.interfaces]

    def _first_replicas(self, bootstrap: Bootstrap, chains: list[BootstrapChain]) -> Round:
        interfaces, exchange = tuple(bootstrap.interfaces), self.settings.exchange
        ends = (*interfaces[1:], 2 * max(interfaces[-1], 1))
        replicas = []
        for index in range(bootstrap.replica_count(self.problem)):
            # Where given durations lie far apart, a seed can stop short of its end. The next ensemble's does not.
            paths: list[Path] = []
            above = None
            for path, end in zip(bootstrap.paths_for(index)[::-1], ends[::-1], strict=True):
                stops_short = path.end != REACTANT and path.length <= end
                if above is None or not stops_short:
                    above = path
                paths.insert(0, above.cut(0, int(end) + 1))
            replicas.append(TimeTisReplica(index, paths, bootstrap.flux_trajectory_for(index)))
        lengths = np.mean([[path.length for path in replica.paths] for replica in replicas], axis=0).tolist()
        plan = TimeTisPlan(
            phase=Phase.BURN_IN,
            cycles=self._tuning_cycles,
            interfaces=interfaces,
            stop_interfaces=ends,
            kicks=tuple(bootstrap.kicks),
            effort=even_effort(lengths, exchange),
            exchange=exchange,
        )
        return Round(plan, replicas)

    def _assess_counts(
        self, state: InterfaceState, plan: TimeTisPlan, sums: PhaseSums, counts: TisCounts, read: Reader | None
    ) -> MethodResult:
        problem, shown = self.problem, self._shown_interfaces(state)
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
        if (last := stages[-1].estimate()).ci95[1] < _PLATEAU_SHARE:
            found.warnings.append(
                f"There is no plateau: {1 - last.value:.0%} of the paths that last {shown[-1]:.4g} {problem.time_unit} "
                "are back within twice that. The rate then depends on that time. Give longer durations; if that does "
                'not help, what the paths find is too short-lived, so make it a state and use method = "retis".'
            )
        found.warnings += decay_warnings(rate.value, end, "Make the product a state, and use retis or direct.")
        return found


TIME_TIS = MethodSpec(
    TimeTis,
    TimeTisSettings,
    check_time,
    papers=lambda *_: [TIS_PAPER, TIS_EXTENSIONS_PAPER],
    needs_order=False,
    needs_products=False,
    weighs_routes=False,
    needs_detailed_balance=True,
)
