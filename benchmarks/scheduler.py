"""How busy a run keeps many GPUs: python benchmarks/scheduler.py [CASE ...] [GPUS ...]

The product's own loop, scheduling and methods run a whole RETIS calculation, from the search for routes to 15%. Only
the clock is simulated. A task is performed at once, and its result is held back for as long as a GPU would have needed
for its steps. So the lengths of the paths, and how they are correlated, are those of real dynamics.
"""

import heapq
import itertools
import math
import pickle
import shutil
import sys
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from harness import WORK, print_table

from openmm_rare import Run, Study
from openmm_rare._engines.choice import Capacity, Setup, choose
from openmm_rare._executors.calls import WorkerContext
from openmm_rare._methods.retis import method as retis
from openmm_rare._runner import scheduling
from openmm_rare._runner.loop import Clock, Loop
from openmm_rare._runner.stages import run_stages
from openmm_rare._sampling.bootstrap import method as bootstrap
from openmm_rare._sampling.interfaces import method as interfaces
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import Phase, is_shot
from openmm_rare._sampling.search.effort import Budget
from openmm_rare._storage.manifest import Manifest
from openmm_rare._storage.store import Store

COORDINATOR_SECONDS = 1 / 41  # for each task, one at a time. It is measured by cluster.py
GPU_STEP_SECONDS, STEPS_A_LEVEL, STEPS_OF_A_TASK = 0.25e-3, bootstrap._STEPS_A_LEVEL, retis._fewest_steps_of_a_task
LONG_MOVE = interfaces._LONG_MOVE
# Each has a protocol, its changes, its platform, and the seconds of a step that make a move last about 5 s, which
# is 40 ps on that GPU.
CASES = {
    "inertial": ("double-well-retis", {}, "compiled", 0.035),
    "diffusive": ("double-well-tis", {"sampling.method": "retis", "sampling.interfaces": "auto"}, "compiled", 0.006),
    "short": ("double-well-retis", {}, "compiled", 0.0014),  # moves of 0.2 s
}


class ManyGpus(Setup):
    """One copy on each worker, whatever engine performs the tasks."""

    @property
    def capacity(self) -> Capacity:
        return Capacity(self.workers, self.workers, asynchronous=True)


class SimulatedDispatcher:
    """A `Dispatcher` with a simulated clock."""

    def __init__(self, gpus: int, step_seconds: float) -> None:
        self._ids, self._step_seconds = list(map(str, range(gpus))), step_seconds
        self._context, self._numbers = WorkerContext(lambda: False), itertools.count()
        self._running: list[tuple[float, int, Any, Any]] = []
        self.now, self.stage = 0.0, ""
        self.busy, self.elapsed = Counter(), Counter()  # seconds, by stage
        self.halted, self.devices, self.warnings = False, set(), []
        self.finished, self.redone, self.most_workers = 0, 0, gpus
        self.cpu_seconds = self.busy_seconds = self.present_seconds = self.lost_seconds = 0.0

    def monotonic(self) -> float:
        return self.now

    @property
    def occupied(self) -> bool:
        return bool(self._running)

    @property
    def free_workers(self) -> int:
        return 0 if self.halted else len(self._ids) - len(self._running)

    def worker_ids(self) -> list[str]:
        return self._ids

    def set_worker(self, worker: Any) -> None:
        worker._large = False  # the frames of these small systems need no files
        self._context.worker = worker

    def add(self, task: Any, tag: Any) -> None:
        name = type(task.plan).__module__
        self.stage = "search" if "search" in name else {Phase.PREPARATION: "first paths"}.get(task.plan.phase)
        self.stage = self.stage or task.plan.phase.name.lower().replace("_", "-")
        self._pass(COORDINATOR_SECONDS)
        steps = min(task.steps, task.seconds / self._step_seconds)
        result = replace(pickle.loads(pickle.dumps(task)), seconds=math.inf, steps=steps)(self._context)
        seconds = self._step_seconds * sum(int(records["steps"].sum()) for _, records in result.records)
        heapq.heappush(self._running, (self.now + seconds, next(self._numbers), tag, result))

    def collect(self) -> list[tuple[Any, Any]]:
        if self._running:
            self._pass(max(0.0, self._running[0][0] - self.now))
        ended = []
        while self._running and self._running[0][0] <= self.now:
            ended.append(heapq.heappop(self._running)[2:])
        return ended

    def halt(self) -> None:
        """End at once, as the workers of a real run do."""
        self.halted, self._running = True, [(self.now, *rest) for _, *rest in sorted(self._running)]

    def _pass(self, seconds: float) -> None:
        self.busy[self.stage] += sum(min(max(end - self.now, 0.0), seconds) for end, *_ in self._running)
        self.elapsed[self.stage] += seconds
        self.now += seconds


