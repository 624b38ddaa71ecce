"""A replica of RETIS: a [0-] path in the reactant, and a path in every ensemble from [0+] up."""

import bisect
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np

from openmm_rare._errors import RunError
from openmm_rare._methods.retis.sparse_moves import SparseMoves
from openmm_rare._paths.collisions import with_collisions
from openmm_rare._paths.context import Trial
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.base import FlexibleEnsemble, PathEnsemble
from openmm_rare._paths.ensembles.tis import MinusEnsemble
from openmm_rare._paths.extension import extend
from openmm_rare._paths.moves.infinite_swap import Assignment, swap_infinitely, swap_neighbours
from openmm_rare._paths.moves.reverse import reverse
from openmm_rare._paths.moves.shoot import shoot
from openmm_rare._paths.moves.transfer import transfer_minus_path
from openmm_rare._paths.moves.wire_fence import Caps, WireFencingWeights, wire_fence
from openmm_rare._paths.moves.zero_swap import zero_swap
from openmm_rare._paths.path import Path
from openmm_rare._paths.sparse import SparsePath
from openmm_rare._paths.streams import Stream, StreamId
from openmm_rare._sampling.contract import DivisibleReplica, WorkUnit, WorkUnits
from openmm_rare._sampling.evidence import find_route, record_route, record_transfer
from openmm_rare._sampling.interfaces.plan import TisPlan
from openmm_rare._sampling.interfaces.replica import Cycle, InterfaceReplica
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import INSIDE, MoveCode, Phase, Table
from openmm_rare._sampling.task import TaskContext
from openmm_rare._tags import stored

# A row for each cycle and ensemble: its path after the swaps, and that path's weight. `tried` is the weight of all the
# replica's paths that count at its interface, from this ensemble and those below, and `passed` of those that go on.
SAMPLES = Table(
    [
        ("ensemble", "i2"),
        ("frames", "i4"),
        ("peak", "f8"),
        ("end", "i1"),
        *((n, "f4") for n in ("weight", "tried", "passed")),
    ]
)
_FIRST_MINUS_PATH_TRIES = 10
_ZERO_PLUS_SHOTS = 3  # in a cycle. They are short, and one alone changes little
_FEWEST_CYCLES_AHEAD = 6  # in a task of an undivided replica that has finished its epoch
_T = TypeVar("_T")


