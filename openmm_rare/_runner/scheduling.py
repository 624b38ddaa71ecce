"""The two ways to keep workers at work: all in step, or each as soon as it is free."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from openmm_rare._executors.dispatcher import Dispatcher
from openmm_rare._runner.run_state import RunState
from openmm_rare._sampling.contract import CyclePlan, DivisibleReplica, Plan

_ASSESS_SECONDS = 2.0  # between the loop's assessments of an asynchronous run


class Scheduling(Protocol):
    """A way to share out an epoch's work units among the workers."""

    def advance(self, seconds: float) -> None:
        """Work for a while, with tasks of at most so many seconds. It returns at the end of an epoch."""

    def finish(self, halt: bool) -> None:
        """Take back what is under way: at once and for good if `halt`, or else when it is done."""


class Lockstep:
    """Scheduling in time slices: the unfinished work units are dealt out, and all return before any go out again.

    A seed reproduces such a run.
    """

    def __init__(self, run_state: RunState, dispatcher: Dispatcher) -> None:
        self._run_state, self._dispatcher = run_state, dispatcher

    def advance(self, seconds: float) -> None:
        run_state, dispatcher = self._run_state, self._dispatcher
        if not dispatcher.worker_ids():  # so that the loop can say that it waits
            dispatcher.collect()
            return
        state, manifest = run_state.state, run_state.store.manifest
        waiting = [index for index, work_unit in enumerate(state.work_units) if not work_unit.finished(state.plan)]
        workers, paths = max(1, len(dispatcher.worker_ids())), run_state.paths_wanted()
        shares = [waiting[first::workers] for first in range(min(workers, len(waiting)))]
        # The step count has grown since any committed task, so no seed in the averages comes up again.
        seeds = np.random.SeedSequence([manifest.seed, manifest.md_steps]).generate_state(len(shares)).tolist()
        for share, seed in zip(shares, seeds, strict=True):
            work_units = [state.work_units[index] for index in share]
            dispatcher.add(run_state.task(state.plan, work_units, seed, seconds, len(shares), paths), share)
        ended = []
        while dispatcher.occupied:
            ended += dispatcher.collect()
        ended.sort(key=lambda pair: pair[0])
        for share, result in ended:
            for index, work_unit in zip(share, result.work_units, strict=True):
                state.work_units[index] = work_unit
        run_state.accept(result for _, result in ended)

    def finish(self, halt: bool) -> None:
        pass


class Asynchronous:
    """Scheduling without waiting: a free worker gets the work unit, or the part of one, that is furthest behind.

    Where the plan is open-ended and the slow work units are all taken, a fast one runs ahead. Timing then decides when
    a move is made, but never which moves count, so it cannot bias an estimate.
    """

    def __init__(self, run_state: RunState, dispatcher: Dispatcher) -> None:
        self._run_state, self._dispatcher = run_state, dispatcher
        self._under_way: dict[int, set[int | None]] = {}  # by work unit, its parts under way. None is the whole
        self._offered: dict[int, int] = {}  # by work unit, the end of the last epoch in which it could offer paths
        self._tasks_sent = 0

    def advance(self, seconds: float) -> None:
        run_state, until = self._run_state, time.monotonic() + min(_ASSESS_SECONDS, seconds)
        self._hand_out(seconds)
        while not run_state.between_epochs:
            self._take_in()
            self._hand_out(seconds)
            if time.monotonic() > until or self._dispatcher.halted:
                break

    def finish(self, halt: bool) -> None:
        if halt:
            self._dispatcher.halt()
        while self._dispatcher.occupied:
            self._take_in()

    def _take_in(self) -> None:
        ended, work_units = self._dispatcher.collect(), self._run_state.state.work_units
        for (index, part), result in ended:
            self._under_way[index].remove(part)
            if part is None:
                work_units[index] = result.work_units[0]
            else:
                work_units[index].absorb(result.work_units[0])
        self._run_state.accept(result for _, result in ended)

    def _hand_out(self, seconds: float) -> None:
        run_state, dispatcher, manifest = self._run_state, self._dispatcher, self._run_state.store.manifest
        for _, (index, part, plan) in zip(range(dispatcher.free_workers), self._ready(), strict=False):
            work_unit = run_state.state.work_units[index]
            self._tasks_sent += 1
            seed = int(
                np.random.SeedSequence([manifest.seed, manifest.md_steps, self._tasks_sent]).generate_state(1)[0]
            )
            sent = work_unit if part is None else work_unit.part(part)
            paths = run_state.paths_wanted() if self._may_offer(index, part, plan) else 0
            self._under_way.setdefault(index, set()).add(part)
            task = run_state.task(plan, [sent], seed, seconds, len(dispatcher.worker_ids()), paths)
            dispatcher.add(replace(task, reseed=False), (index, part))

    def _may_offer(self, index: int, part: int | None, own: Plan) -> bool:
        """Return whether a task under the plan `own` may offer paths.

        A divisible replica offers one at the end of each such plan, and is allowed to once in an epoch.
        """
        work_unit, plan = self._run_state.state.work_units[index], self._run_state.state.plan
        if not (isinstance(plan, CyclePlan) and isinstance(own, CyclePlan) and isinstance(work_unit, DivisibleReplica)):
            return True
        if plan.offers_every_cycle:
            return True
        if part is not None or not plan.open_ended or own.cycles < plan.cycles:
            return False
        if work_unit.cycle >= plan.cycles and self._offered.get(index, 0) >= plan.cycles:
            return False
        self._offered[index] = plan.cycles
        return True

    def _ready(self) -> Iterator[tuple[int, int | None, Plan]]:
        """Yield the index, part and plan of each task that could start, the slowest first. Part None is the whole."""
        work_units = self._run_state.state.work_units
        for index in sorted(range(len(work_units)), key=lambda index: work_units[index].progress):
            work_unit, under_way = work_units[index], self._under_way.get(index, set())
            if None in under_way or (plan := self._run_state.state.plan.for_task(work_unit, work_units)) is None:
                continue
            parts = work_unit.parts(plan) if isinstance(work_unit, DivisibleReplica) else []
            if not (parts or under_way):
                yield index, None, plan
            yield from [(index, part, plan) for part in parts if part not in under_way]
