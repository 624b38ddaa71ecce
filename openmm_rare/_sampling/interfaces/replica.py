"""A replica with one path in every ensemble, and the Monte Carlo cycle that advances it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from openmm_rare._paths.context import Trial
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.base import PathEnsemble
from openmm_rare._paths.moves.hop import hop
from openmm_rare._paths.path import Path
from openmm_rare._paths.streams import Stream, StreamId
from openmm_rare._sampling.contract import Replica
from openmm_rare._sampling.interfaces.plan import TisPlan
from openmm_rare._sampling.observations import Observer
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import Phase, RecordKey
from openmm_rare._sampling.task import TaskContext

TisPlanT = TypeVar("TisPlanT", bound=TisPlan)


@dataclass
class InterfaceReplica(Replica[TisPlanT]):
    """A replica of the TIS family."""

    paths: list[Path]  # one for each ensemble
    moves: list[int] = field(default_factory=list, kw_only=True)  # done in this cycle, in each ensemble

    def __post_init__(self) -> None:
        self.moves = self.moves or [0] * len(self.paths)

    def current_paths(self) -> Mapping[int, Path]:
        return dict(enumerate(self.paths))

    def ensembles(self, problem: Problem, plan: TisPlanT) -> Mapping[int, PathEnsemble]:
        return dict(enumerate(plan.ensembles(problem)))


ReplicaT = TypeVar("ReplicaT", bound=InterfaceReplica[Any])


class Cycle(ABC, Generic[ReplicaT, TisPlanT]):
    """Runs a replica's cycles for the length of one task. All ensembles move side by side, and then exchange paths."""

    def __init__(self, replica: ReplicaT, problem: Problem, plan: TisPlanT, task: TaskContext) -> None:
        self.replica, self.problem, self.plan, self.task = replica, problem, plan, task
        self.ensembles = plan.ensembles(problem)
        seed, index = problem.seed, replica.index
        self.streams = [Stream(seed, StreamId.CHAIN, plan.phase, index, n) for n in range(len(self.ensembles))]
        self.swap_stream = Stream(seed, StreamId.SWAP, plan.phase, index)
        observer_stream = Stream(seed, StreamId.OBSERVER, index)
        self.observer = Observer(problem, task, plan.interfaces, index, plan.replicas, observer_stream, plan.sparse)
        self._paused = False

    @abstractmethod
    def moves(self) -> Routine[None]:
        """Make those of the cycle's moves that are still to be made, until the task pauses."""

    @abstractmethod
    def end_cycle(self) -> None:
        """Record what is sampled once in a cycle. No dynamics is run."""

    def is_transition(self, path: Path) -> bool:
        """Return whether a path of the last ensemble is worth keeping."""
        return self.task.context.classifier.is_product(path.end)

    def weight_of_last_path(self) -> float:
        """Return what the last ensemble's path counts as."""
        return 1.0

    def run(self) -> Routine[None]:
        """Run cycles until the replica has finished the epoch, or the task pauses."""
        replica = self.replica
        while not replica.finished(self.plan):
            yield from self.moves()
            if self._paused:
                return
            self.end_cycle()
            replica.moves, replica.cycle = [0] * len(replica.paths), replica.cycle + 1
        if self.plan.phase is Phase.PRODUCTION and self.is_transition(replica.paths[-1]):
            self.task.keep(replica.cycle, replica.index, replica.paths[-1], self.weight_of_last_path())

    @property
    def key(self) -> RecordKey:
        return self.replica.key(self.plan)

    def pause(self) -> bool:
        """Return whether no further move may start. Once that is so, it stays so."""
        self._paused = self._paused or self.task.pause()
        return self._paused

    def shoot(self, number: int, path: Path, random: np.random.Generator) -> Routine[Trial]:
        """Start the plan's shooting move in one ensemble."""
        ensemble, kick = self.ensembles[number], self.plan.kicks[number]
        return self.plan.shooting.start(number, path, ensemble, kick, self.problem.user_move, self.task.context, random)

    def hop(self, path: Path, random: np.random.Generator) -> Routine[Trial]:
        """Start a hop in the lowest ensemble."""
        return hop(path, self.ensembles[0], self.plan.effort.hop_window, self.plan.effort.hop_farthest, random)