@stored("retis.plan")
@dataclass(frozen=True, kw_only=True)
class RetisPlan(TisPlan):
    """The plan of an epoch of RETIS.

    The first of `effort.shots` counts the rounds of [0-] and [0+]. Every other ensemble makes one move a cycle.
    """

    swapping: str = "infinite"
    caps: Caps = ()  # for each ensemble. If they are left out, the next two say which it has
    cap: float = math.inf
    n_wire_fencing: int = 0  # so many ensembles above [0+] share that cap
    subpaths: int = 1
    scales: tuple[float, ...] = ()  # typical weights, which put the ensembles on one footing
    draws: int = 0  # of a `SparsePath`, or 0 if the paths are kept whole
    burn_in: int = 0  # the cycles of the whole burn-in, up to which a replica may run ahead in that phase
    move_steps: float = math.inf  # of a typical move
    divided: bool = True  # whether, in an asynchronous run, each move is a task. Otherwise a task has many cycles

    def for_task(self, work_unit: Any, work_units: WorkUnits) -> Self | None:
        cycle = work_unit.cycle
        furthest = math.inf if self.open_ended else max(self.burn_in, self.cycles)
        if cycle >= furthest:
            return None
        if self.divided:
            return replace(self, cycles=cycle + 1)
        ahead = max(_FEWEST_CYCLES_AHEAD, cycle // 16)
        return self if cycle < self.cycles else replace(self, cycles=int(min(cycle + ahead, furthest)))

    @property
    def all_caps(self) -> Caps:
        shared = range(1, self.n_wire_fencing + 1)
        return self.caps or tuple(self.cap if number in shared else None for number in range(len(self.interfaces)))

    @property
    def offers_every_cycle(self) -> bool:
        return self.sparse

    @property
    def sparse(self) -> bool:
        return self.draws > 0

    @property
    def open_ended(self) -> bool:
        return self.phase is Phase.PRODUCTION


@stored("retis.replica")
@dataclass
class RetisReplica(InterfaceReplica[RetisPlan], DivisibleReplica[RetisPlan]):
    """A path in [0-], and one in every ensemble from [0+] up."""

    minus_path: Path | None = None

    def advance(self, problem: Problem, plan: RetisPlan, task: TaskContext) -> Routine[None]:
        return _RetisCycle(self, problem, plan, task).run()

    def minus_rests(self, plan: RetisPlan) -> bool:
        """Return whether [0-] makes no move in the present cycle. The replicas take turns."""
        period = plan.effort.zero_period
        return bool((self.cycle + self.index * max(1, period // plan.replicas)) % period)

    def zero_rounds(self, plan: RetisPlan) -> int:
        """Return how many rounds [0-] and [0+] make in the present cycle."""
        return 1 if self.minus_rests(plan) else plan.effort.shots[0]

    def current_paths(self) -> Mapping[int, Path]:
        return {**super().current_paths(), **({} if self.minus_path is None else {INSIDE: self.minus_path})}

    def ensembles(self, problem: Problem, plan: RetisPlan) -> Mapping[int, PathEnsemble]:
        return {
            **super().ensembles(problem, plan),
            INSIDE: MinusEnsemble(problem.physics.classifier, problem.max_frames),
        }

    def parts(self, plan: RetisPlan) -> list[int]:
        """Return the ensembles that have yet to move. Part 0, the rounds of [0-] and [0+], is longest and so first."""
        if not plan.divided:
            return []
        zero = [0] if self.moves[0] < self.zero_rounds(plan) else []
        return zero + [number for number in range(len(self.paths) - 1, 0, -1) if not self.moves[number]]

    def part(self, number: int) -> "RetisPart":
        paths = [self.paths[number]] * len(self.paths)
        minus_path = self.minus_path if number == 0 else None
        return RetisPart(replace(self, paths=paths, minus_path=minus_path, moves=list(self.moves)), number)

    def absorb(self, part: "RetisPart") -> None:
        number, done = part.number, part.replica
        self.paths[number], self.moves[number] = done.paths[number], done.moves[number]
        if number == 0:
            self.minus_path = done.minus_path


@dataclass
class RetisPart(WorkUnit[RetisPlan]):
    """One part of a replica's cycle, on a copy of the replica that holds only the paths that it needs."""

    replica: RetisReplica
    number: int

    def finished(self, plan: RetisPlan) -> bool:
        return self.number not in self.replica.parts(plan)

    def own_plan(self, plan: RetisPlan) -> RetisPlan:
        return self.replica.own_plan(plan)

    def advance(self, problem: Problem, plan: RetisPlan, task: TaskContext) -> Routine[None]:
        return _RetisCycle(self.replica, problem, plan, task).run_part(self.number)


class _RetisCycle(Cycle[RetisReplica, RetisPlan]):
    """Runs the cycles of a `RetisReplica`: moves in every ensemble, and then the swaps."""

    def __init__(self, replica: RetisReplica, problem: Problem, plan: RetisPlan, task: TaskContext) -> None:
        super().__init__(replica, problem, plan, task)
        classifier = problem.physics.classifier
        self._minus_ensemble = MinusEnsemble(classifier, problem.max_frames)
        self._fencing = WireFencingWeights(classifier, plan.interfaces, plan.all_caps)
        self._weights: list[list[float] | None] = [None] * len(plan.interfaces)  # of each ensemble's path, once known
        self._collides = problem.physics.dynamics.kind == "nve"
        route_of = partial(find_route, problem=problem)
        self._sparse = SparseMoves(self._fencing, plan.draws, task.context, route_of) if plan.sparse else None

    def moves(self) -> Routine[None]:
        replica = self.replica
        if replica.minus_path is None:
            replica.minus_path = yield from self._first_minus_path()
        waiting = [number for number in range(len(replica.paths) - 1, 0, -1) if not replica.moves[number]]
        yield [self._zero_rounds(), *map(self._move, waiting)]

    def is_transition(self, path: Path) -> bool:
        """Return False for sparse paths, which `_observe` offers."""
        return self._sparse is None and super().is_transition(path)

    def weight_of_last_path(self) -> float:
        return 1 / self._weights_of(-1)[-1]

    def _shoot(self, number: int, path: Path, turn: int, random: np.random.Generator) -> Routine[Trial]:
        """Start a shot. `turn` rises by one from each of the ensemble's shots to the next."""
        if self._sparse is None:
            return self.shoot(number, path, random)
        return self._sparse.shoot(path, self.ensembles[number], self.plan.kicks[number], turn, random)

    def _shoot_minus(self, minus_path: Path, random: np.random.Generator) -> Routine[Trial]:
        if self._sparse is None or self._transfers:
            return shoot(minus_path, self._minus_ensemble, self.task.context, random, 1.0)
        replica, effort = self.replica, self.plan.effort
        turn = replica.cycle // effort.zero_period * (effort.shots[0] // 2) + replica.moves[0] // 2
        return self._sparse.shoot(minus_path, self._minus_ensemble, 1.0, turn, random)

    @property
    def _transfers(self) -> bool:
        """Whether [0-] paths may be transferred between sub-basins. That can take any frame, so they stay whole."""
        return self.problem.sub_basin_bias is not None

    def _thinned(self, path: Path, ensemble: FlexibleEnsemble, random: np.random.Generator) -> Path:
        """Return a path that a swap has made, as it is to be kept."""
        whole = ensemble is self._minus_ensemble and self._transfers
        return path if self._sparse is None or whole else self._sparse.thinned(path, ensemble, random)

    def run_part(self, number: int) -> Routine[None]:
        """Make the moves of one part of the cycle."""
        if not number and self.replica.minus_path is None:
            self.replica.minus_path = yield from self._first_minus_path()
        yield from self._move(number) if number else self._zero_rounds()

    def _first_minus_path(self) -> Routine[Path]:
        """Return a first [0-] path, by integrating backward from the start of the [0+] path."""
        replica, minus_ensemble, frames = self.replica, self._minus_ensemble, 0
        for seed in (
            Stream(self.problem.seed, StreamId.ZERO, replica.index).at(0).random(_FIRST_MINUS_PATH_TRIES).tolist()
        ):
            trial = yield from extend(
                replica.paths[0].cut(0, 2), minus_ensemble.until, minus_ensemble.max_frames, seed, backward=True
            )
            frames += trial.frames
            if trial.path is not None:
                self.task.record_move(self.key, INSIDE, MoveCode.SWAP, trial._replace(frames=frames), trial.path)
                return trial.path
        raise RunError(
            f"[0-] paths in {minus_ensemble.classifier.states[0]} last more than {minus_ensemble.max_frames} frames, "
            'or end in NaN. Make that state smaller, raise sampling.max_path_length, or use method = "tis".'
        )

    def _move(self, number: int) -> Routine[None]:
        """Make the cycle's one move in an ensemble above [0+]."""
        if self.pause():
            return
        replica, plan, ensemble = self.replica, self.plan, self.ensembles[number]
        path, random = replica.paths[number], self.streams[number].at(replica.cycle)
        if (cap := self._fencing.caps[number]) is not None:
            if self._sparse:
                trial = yield from self._sparse.wire_fence(path, ensemble, cap, plan.subpaths, replica.cycle, random)
            else:
                trial = yield from wire_fence(path, ensemble, cap, plan.subpaths, self.task.context, random)
            self._finish_move(number, MoveCode.WIRE_FENCING, trial, path)
        else:
            path = _perhaps_reversed(path, ensemble, random)
            trial = yield from self._shoot(number, path, replica.cycle, random)
            self._finish_move(number, plan.shooting.move, trial, path)
        replica.moves[number] = 1

    def _zero_rounds(self) -> Routine[None]:
        """Make the rounds of [0-] and [0+]. The first begins with the shots in [0+].

        Nothing is changed or recorded until a round is done, so that the task can be dropped at any time.
        """
        replica = self.replica
        while (done := replica.moves[0]) < replica.zero_rounds(self.plan) and not self.pause():
            random, path, shots = self.streams[0].at(replica.cycle, done), replica.paths[0], []
            for number in range(0 if done else _ZERO_PLUS_SHOTS):
                path = _perhaps_reversed(path, self.ensembles[0], random)
                trial = yield from self._shoot(0, path, replica.cycle * _ZERO_PLUS_SHOTS + number, random)
                shots.append((trial, path := trial.path or path))
            if not replica.minus_rests(self.plan):
                path = yield from self._move_minus(path, done, random)
            for shot in shots:
                self.task.record_move(self.key, 0, self.plan.shooting.move, *shot)
            replica.paths[0], self._weights[0] = path, None
            replica.moves[0] += 1

    def _move_minus(self, path: Path, done: int, random: np.random.Generator) -> Routine[Path]:
        """Move in [0-], sample the flux, and return what has become of `path`, which is that of [0+]."""
        replica, plan, minus_ensemble = self.replica, self.plan, self._minus_ensemble
        minus_path, moved = replica.minus_path, None
        assert minus_path is not None
        if (spacing := plan.effort.transfer_spacing) and (bias := self.problem.sub_basin_bias) is not None:
            transfer = transfer_minus_path(minus_path, minus_ensemble, spacing, bias, self.task.context, random)
            moved = yield from self._with_collisions(transfer, random)
            if moved is not None:
                minus_path = moved.path or minus_path
        follows = only_swaps(self.problem)
        # With collisions [0-] paths are never reversed: a frame holds the velocity on one side of its collision.
        if follows or (random.random() < 0.5 and not self._collides):
            minus_path = reverse(minus_path, minus_ensemble).path or minus_path
        if follows or random.random() < 0.5:
            path = reverse(path, self.ensembles[0]).path or path
        if swaps := follows or done % 2:
            swap = zero_swap(minus_path, minus_ensemble, path, self.ensembles[0], random.random(2).tolist())
            trial, path = yield from self._with_collisions(swap, random)
            if trial.path is not None:
                trial = trial._replace(path=self._thinned(trial.path, minus_ensemble, random))
                path = self._thinned(path, self.ensembles[0], random)
        else:
            trial = yield from self._with_collisions(self._shoot_minus(minus_path, random), random)
        replica.minus_path = minus_path = trial.path or minus_path
        self.task.record_move(self.key, INSIDE, MoveCode.SWAP if swaps else MoveCode.SHOOT, trial, minus_path)
        self.task.record("flux", self.key, frames=minus_path.length + path.length - 4, crossings=1, not_finite=False)
        if moved is not None:
            record_transfer(moved, INSIDE, self.task, self.key)
        return path

    def _with_collisions(self, move: Routine[_T], random: np.random.Generator) -> Routine[_T]:
        """Return the move with Andersen collisions inside the reactant if the dynamics is NVE, and else as it is."""
        return with_collisions(move, self._minus_ensemble.until, self.task.context, random) if self._collides else move

    def _finish_move(self, number: int, move: MoveCode, trial: Trial, old: Path) -> None:
        """Keep the trial's path, or `old` if it was rejected, and record the move."""
        if (path := trial.path or old) is not self.replica.paths[number]:
            self.replica.paths[number], self._weights[number] = path, None
        self.task.record_move(self.key, number, move, trial, path)

    def _weights_of(self, number: int) -> list[float]:
        """Return the weights of an ensemble's path in all ensembles that hold it, each over its typical value."""
        if (weights := self._weights[number]) is None:
            path, plan = self.replica.paths[number], self.plan
            held = bisect.bisect_right(plan.interfaces, self.ensembles[number].max_progress(path))
            weights = [
                weight / scale for weight, scale in zip(self._fencing.weights(path, held), plan.scales, strict=False)
            ]
            self._weights[number] = weights
        return weights

    def end_cycle(self) -> None:
        """Swap, and record the samples. A path counts at every interface from its ensemble's to its lambda_max."""
        replica, plan, size, classifier = self.replica, self.plan, len(self.ensembles), self.task.context.classifier
        weights = [self._weights_of(number) for number in range(size)]
        if plan.swapping == "none":
            assignment = Assignment(list(range(size)), [(number, number, 1.0) for number in range(size)])
        else:
            swap = swap_infinitely if plan.swapping == "infinite" else swap_neighbours
            assignment = swap(weights, self.swap_stream.at(replica.cycle))
        tried, passed = [0.0] * size, [0.0] * size
        for path, number, share in assignment.shares:
            count, held = share / weights[path][number], len(weights[path])
            for level in range(number, held):
                tried[level] += count
            is_reactive = held == size and classifier.is_product(replica.paths[path].end)
            for level in range(number, held if is_reactive else held - 1):
                passed[level] += count

        replica.paths[:] = [replica.paths[path] for path in assignment.paths]
        self._weights = [weights[path] for path in assignment.paths]
        counts = [1 / weights[path][number] for number, path in enumerate(assignment.paths)]
        key = self.key
        for number, assigned in enumerate(replica.paths):
            self.task.record(
                "samples",
                key,
                ensemble=number,
                frames=assigned.length,
                peak=assigned.lambda_max,
                end=assigned.end,
                weight=counts[number],
                tried=tried[number],
                passed=passed[number],
            )
        if plan.phase is Phase.PRODUCTION:
            self._observe(counts)

    def _observe(self, counts: list[float]) -> None:
        """Record the route, energies and frames of the present paths. `counts` are their statistical weights."""
        replica, observer, cycle = self.replica, self.observer, self.replica.cycle
        assert replica.minus_path is not None
        if self.task.context.classifier.is_product(replica.paths[-1].end):
            record_route(last := replica.paths[-1], counts[-1], self.problem, self.task, cycle, replica.index)
            if isinstance(last, SparsePath) and len(last.observed):  # few are whole, so each is offered
                self.task.keep(cycle, replica.index, last, counts[-1])
        if observer.takes_energies:
            for path in (replica.minus_path, replica.paths[0]):
                observer.energy(cycle, INSIDE, path, path.length - 2)
            for number, path in enumerate(replica.paths):
                observer.energy(cycle, number, path, counts[number])
        if observer.takes_frames(cycle):
            observer.frames(cycle, INSIDE, replica.minus_path, 1.0, interior=True)
            for number, (path, count) in enumerate(zip(replica.paths, counts, strict=True)):
                observer.frames(cycle, number, path, count, interior=True)


def only_swaps(problem: Problem) -> bool:
    """Return whether every round of [0-] reverses its path and that of [0+], and swaps them.

    With noise, that follows plain dynamics from one exit of the reactant to the next, and wastes no step. Otherwise
    swaps would retrace old paths, so they take turns with shots.
    """
    return problem.physics.classifier.reversible and problem.physics.dynamics.kind != "nve"


def _perhaps_reversed(path: Path, ensemble: FlexibleEnsemble, random: np.random.Generator) -> Path:
    """Try a time reversal with probability one half."""
    return (reverse(path, ensemble).path or path) if random.random() < 0.5 else path
