"""Which engine runs a system: on what platform, with how many copies and how many workers."""

import re
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import openmm as mm
from loky import cpu_count

from openmm_rare._engines.base import Engine, Propagate, Sampler, Snapshot, Until
from openmm_rare._engines.compiled.terms import UnsupportedError, read_terms
from openmm_rare._engines.openmm.context import GPU_PLATFORMS, Device
from openmm_rare._engines.openmm.packed import PackedEngine
from openmm_rare._engines.openmm.packing import find_layout
from openmm_rare._engines.openmm.sampler import ContextSampler
from openmm_rare._engines.openmm.single import SingleEngine
from openmm_rare._errors import InputError, suggest
from openmm_rare._model.arrays import Array
from openmm_rare._model.physics import Physics

if TYPE_CHECKING:
    from openmm_rare._engines.compiled.engine import Code

COMPILED = "compiled"
PLATFORMS = ("auto", COMPILED, "Reference", "CPU", *GPU_PLATFORMS)

_COMPILED_COPIES = 64
_VOLLEY_COORDINATES = 2**14
_HOST_PACK_ATOMS = 1600  # enough to hide the cost of a call on a CPU
_GPU_PACK_ATOMS = (1600, 8000, 50_000)
_LARGE = 1000  # atoms. From here on threads pay, and the Reference platform has no chance
_TIMING_SECONDS = 0.03
_NEARLY_AS_FAST = 0.85


@dataclass(frozen=True)
class Capacity:
    """How much parallel work a method should plan for."""

    lanes: int  # on all workers together
    workers: int
    compiled: bool = False


