"""A replica of RETIS: a stay in the reactant, and a path in every ensemble from [0+] up."""

import bisect
import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from openmm_rare._errors import RunError
from openmm_rare._methods.tis.observations import Observer
from openmm_rare._methods.tis.records import INSIDE, Move
from openmm_rare._methods.tis.replica import Owner, Schedule
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensemble import Stays
from openmm_rare._paths.extension import extend
from openmm_rare._paths.moves.hop import hop
from openmm_rare._paths.moves.infinite_swap import Seating, swap_infinitely, swap_neighbours
from openmm_rare._paths.moves.reverse import reverse
from openmm_rare._paths.moves.shoot import shoot
from openmm_rare._paths.moves.transfer import transfer_stay
from openmm_rare._paths.moves.wire_fence import Fences, wire_fence
from openmm_rare._paths.moves.zero_swap import zero_swap
from openmm_rare._paths.path import Path
from openmm_rare._paths.stirring import stirred
from openmm_rare._paths.streams import Stream
from openmm_rare._paths.toolkit import Trial
from openmm_rare._sampling.contract import Bench, Phase, Problem, Table
from openmm_rare._sampling.evidence import record_route, record_transfer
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
_FIRST_STAY_TRIES = 10
_T = TypeVar("_T")


@stored("retis.plan")
@dataclass(frozen=True)
class RetisSchedule(Schedule):
    """The first of `effort.shots` counts the rounds of [0-] and [0+]. Every other ensemble makes one move a cycle."""

    swapping: str = "infinite"
    cap: float = math.inf
    wired: int = 0  # so many ensembles above [0+] have wire fencing
    subpaths: int = 1
    scales: tuple[float, ...] = ()  # typical weights, which put the ensembles on one footing

    @property
    def open_ended(self) -> bool:
        return self.phase is Phase.PRODUCTION


@stored("retis.replica")
@dataclass
class RetisReplica:
    index: int
    paths: list[Path]
    moves: list[int]  # done in this cycle, in each ensemble
    stay: Path | None = None
    cycle: int = 0

    def finished(self, plan: RetisSchedule) -> bool:
        return self.cycle >= plan.cycles

    def advance(self, problem: Problem, plan: RetisSchedule, bench: Bench) -> Routine[None]:
        return _Sitting(self, problem, plan, bench).run()

    def zero_rounds(self, plan: RetisSchedule) -> int:
        """Return how many rounds [0-] and [0+] make in the present cycle."""
        return 0 if (self.cycle + self.index) % plan.effort.zero_period else plan.effort.shots[0]

    def parts(self, plan: RetisSchedule) -> list[int]:
        """An ensemble's move is a part. The rounds of [0-] and [0+] are part 0, which takes longest."""
        zero = [0] * (self.moves[0] < self.zero_rounds(plan))
        return zero + [number for number in range(len(self.paths) - 1, 0, -1) if not self.moves[number]]

    def part(self, number: int) -> "RetisPart":
        paths, stay = [self.paths[number]] * len(self.paths), None if number else self.stay
        return RetisPart(RetisReplica(self.index, paths, list(self.moves), stay, self.cycle), number)

    def absorb(self, part: "RetisPart") -> None:
        number, done = part.number, part.replica
        self.paths[number], self.moves[number] = done.paths[number], done.moves[number]
        self.stay = self.stay if number else done.stay


@dataclass
class RetisPart:
    replica: RetisReplica
    number: int

    def finished(self, plan: RetisSchedule) -> bool:
        return self.number not in self.replica.parts(plan)

    def advance(self, problem: Problem, plan: RetisSchedule, bench: Bench) -> Routine[None]:
        return _Sitting(self.replica, problem, plan, bench).run_part(self.number)


