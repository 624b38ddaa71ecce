"""A replica of TIS in time. It differs from that of TIS in where its paths end, and in what it records of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from openmm_rare._methods.tis.replica import Replica, Schedule, Sitting
from openmm_rare._model.gauge import REACTANT
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensemble import EDGE, Ensemble
from openmm_rare._paths.lasting import Lasting
from openmm_rare._paths.moves.hop import hop
from openmm_rare._paths.moves.reverse import reverse
from openmm_rare._paths.moves.shoot_in_time import shoot_in_time
from openmm_rare._paths.path import Path
from openmm_rare._paths.toolkit import Outcome, Trial
from openmm_rare._sampling.contract import Bench, Phase, Problem
from openmm_rare._sampling.evidence import record_route
from openmm_rare._tags import stored


@stored("time_tis.plan")
@dataclass(frozen=True)
class TimeSchedule(Schedule):
    """Interfaces and ceilings are frames outside the reactant. The first interface is `EDGE`, for one frame."""

    @property
    def targets(self) -> tuple[float, ...]:
        return self.ceilings

    def ensembles(self, problem: Problem) -> Sequence[Lasting]:
        return [
            Lasting(int(max(level, 1)), int(end)) for level, end in zip(self.interfaces, self.ceilings, strict=True)
        ]


@stored("time_tis.replica")
@dataclass
class TimeReplica(Replica):
    def advance(self, problem: Problem, plan: Schedule, bench: Bench) -> Routine[None]:
        return _Sitting(self, problem, plan, bench).run()


class _Sitting(Sitting):
    def _is_transition(self, path: Path) -> bool:
        return path.end != REACTANT

    def _end_cycle(self) -> None:
        replica = self._replica
        if self._plan.phase is Phase.PRODUCTION and self._is_transition(top := replica.paths[-1]):
            record_route(top, 1.0, self._problem, self._bench, replica.cycle, replica.index)

    def _fluxes(self) -> list[Routine[None]]:
        return [self._flux(patience=self._ensembles[-1].longest)]

    def _returning(self, number: int) -> Ensemble:
        """The ensemble's paths that come back. Moves that need both ends work among these."""
        return Ensemble(self._bench.kit.gauge, EDGE, self._ensembles[number].longest + 1)

    def _shoot(self, number: int, random: np.random.Generator) -> Routine[Trial]:
        path, kick = self._replica.paths[number], self._plan.kicks[number]
        return shoot_in_time(path, self._ensembles[number], kick, self._bench.kit, random)

    def _hop(self, random: np.random.Generator) -> Routine[Trial]:
        path, effort = self._replica.paths[0], self._plan.effort
        if path.end != REACTANT:
            return Trial(Outcome.NOT_IN_ENSEMBLE, 0)
        trial = yield from hop(path, self._returning(0), effort.hop_window, effort.hop_farthest, random)
        return trial._replace(outcome=Outcome.NOT_IN_ENSEMBLE) if trial.outcome is Outcome.CAPPED else trial

    def _reverse(self, number: int) -> Trial:
        return reverse(self._replica.paths[number], self._returning(number))

    def _swap(self, low: int, noises: Sequence[float]) -> Routine[tuple[Trial, Path]]:
        (low_path, high_path), (lower, upper) = self._replica.paths[low : low + 2], self._ensembles[low : low + 2]
        if lower.reach(low_path) < upper.shortest:
            return Trial(Outcome.NO_CROSSING, 0), high_path
        raised = yield from upper.refit(low_path, noises[0])
        if raised.path is None:
            return raised, high_path
        return raised._replace(path=high_path.cut(0, lower.longest + 1)), raised.path

    def _record(self, number: int, path: Path, row: tuple[Any, ...]) -> None:
        self._bench.record("moves", (*row, Lasting.reach(path), path.end))