@dataclass(frozen=True)
class Setup:
    platform: str
    copies: int  # segments that one worker runs side by side
    workers: int
    threads: int = 1
    code: "Code | None" = None
    reason: str | None = None  # why `auto` did not take the compiled engine

    @property
    def capacity(self) -> Capacity:
        """Fixed for the compiled engine, so that there a seed gives the same run on any number of workers."""
        if self.platform == COMPILED:
            return Capacity(_COMPILED_COPIES, 8, compiled=True)
        return Capacity(self.copies * self.workers, self.workers)

    def volley_size(self, physics: Physics) -> int:
        """How many trials a walker should fire at once. All of them finish before a sitting can end."""
        if self.platform == COMPILED:
            return max(_COMPILED_COPIES, _VOLLEY_COORDINATES // (physics.atoms * physics.dimensions))
        return max(self.copies, 1 if physics.atoms >= _LARGE else 8)

    def engine(self, physics: Physics, seed: int) -> Engine:
        if self.code is not None:
            from openmm_rare._engines.compiled.engine import CompiledEngine  # Numba is slow to import

            return CompiledEngine(physics, self.code, self.copies)
        device = Device(self.platform, self.threads)
        if self.copies == 1:
            return SingleEngine(physics, device, seed)
        layout = find_layout(physics.system, physics.dimensions, self.platform)
        assert layout is not None
        return PackedEngine(physics, device, seed, layout, self.copies)

    def sampler(self, physics: Physics) -> Sampler:
        if self.code is None:
            return ContextSampler(physics, Device(self.platform, self.threads))
        from openmm_rare._engines.compiled.sampler import CompiledSampler

        return CompiledSampler(physics, self.code)


def choose(physics: Physics, positions: Array, platform: str, workers: int | None, copies: int | None) -> Setup:
    """Fill in what the user left open. Naming a platform that is no GPU times nothing, so a seed reproduces the run."""
    for name, count in (("workers", workers), ("copies", copies)):
        if count is not None and count < 1:
            raise InputError("give a whole number, 1 or more.", name)
    names, reason = _platforms(physics, platform), None
    candidates = [setup for name in names if name != COMPILED for setup in _setups(physics, name, workers, copies)]
    if COMPILED in names:
        try:
            code = _compile(physics, positions)
        except UnsupportedError as error:
            reason = error.message
            if names == [COMPILED]:
                raise InputError(f"the compiled engine cannot run this: {reason}. Use auto.", "platform") from error
        else:
            candidates.append(Setup(COMPILED, copies or _COMPILED_COPIES, workers or cpu_count(), code=code))
            reason = "a short timing found it slower"
    if not candidates:
        raise InputError("this system cannot be packed, so a worker runs one copy. Leave this option out.", "copies")
    chosen = candidates[0] if len(candidates) == 1 else _fastest(physics, positions, candidates)
    return chosen if chosen.platform == COMPILED else replace(chosen, reason=reason)


def _compile(physics: Physics, positions: Array) -> "Code":
    read_terms(physics.system)  # most refusals need no Numba, which is slow to import
    from openmm_rare._engines.compiled.build import build_code

    return build_code(physics, positions)


def _fastest(physics: Physics, positions: Array, candidates: list[Setup]) -> Setup:
    speeds, failures = {}, []
    for setup in candidates:
        try:
            speeds[setup] = _frames_per_second(physics, Snapshot(positions, np.zeros_like(positions)), setup)
        except InputError as error:  # such as a GPU platform that is installed but has no device
            failures.append(error)
    if not speeds:
        raise failures[0]
    # More lanes mean more chains to burn in, so take the fewest that are nearly as fast as the best.
    fast = [setup for setup, speed in speeds.items() if speed >= _NEARLY_AS_FAST * max(speeds.values())]
    return min(fast, key=lambda setup: (setup.capacity.lanes, -speeds[setup]))


def _platforms(physics: Physics, asked: str) -> list[str]:
    installed = [COMPILED, *(mm.Platform.getPlatform(n).getName() for n in range(mm.Platform.getNumPlatforms()))]
    name = {known.lower(): known for known in PLATFORMS}.get(asked.lower())
    if name is None:
        raise InputError(f"there is no platform '{asked}'. {suggest(asked, PLATFORMS)}", "platform")
    if name in installed:
        return [name]
    if name != "auto":
        raise InputError(f"this OpenMM has no {name} platform. Install it, or use {', '.join(installed)}.", "platform")
    unwanted = {"Reference"} if physics.atoms >= _LARGE and "CPU" in installed else set()
    if "OpenCL" in installed and _opencl_is_on_the_host():
        unwanted.add("OpenCL")
    return [name for name in PLATFORMS if name in installed and name not in unwanted]


def _opencl_is_on_the_host() -> bool:
    """OpenCL on a CPU takes seconds to start and never wins, so it is not worth timing."""
    platform = mm.Platform.getPlatformByName("OpenCL")
    if not hasattr(platform, "getDevices"):  # before OpenMM 8.5
        return False
    names = (device["DeviceName"] for device in platform.getDevices())
    return all(re.search(r"^pthread|\bcpu\b", name, re.IGNORECASE) for name in names)


def _setups(physics: Physics, platform: str, workers: int | None, copies: int | None) -> Iterator[Setup]:
    on_gpu = platform in GPU_PLATFORMS
    single = Setup(platform, 1, workers or (1 if on_gpu else cpu_count()))
    if physics.atoms >= _LARGE:
        single = replace(single, threads=max(1, cpu_count() // single.workers))
    if find_layout(physics.system, physics.dimensions, platform) is None:
        if copies in (None, 1):
            yield single
    elif copies:
        yield replace(single, copies=copies)
    else:
        for atoms in _GPU_PACK_ATOMS if on_gpu else [_HOST_PACK_ATOMS]:
            # Tiny systems count as 25 atoms: with yet more copies, their chains would take too long to burn in.
            yield replace(single, copies=max(1, atoms // max(physics.atoms, 25)))


def _frames_per_second(physics: Physics, start: Snapshot, setup: Setup) -> float:
    engine = setup.engine(physics, seed=0)
    request = Propagate(start, Until(0), max(1, 24 // physics.dynamics.steps_per_frame), noise=0.5)

    def run_once() -> int:
        for _ in range(setup.copies):
            engine.submit(request, None)
        frames = 0
        while engine.vacancies < setup.copies:
            frames += sum(segment.length for _, segment in engine.advance())
        return frames

    run_once()  # builds the Context and compiles its kernels
    frames, begun = 0, time.perf_counter()
    while (elapsed := time.perf_counter() - begun) < _TIMING_SECONDS:
        frames += run_once()
    return frames / elapsed * (1 if setup.platform in GPU_PLATFORMS else setup.workers)
