"""The two ways to keep workers at work: all in step, or each as soon as it is free."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from openmm_rare._run.crew import Crew
from openmm_rare._run.ledger import Ledger
from openmm_rare._sampling.contract import Divisible

_LOOK_SECONDS = 2.0  # between the loop's looks at an asynchronous run


class Scheduling(Protocol):
    def advance(self, seconds: float) -> None:
        """Work for a while, with tasks of at most so many seconds. It returns at the end of an epoch."""

    def finish(self, halt: bool) -> None:
        """Take back what is under way: at once and for good if `halt`, or else when it is done."""


class Lockstep:
    """The unfinished walkers are dealt out, and all come back before any go out again. A seed reproduces that."""

    def __init__(self, ledger: Ledger, crew: Crew) -> None:
        self._ledger, self._crew = ledger, crew

    def advance(self, seconds: float) -> None:
        ledger, crew, state, manifest = self._ledger, self._crew, self._ledger.state, self._ledger.store.manifest
        waiting = [index for index, walker in enumerate(state.walkers) if not walker.finished(state.plan)]
        workers, paths = max(1, len(crew.members())), ledger.paths_wanted()
        shares = [waiting[first::workers] for first in range(min(workers, len(waiting)))]
        # The step count has grown since any committed sitting, so no seed in the averages comes up again.
        seeds = np.random.SeedSequence([manifest.seed, manifest.md_steps]).generate_state(len(shares)).tolist()
        for share, seed in zip(shares, seeds, strict=True):
            walkers = [state.walkers[index] for index in share]
            crew.add(ledger.task(state.plan, walkers, seed, seconds, len(shares), paths), share)
        ended = []
        while crew.occupied:
            ended += crew.collect()
        ended.sort(key=lambda pair: pair[0])
        for share, report in ended:
            for index, walker in zip(share, report.walkers, strict=True):
                state.walkers[index] = walker
        ledger.accept(report for _, report in ended)

    def finish(self, halt: bool) -> None:
        pass


class Asynchronous:
    """A task is one walker, or one part of a walker that divides, and a free worker gets the one that is most behind.

    Where the plan is open-ended and the slow walkers are all taken, a fast one runs ahead. Timing then decides when a
    move is made, but never which moves count, so it cannot bias an estimate.
    """

    def __init__(self, ledger: Ledger, crew: Crew) -> None:
        self._ledger, self._crew = ledger, crew
        self._out: dict[int, set[int | None]] = {}  # for each walker, its parts under way. None is the whole
        self._offered: dict[int, int] = {}  # for each walker, the end of the last epoch in which it could offer paths
        self._given = 0

    def advance(self, seconds: float) -> None:
        ledger, until = self._ledger, time.monotonic() + min(_LOOK_SECONDS, seconds)
        self._hand_out(seconds)
        while not ledger.between_epochs:
            self._take_in()
            self._hand_out(seconds)
            if time.monotonic() > until or self._crew.halted:
                break

    def finish(self, halt: bool) -> None:
        if halt:
            self._crew.halt()
        while self._crew.occupied:
            self._take_in()

    def _take_in(self) -> None:
        ended, walkers = self._crew.collect(), self._ledger.state.walkers
        for (index, part), report in ended:
            self._out[index].remove(part)
            if part is None:
                walkers[index] = report.walkers[0]
            else:
                walkers[index].absorb(report.walkers[0])
        self._ledger.accept(report for _, report in ended)

    def _hand_out(self, seconds: float) -> None:
        ledger, crew, manifest = self._ledger, self._crew, self._ledger.store.manifest
        for _, (index, part) in zip(range(crew.vacancies), self._ready(), strict=False):
            walker, plan, paths = ledger.state.walkers[index], ledger.state.plan, ledger.paths_wanted()
            end = getattr(plan, "cycles", 0)
            if isinstance(walker, Divisible) or walker.finished(plan):
                plan = replace(plan, cycles=walker.cycle + 1)
            if isinstance(walker, Divisible):  # it offers a path whenever it finishes, which is now every cycle
                due = part is None and plan.cycles >= end > self._offered.get(index, 0) and ledger.open_ended
                paths, self._offered[index] = (paths, end) if due else (0, self._offered.get(index, 0))
            self._given += 1
            seed = int(np.random.SeedSequence([manifest.seed, manifest.md_steps, self._given]).generate_state(1)[0])
            sent = walker if part is None else walker.part(part)
            self._out.setdefault(index, set()).add(part)
            task = ledger.task(plan, [sent], seed, seconds, len(crew.members()), paths)
            crew.add(replace(task, reseed=False), (index, part))

    def _ready(self) -> Iterator[tuple[int, int | None]]:
        walkers, plan = self._ledger.state.walkers, self._ledger.state.plan
        for index in sorted(range(len(walkers)), key=lambda index: (getattr(walkers[index], "cycle", math.inf), index)):
            walker, out = walkers[index], self._out.get(index, set())
            if None in out or (walker.finished(plan) and not self._ledger.open_ended):
                continue
            parts = walker.parts(plan) if isinstance(walker, Divisible) else []
            if not (parts or out):
                yield index, None
            yield from [(index, part) for part in parts if part not in out]
