"""Timing engines briefly, to choose between them."""

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._engines.base import Engine, Propagate, Snapshot, Until
from openmm_rare._systems.physics import Physics

_SECONDS, _GPU_SECONDS = 0.03, 0.4  # a GPU needs a while to raise its clock, and to share itself out
_GPU_TIMINGS = 3  # of which the best counts, since other work on the node only ever slows one


def frames_per_second(
    engines: Sequence[Engine], physics: Physics, positions: Array, copies: int, on_gpu: bool
) -> float:
    """Return the frames that engines make together in a second, while they share one device.

    Each runs in a thread, which stands in for a worker's process: OpenMM lets go of the interpreter while it steps.
    """
    start = Snapshot(positions, np.zeros_like(positions))
    request = Propagate(start, Until(), max_frames=max(1, 24 // physics.dynamics.steps_per_frame), seed=0.5)

    def run_once(engine: Engine) -> int:
        for _ in range(copies):
            engine.submit(request, None)
        frames = 0
        while engine.vacancies < copies:
            frames += sum(segment.length for _, segment in engine.advance())
        return frames

    def speed(engine: Engine) -> float:
        frames, begun = 0, time.perf_counter()
        while (elapsed := time.perf_counter() - begun) < (_GPU_SECONDS if on_gpu else _SECONDS):
            frames += run_once(engine)
        return frames / elapsed

    for engine in engines:
        run_once(engine)  # builds the Context and compiles its kernels
    timings = range(_GPU_TIMINGS if on_gpu else 1)
    if len(engines) == 1:
        return max(speed(engines[0]) for _ in timings)
    with ThreadPoolExecutor(len(engines)) as threads:
        return max(sum(threads.map(speed, engines)) for _ in timings)
