"""The committor: the chance that a structure with fresh velocities reaches a product before any other state.

Bolhuis, Chandler, Dellago and Geissler, Annu. Rev. Phys. Chem. 53, 291 (2002).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from openmm_rare._engines.base import Snapshot
from openmm_rare._engines.choice import Capacity
from openmm_rare._errors import InputError
from openmm_rare._methods.committor.estimates import CommittorTally, assess_shots
from openmm_rare._methods.committor.structures import chosen, positions_at
from openmm_rare._methods.ffs.trials import TRIALS, try_from
from openmm_rare._methods.tis.records import MOVES
from openmm_rare._methods.tis.replica import Owner
from openmm_rare._methods.tps.search import Search, Searcher, SearchPlan
from openmm_rare._model.arrays import Array
from openmm_rare._model.physics import Physics
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.path import Path
from openmm_rare._paths.streams import Stream
from openmm_rare._sampling.contract import Assessment, Bench, Goal, Phase, Problem, Reader, Table
from openmm_rare._sampling.diagnostics import RUN_LONGER
from openmm_rare._sampling.flux import FLUX
from openmm_rare._tags import stored

FIND_TRANSITIONS = "transitions"  # in place of a file: transitions that are found from the starting structure
_FIRST_SHOTS = 10
_PARTS = 16  # at least, in which the work is handed out
_CLIMBERS = 4  # for each structure that is wanted, since only some of them end as transitions


class CommittorSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    structures: str | None = None
    count: int = Field(100, ge=1, le=30_000)
    surface: float | None = None


def check_committor(settings: CommittorSettings, interfaces: tuple[float, ...] | None, physics: Physics) -> None:
    if settings.structures == FIND_TRANSITIONS and physics.dynamics.drift:
        raise InputError("finding transitions needs detailed balance. Give the directory of an ffs run.", "structures")
    if settings.surface is not None and settings.structures is None:
        raise InputError(
            f'this picks frames from trajectories. Give structures: a file, a run, or "{FIND_TRANSITIONS}".', "surface"
        )


def structures_table(physics: Physics) -> Table:
    """A row for each structure, whose number is in `interface`: the trajectory and the frame that it is."""
    coordinates = f"({physics.atoms},{physics.dimensions})f8"
    return Table(
        [("interface", "i2"), ("trajectory", "i4"), ("frame", "i4"), ("order", "f8"), ("positions", coordinates)]
    )


@stored("committor.plan")
@dataclass(frozen=True)
class Salvo:
    shots: int  # of each shooter, at which the epoch ends
    structures: int
    shooters: int  # for each structure


@stored("committor.shooter")
@dataclass
class Shooter:
    index: int
    structure: int
    trajectory: int
    frame: int
    positions: Array
    shots: int = 0

    def finished(self, plan: Salvo) -> bool:
        return self.shots >= plan.shots

    def advance(self, problem: Problem, plan: Salvo, bench: Bench) -> Routine[None]:
        stream, kit = Stream(problem.seed, Owner.CHAIN, self.index), bench.kit
        at_rest = Snapshot(self.positions, np.zeros_like(self.positions))
        while not (self.finished(plan) or bench.pause()):
            random, count = stream.at(self.shots), min(kit.volley_size, plan.shots - self.shots)
            kicks = kit.momenta.kicks(at_rest, 1.0, random, count)
            if any(kick is None for kick in kicks):
                message = f"frame {self.frame} has a potential energy that is not finite, or is above dynamics.energy."
                raise InputError(f"{message} Leave it out.", "sampling.committor.structures")
            frames: list[Path] = [kit.frame(kick) for kick in kicks if kick is not None]
            starts = kit.momenta.leapfrog(np.concatenate([frame.pieces[0].frames for frame in frames]), 0)
            place = (Phase.PRODUCTION, self.shots, self.index, self.structure)
            yield from try_from(starts, math.inf, problem, bench, place, random)
            if not self.shots and self.index == self.structure:
                order = kit.gauge.read(*at_rest[:2])[0]
                bench.record(
                    "structures", (*place[:3], 0, self.structure, self.trajectory, self.frame, order, self.positions)
                )
            self.shots += count


@stored("committor.state")
@dataclass
class CommittorState:
    plan: SearchPlan | Salvo
    walkers: list[Searcher | Shooter]
    search: Search | None = None


@dataclass(frozen=True)
class Committor:
    state_type: ClassVar[type] = CommittorState

    problem: Problem
    settings: CommittorSettings

    @property
    def tables(self) -> Mapping[str, Table]:
        return {"flux": FLUX, "moves": MOVES, "trials": TRIALS, "structures": structures_table(self.problem.physics)}

    def begin(self, capacity: Capacity) -> CommittorState:
        if self.settings.surface is not None and not self.problem.has_order:
            raise InputError("name the variable that sampling.committor.surface is a value of.", "sampling.order")
        if self.settings.structures == FIND_TRANSITIONS:
            search, plan, walkers = Search.start(self.problem, capacity, _CLIMBERS * self.settings.count)
            return CommittorState(plan, walkers, search)
        return self._first_salvo(list(self.problem.trajectories) or [self.problem.positions[None]])

    def _first_salvo(self, trajectories: Sequence[Array | Path]) -> CommittorState:
        rows = chosen(trajectories, self.settings.count, self.settings.surface, self.problem.physics.gauge).tolist()
        if not rows:
            raise InputError(
                "no trajectory crosses this value of sampling.order. Choose another.", "sampling.committor.surface"
            )
        each = math.ceil(_PARTS / len(rows))
        shooters: list[Any] = [
            Shooter(copy * len(rows) + number, number, trajectory, frame, positions_at(trajectories[trajectory], frame))
            for copy in range(each)
            for number, (trajectory, frame) in enumerate(rows)
        ]
        return CommittorState(Salvo(math.ceil(_FIRST_SHOTS / each), len(rows), each), shooters)

    def tally(self) -> CommittorTally:
        return CommittorTally()

    def next_epoch(self, state: CommittorState, tally: CommittorTally, goal: Goal) -> CommittorState:
        if not isinstance(plan := state.plan, Salvo):
            assert state.search is not None
            found = state.search.after(self.problem, plan, state.walkers)
            if isinstance(found, tuple):
                return CommittorState(*found, state.search)
            return self._first_salvo(found)
        if not tally.steps and goal.relative_error is None:
            message = "every structure lies in a state, so no dynamics will ever be run. Give others."
            raise InputError(message, "sampling.committor.structures")
        more = goal.cycles(plan.shots, self.assess(state, tally).error, max(tally.steps / plan.shots, 1), shortest=2)
        return CommittorState(Salvo(plan.shots + more, plan.structures, plan.shooters), state.walkers)

    def assess(self, state: CommittorState, tally: CommittorTally, read: Reader | None = None) -> Assessment:
        if not isinstance(plan := state.plan, Salvo):
            assert state.search is not None
            found = state.search.assess(self.problem, plan)
        elif len(tally.structures) < plan.structures:
            found = Assessment("first shots", {}, [f"No committors yet: not every structure has a shot. {RUN_LONGER}"])
        else:
            found = assess_shots(self.problem, tally)
        found.entries = {"rate": None, "committors": []} | found.entries
        return found