def simulated(case: str, gpus: int) -> list[str]:
    protocol, changes, platform, step_seconds = CASES[case]
    job = Study.from_file(protocol, changes | {"seed": 1, "stop.relative_error": 0.15, "output.frames": 0})._job
    setup = choose(job.physics, job.start.positions, platform, 1, 1)
    setup = ManyGpus(**vars(setup) | {"workers": gpus, "asynchronous": True})
    shutil.rmtree(out := WORK / "scheduler" / f"{case}-{gpus}", ignore_errors=True)
    out.mkdir(parents=True)
    store = Store(out, Manifest(seed=1, settings=job.settings, identity=job.identity))
    store.describe(job.model, job.topology_metadata, None, 1)
    dispatcher, clock = SimulatedDispatcher(gpus, step_seconds), Clock(math.inf)
    scheduling.time, scheduling._ASSESS_SECONDS = dispatcher, math.inf
    scale = GPU_STEP_SECONDS / step_seconds  # the methods judge time by steps
    bootstrap._STEPS_A_LEVEL, interfaces._LONG_MOVE = scale * STEPS_A_LEVEL, scale * LONG_MOVE
    retis._fewest_steps_of_a_task = lambda workers: scale * STEPS_OF_A_TASK(workers)
    run_stages(job, store, setup, Loop(job, store, dispatcher, clock, lambda _: None), clock)
    done = Run(out)
    moves = done.records("moves")
    seconds = step_seconds * moves["steps"][is_shot(moves) & (moves["phase"] == Phase.PRODUCTION)]
    stages = [
        f"{dispatcher.busy[stage] / gpus / elapsed:.0%} of {elapsed / dispatcher.now:.0%}" if elapsed else ""
        for stage in ("search", "first paths", "burn-in", "production")
        for elapsed in [dispatcher.elapsed[stage]]
    ]
    whole = sum(dispatcher.busy.values()) / gpus / dispatcher.now
    lengths = f"{seconds.mean():.1f}, {np.quantile(seconds, 0.99):.0f}"
    return [
        case,
        str(gpus),
        lengths,
        f"{dispatcher.now / 3600:.2f}",
        *stages,
        f"**{whole:.1%}**",
        str(done.result.rate),
    ]


if __name__ == "__main__":
    # The methods are to plan as they do for a system in water.
    bootstrap._order_is_vouched_for = lambda problem: False
    bootstrap.LARGE = 0
    Problem.small = property(lambda problem: False)
    Budget.of = lambda problem, of=Budget.of: of(replace(problem, physics=type("Many", (), {"atoms": 2})))
    cases = [word for word in sys.argv[1:] if not word.isdigit()] or list(CASES)
    counts = [int(word) for word in sys.argv[1:] if word.isdigit()] or [8, 64, 256]
    head = ["case", "GPUs", "seconds of a move: mean, 99%", "hours", "search", "first paths", "burn-in", "production"]
    print_table([*head, "whole", "rate"], [simulated(case, gpus) for case in cases for gpus in counts])