class _Sitting:
    def __init__(self, replica: RetisReplica, problem: Problem, plan: RetisSchedule, bench: Bench) -> None:
        self._replica, self._problem, self._plan, self._bench = replica, problem, plan, bench
        gauge, seed, index = problem.physics.gauge, problem.seed, replica.index
        self._ensembles, self._stays = plan.ensembles(problem), Stays(gauge, problem.max_frames)
        self._fences = Fences(gauge, plan.interfaces, plan.cap, plan.wired)
        self._streams = [Stream(seed, Owner.CHAIN, plan.phase, index, n) for n in range(len(plan.interfaces))]
        self._swap_stream = Stream(seed, Owner.SWAP, plan.phase, index)
        self._observer = Observer(
            problem, bench, plan.interfaces, index, plan.replicas, Stream(seed, Owner.OBSERVER, index)
        )
        self._weights: list[list[float] | None] = [None] * len(plan.interfaces)  # of each ensemble's path, once known
        self._steps_per_frame = problem.physics.dynamics.steps_per_frame
        self._stirred = problem.physics.dynamics.kind == "nve"
        self._paused = False

    def run(self) -> Routine[None]:
        replica, plan = self._replica, self._plan
        if replica.stay is None:
            replica.stay = yield from self._first_stay()
        while not replica.finished(plan):
            yield [
                self._zero_rounds(),
                *(self._move(n) for n in range(len(replica.paths) - 1, 0, -1) if not replica.moves[n]),
            ]
            if self._paused:
                return
            self._exchange()
            replica.moves, replica.cycle = [0] * len(replica.paths), replica.cycle + 1
        if plan.phase is Phase.PRODUCTION and self._bench.kit.gauge.is_product(replica.paths[-1].end):
            self._bench.keep(replica.cycle, replica.index, replica.paths[-1], 1 / self._weights_of(-1)[-1])

    def run_part(self, number: int) -> Routine[None]:
        if not number and self._replica.stay is None:
            self._replica.stay = yield from self._first_stay()
        yield from self._move(number) if number else self._zero_rounds()

    def _pause(self) -> bool:
        self._paused = self._paused or self._bench.pause()
        return self._paused

    def _first_stay(self) -> Routine[Path]:
        replica, stays, frames = self._replica, self._stays, 0
        for noise in Stream(self._problem.seed, Owner.ZERO, replica.index).at(0).random(_FIRST_STAY_TRIES).tolist():
            trial = yield from extend(replica.paths[0].cut(0, 2), stays.until, stays.max_frames, noise, backward=True)
            frames += trial.frames
            if trial.path is not None:
                self._record(INSIDE, Move.SWAP, trial._replace(frames=frames), trial.path)
                return trial.path
        raise RunError(
            f"stays in {stays.gauge.states[0]} last more than {stays.max_frames} frames, or end in NaN. "
            'Make that state smaller, raise sampling.max_path_length, or use method = "tis".'
        )

    def _move(self, number: int) -> Routine[None]:
        if self._pause():
            return
        replica, plan, ensemble, kit = self._replica, self._plan, self._ensembles[number], self._bench.kit
        path, random = replica.paths[number], self._streams[number].at(replica.cycle)
        if number <= plan.wired:
            move, trial = (
                Move.WIRE_FENCING,
                (yield from wire_fence(path, ensemble, plan.cap, plan.subpaths, kit, random)),
            )
        else:
            path = (reverse(path, ensemble).path if random.random() < 0.5 else None) or path
            move, trial = (
                plan.shooting.move,
                (yield from plan.shooting.start(number, path, ensemble, plan.kicks[number], kit, random)),
            )
        self._settle(number, move, trial, path)
        replica.moves[number] = 1

    def _zero_rounds(self) -> Routine[None]:
        """Rounds that take turns: a swap of [0-] and [0+], and a new path in each. Every round samples the flux."""
        replica, plan = self._replica, self._plan
        while (done := replica.moves[0]) < replica.zero_rounds(plan) and not self._pause():
            assert replica.stay is not None
            random, stay, path = self._streams[0].at(replica.cycle, done), replica.stay, replica.paths[0]
            moved = None
            if (spacing := plan.effort.transfer_spacing) and (bias := self._problem.sub_basin_bias) is not None:
                transfer = transfer_stay(stay, self._stays, spacing, bias, self._bench.kit, random)
                if (moved := (yield from self._in_reactant(transfer, random))) is not None:
                    stay = moved.path or stay
            if random.random() < 0.5 and not self._stirred:  # a frame holds the velocity on one side of its collision
                stay = reverse(stay, self._stays).path or stay
            path = (reverse(path, self._ensembles[0]).path if random.random() < 0.5 else None) or path
            if done % 2:
                swap = zero_swap(stay, self._stays, path, self._ensembles[0], random.random(2).tolist())
                trial, path = yield from self._in_reactant(swap, random)
                replica.paths[0], self._weights[0] = path, None
            else:
                trial = yield from self._in_reactant(shoot(stay, self._stays, 1.0, self._bench.kit, random), random)
                yield from self._renew_lowest(path, done == 0, random)
            replica.stay = trial.path or stay
            self._record(INSIDE, Move.SWAP if done % 2 else Move.SHOOT, trial, replica.stay)
            frames = replica.stay.length + replica.paths[0].length - 4
            place = (plan.phase, replica.cycle, replica.index)
            self._bench.record("flux", (*place, 0, frames, 1, False))
            if moved is not None:
                record_transfer(moved, INSIDE, self._problem, self._bench, place)
            replica.moves[0] += 1

    def _in_reactant(self, move: Routine[_T], random: np.random.Generator) -> Routine[_T]:
        return stirred(move, self._stays.until, self._bench.kit, random) if self._stirred else move

    def _renew_lowest(self, path: Path, may_hop: bool, random: np.random.Generator) -> Routine[None]:
        """Nothing is changed or recorded until both moves are done, so that a sitting can be dropped at any time."""
        plan, effort, ensemble, hopped = self._plan, self._plan.effort, self._ensembles[0], None
        if may_hop and random.random() < effort.hop_chance:
            hopped = yield from hop(path, ensemble, effort.hop_window, effort.hop_farthest, random)
            path = hopped.path or path
        trial = yield from plan.shooting.start(0, path, ensemble, plan.kicks[0], self._bench.kit, random)
        if hopped is not None:
            self._record(0, Move.HOP, hopped, path)
        self._settle(0, plan.shooting.move, trial, path)

    def _settle(self, number: int, move: Move, trial: Trial, old: Path) -> None:
        if (path := trial.path or old) is not self._replica.paths[number]:
            self._replica.paths[number], self._weights[number] = path, None
        self._record(number, move, trial, path)

    def _record(self, number: int, move: Move, trial: Trial, path: Path) -> None:
        place = (self._plan.phase, self._replica.cycle, self._replica.index, trial.frames * self._steps_per_frame)
        self._bench.record("moves", (*place, number, move, trial.outcome, path.length, path.peak, path.end))

    def _weights_of(self, number: int) -> list[float]:
        """Over their typical values, in all the ensembles that hold the path."""
        if (weights := self._weights[number]) is None:
            path, plan = self._replica.paths[number], self._plan
            held = bisect.bisect_right(plan.interfaces, self._ensembles[number].reach(path))
            weights = [
                weight / scale for weight, scale in zip(self._fences.weights(path, held), plan.scales, strict=False)
            ]
            self._weights[number] = weights
        return weights

    def _exchange(self) -> None:
        """Swap, and record the cycle's sample. A path counts at every interface from its ensemble's to its own top."""
        replica, plan, size, gauge = self._replica, self._plan, len(self._ensembles), self._bench.kit.gauge
        weights = [self._weights_of(number) for number in range(size)]
        if plan.swapping == "none":
            seating = Seating(list(range(size)), [(number, number, 1.0) for number in range(size)])
        else:
            swap = swap_infinitely if plan.swapping == "infinite" else swap_neighbours
            seating = swap(weights, self._swap_stream.at(replica.cycle))
        tried, passed = [0.0] * size, [0.0] * size
        for path, number, share in seating.shares:
            count, held = share / weights[path][number], len(weights[path])
            for level in range(number, held):
                tried[level] += count
            for level in range(number, held - (held < size or not gauge.is_product(replica.paths[path].end))):
                passed[level] += count

        replica.paths[:] = [replica.paths[path] for path in seating.paths]
        self._weights = [weights[path] for path in seating.paths]
        counts = [1 / weights[path][number] for number, path in enumerate(seating.paths)]
        place = (plan.phase, replica.cycle, replica.index, 0)
        for number, seated in enumerate(replica.paths):
            facts = (number, seated.length, seated.peak, seated.end, counts[number], tried[number], passed[number])
            self._bench.record("samples", place + facts)
        if plan.phase is Phase.PRODUCTION:
            self._observe(counts)

    def _observe(self, counts: list[float]) -> None:
        replica, observer, cycle = self._replica, self._observer, self._replica.cycle
        assert replica.stay is not None
        if self._bench.kit.gauge.is_product(replica.paths[-1].end):
            record_route(replica.paths[-1], counts[-1], self._problem, self._bench, cycle, replica.index)
        if observer.takes_energies:
            for path in (replica.stay, replica.paths[0]):
                observer.energy(cycle, INSIDE, path, path.length - 2)
            for number, path in enumerate(replica.paths):
                observer.energy(cycle, number, path, counts[number])
        if observer.takes_frames(cycle):
            for number, path, count in [
                (INSIDE, replica.stay, 1.0),
                *zip(range(len(counts)), replica.paths, counts, strict=True),
            ]:
                observer.frames(cycle, number, path, count, interior=True)
