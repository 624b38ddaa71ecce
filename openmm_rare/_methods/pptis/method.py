"""PPTIS: Moroni, Bolhuis and van Erp, J. Chem. Phys. 120, 4055 (2004). It starts from pieces of transitions."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np

from openmm_rare._engines.choice import Capacity
from openmm_rare._methods.pptis.estimates import PartialSums, assess_partials
from openmm_rare._methods.pptis.replica import JOINS, PARTIALS, PartialReplica, PartialSchedule
from openmm_rare._methods.pptis.spacing import edges, memory_length, spaced
from openmm_rare._methods.tis.ascent import Ascent
from openmm_rare._methods.tis.climbers import Climber, Pitch, Scout, Survey
from openmm_rare._methods.tis.course import InterfaceMethod
from openmm_rare._methods.tis.records import MOVES, Counts, PhaseSums
from openmm_rare._methods.tis.replica import Effort, Schedule
from openmm_rare._methods.tis.settings import ReplicaSettings, check_move
from openmm_rare._methods.tis.shooting import MOVE_NAMED, Shooting
from openmm_rare._methods.tis.tuning import best_effort, even_effort
from openmm_rare._model.gauge import REACTANT
from openmm_rare._model.physics import Physics
from openmm_rare._paths.ensemble import EDGE
from openmm_rare._paths.partial import FAR_EDGE, Partial
from openmm_rare._paths.path import Path
from openmm_rare._paths.roam import Roamer
from openmm_rare._sampling.contract import Assessment, Phase, Problem, Reader, Table
from openmm_rare._sampling.flux import FLUX, Wanderer
from openmm_rare._tags import stored

_CLIMBING_SHOTS = 12  # any transition will do, so the climb need not be near equilibrium
_WARM_UP_STEPS = 1024  # in the product


class PptisSettings(ReplicaSettings):
    move: Literal["shoot", "one-way"] = "shoot"
    exchange: bool = True


def check_pptis(settings: PptisSettings, interfaces: tuple[float, ...] | None, physics: Physics) -> None:
    check_move(settings.move, physics)


@stored("pptis.state")
@dataclass
class PptisState:
    plan: Survey | Pitch | PartialSchedule
    walkers: list[Scout | Climber | PartialReplica]
    ascent: Ascent


@dataclass(frozen=True)
class Pptis(InterfaceMethod):
    state_type: ClassVar[type] = PptisState
    sums_type: ClassVar[type[PhaseSums]] = PartialSums

    settings: PptisSettings

    @property
    def tables(self) -> Mapping[str, Table]:
        return {"flux": FLUX, "reverse_flux": FLUX, "moves": MOVES, "partials": PARTIALS, "joins": JOINS}

    @property
    def _climb(self) -> Problem:
        return replace(self.problem, interfaces=None)

    def _ascent(self, capacity: Capacity) -> Ascent:
        return Ascent(capacity, self.settings.replicas, shots=_CLIMBING_SHOTS)

    def _shown(self, state: Any) -> list[float]:
        return list(state.plan.shown) if isinstance(state.plan, PartialSchedule) else []

    def _first_replicas(self, ascent: Ascent, climbers: list[Climber]) -> tuple[Schedule, list[PartialReplica]]:
        problem, physics = self.problem, self.problem.physics
        transitions = [climber.best for climber in climbers if physics.gauge.is_product(climber.best.end)]
        memory, (low, high) = memory_length(transitions), edges(transitions)
        interfaces = problem.interfaces or spaced(transitions, len(ascent.interfaces), memory)
        inner = [level for level in interfaces if level not in (EDGE, FAR_EDGE)]
        shown = [
            min([low, *inner]) if level == EDGE else max([high, *inner]) if level == FAR_EDGE else level
            for level in interfaces
        ]
        row, replicas = Partial.row(physics.gauge, interfaces, problem.max_frames), []
        for index in range(replace(ascent, interfaces=list(interfaces)).replica_count(problem)):
            whole = transitions[index % len(transitions)]
            arrival = Roamer(Path.at(whole.snapshot(-1), -whole.last[0], REACTANT))
            returner = Wanderer(arrival, -max(64, _WARM_UP_STEPS // physics.dynamics.steps_per_frame))
            paths = [ensemble.passage(whole) for ensemble in row]
            replicas.append(PartialReplica(index, paths, ascent.wanderer_for(index), [0] * len(row), returner=returner))
        lengths = np.mean([[path.length for path in replica.paths] for replica in replicas], axis=0).tolist()
        plan = PartialSchedule(
            *(Phase.BURN_IN, self._tuning_cycles, interfaces, (math.inf,) * len(row), (1.0,) * len(row)),
            *(even_effort(lengths, exchange=False), self.settings.exchange, Shooting(MOVE_NAMED[self.settings.move])),
            replicas=len(replicas),
            shown=tuple(shown),
            memory_length=memory,
        )
        return plan, replicas

    def _effort(self, plan: Schedule, counts: Counts) -> Effort:
        return best_effort(counts, self.problem.physics.dynamics.steps_per_frame, exchange=False)

    def _assess_counts(self, state: Any, sums: PhaseSums, counts: Counts, read: Reader | None) -> Assessment:
        return assess_partials(self.problem, state.plan, counts, state.ascent.flux_bound)
