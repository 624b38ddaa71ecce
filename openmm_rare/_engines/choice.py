"""Which engine runs a system: on what platform, with how many copies and how many workers."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import openmm as mm

from openmm_rare._arrays import Array
from openmm_rare._engines.base import Engine, Sampler, Solvent
from openmm_rare._engines.compiled.terms import UnsupportedError, read_terms
from openmm_rare._engines.idle_gpus import refuse_idle_gpus
from openmm_rare._engines.openmm.allocation import job_cores, plugin_failures
from openmm_rare._engines.openmm.context import GPU_PLATFORMS, Device
from openmm_rare._engines.openmm.gpus import find_gpus, opencl_is_on_the_host
from openmm_rare._engines.openmm.layouts import GridLayout, find_layout
from openmm_rare._engines.openmm.overlapping import OverlappingEngine
from openmm_rare._engines.openmm.packed import PackedEngine
from openmm_rare._engines.openmm.remedies import driver_cuda_version, gpu_remedy
from openmm_rare._engines.openmm.sampler import ContextSampler
from openmm_rare._engines.openmm.single import SingleEngine
from openmm_rare._engines.openmm.solvent import ContextSolvent
from openmm_rare._engines.timing import frames_per_second
from openmm_rare._errors import InputError, suggest
from openmm_rare._systems.physics import LARGE, SMALL, Physics
from openmm_rare._systems.supplied_variables import PotentialEnergy
from openmm_rare._tags import stored

if TYPE_CHECKING:
    from openmm_rare._engines.compiled.engine import Code

COMPILED = "compiled"
PLATFORMS = ("auto", COMPILED, "Reference", "CPU", *GPU_PLATFORMS)

_COMPILED_COPIES = 64
_BATCH_COORDINATES = 2**14
_HOST_PACK_ATOMS = 1600  # enough to hide the cost of a call on a CPU
_GPU_PACK_ATOMS = (1600, 8000, 50_000)
_WORKERS_ON_A_GPU = (2, 4)  # that are timed, where copies cannot be packed
_NEARLY_AS_FAST = 0.85
_NEARLY_AS_FAST_UNPACKED = 0.95  # a worker more on a GPU costs little
_LONE_WORKER = 0.85  # of its timed speed, in a run: the GPU also waits while it makes moves and writes paths


@stored("capacity")
@dataclass(frozen=True)
class Capacity:
    """How much parallel work a method should plan for."""

    concurrent_copies: int  # on all workers together
    workers: int
    compiled: bool = False  # whether the compiled engine runs the system
    asynchronous: bool = False  # whether replicas may run past the end of an epoch

    @property
    def spread(self) -> int:
        """How many work units to plan for at least. Spare ones move between workers, so no slow GPU delays one."""
        return self.workers * (2 if self.asynchronous else 1)


@dataclass(frozen=True)
class Setup:
    """The choice of platform, copies and workers for a run. Each worker builds its engine from it."""

    platform: str
    copies: int  # segments that one worker runs side by side
    workers: int
    threads: int = 1  # of each worker, on the CPU platform
    code: "Code | None" = None  # for the compiled engine only
    reason: str | None = None  # why `auto` did not take the compiled engine
    local_rank: int | None = None  # the worker's number on its machine, which picks its GPU
    asynchronous: bool = False
    device_name: str = "CPU"  # where the choice was made

    @property
    def on_gpu(self) -> bool:
        return self.platform in GPU_PLATFORMS

    @property
    def device(self) -> Device:
        return Device(self.platform, self.threads, self.local_rank)

    def for_local_rank(self, physics: Physics, local_rank: int | None, threads: int | None) -> "Setup":
        """Return the setup of one worker. Only a large system takes its number of threads."""
        if not threads or physics.atoms < LARGE:
            threads = self.threads
        return replace(self, local_rank=local_rank, threads=threads)

    @property
    def capacity(self) -> Capacity:
        """What methods plan for. The compiled engine's is fixed, so a seed gives one run on any number of workers."""
        if self.platform == COMPILED:
            return Capacity(concurrent_copies=_COMPILED_COPIES, workers=8, compiled=True)
        return Capacity(self.copies * self.workers, self.workers, asynchronous=self.asynchronous)

    def adapted(self, physics: Physics, positions: Array) -> "Setup":
        """Return the same setup for another classifier. Only compiled code depends on that."""
        if self.code is None:
            return self
        try:
            return replace(self, code=_compile(physics, positions))
        except UnsupportedError as error:
            return replace(self, platform="Reference", copies=1, code=None, reason=error.message)

    def batch_size(self, physics: Physics) -> int:
        """Return how many trials a work unit should fire at once. All must finish before a time slice can end."""
        if self.platform == COMPILED:
            return max(_COMPILED_COPIES, _BATCH_COORDINATES // (physics.atoms * physics.dimensions))
        return max(self.copies, 1 if physics.atoms >= LARGE else 8)

    def engine(self, physics: Physics, seed: int, large: bool = False) -> Engine:
        """Build the engine: compiled, with one copy in a Context, or with many copies packed into one.

        If the system counts as `large`, long segments go to a temporary file.
        """
        if self.code is not None:
            from openmm_rare._engines.compiled.engine import CompiledEngine  # Numba is slow to import

            return CompiledEngine(physics, self.code, self.copies)
        if self.copies == 1:
            for measure in physics.classifier.kernel.measured:
                if isinstance(measure, PotentialEnergy):
                    measure.use(self.device.context)
            overlaps = large and self.on_gpu and not physics.classifier.uses_velocities
            return (OverlappingEngine if overlaps else SingleEngine)(physics, self.device, seed, large)
        layout = find_layout(physics, self.platform)
        assert layout is not None
        return PackedEngine(physics, self.device, seed, layout, self.copies)

    def solvent(self, physics: Physics, seed: int) -> Solvent | None:
        """Build what relaxes the solvent around the solute, or return None if the system has no use for it."""
        return ContextSolvent(physics, self.device, seed) if self.code is None and physics.solvated else None

    def sampler(self, physics: Physics, seed: int = 0) -> Sampler:
        """Build the sampler of umbrella windows."""
        if self.code is None:
            return ContextSampler(physics, self.device, seed)
        from openmm_rare._engines.compiled.sampler import CompiledSampler

        return CompiledSampler(physics, self.code)


def check_options(platform: str, workers: int | None, copies: int | None) -> None:
    """Raise InputError for options that are invalid on every machine."""
    for name, count in (("workers", workers), ("copies", copies)):
        if count is not None and count < 1:
            raise InputError("give a whole number, 1 or more.", name)
    if platform.lower() not in map(str.lower, PLATFORMS):
        raise InputError(f"there is no platform '{platform}'. {suggest(platform, PLATFORMS)}", "platform")


def preparing_device(physics: Physics, platform: str, local_rank: int | None, threads: int | None) -> Device:
    """Choose the device that prepares the structure. Nothing is timed, since clashes would spoil a timing."""
    names = _platforms(physics, platform)
    gpus = [name for name in names if name in GPU_PLATFORMS and (len(names) == 1 or any(find_gpus(name)))]
    if platform.lower() == "auto" and not gpus:
        refuse_idle_gpus("CPU", compiled=False)
    if gpus or physics.atoms >= SMALL:
        return Device(next(iter(gpus), "CPU"), threads or job_cores(), local_rank)
    return Device("Reference")


def choose_for_run(
    physics: Physics, positions: Array, platform: str, workers: int | None, copies: int | None, cores: int | None = None
) -> Setup:
    """Return what `choose` does, with its device's name. Raise InputError if `auto` would leave a GPU idle."""
    setup = choose(physics, positions, platform, workers, copies, cores)
    if platform.lower() == "auto" and not setup.on_gpu:
        refuse_idle_gpus(setup.platform, compiled=setup.platform == COMPILED)
    return replace(setup, device_name=setup.device.name)


def choose(
    physics: Physics, positions: Array, platform: str, workers: int | None, copies: int | None, cores: int | None = None
) -> Setup:
    """Return a setup, with what the user left open filled in. If several are possible, they are timed.

    Naming a platform that is no GPU times nothing, so a seed then reproduces the run.
    """
    check_options(platform, workers, copies)
    names = _platforms(physics, platform)
    cores = cores or job_cores()
    reason = None
    candidates = [one for name in names if name != COMPILED for one in _setups(physics, name, workers, copies, cores)]
    if COMPILED in names:
        try:
            code = _compile(physics, positions)
        except UnsupportedError as error:
            reason = error.message
            if names == [COMPILED]:
                raise InputError(f"the compiled engine cannot run this: {reason}. Use auto.", "platform") from error
        else:
            candidates.append(Setup(COMPILED, copies or _COMPILED_COPIES, workers or cores, code=code))
            reason = "a short timing found it slower"
    if not candidates:
        raise InputError("this system cannot be packed, so a worker runs one copy. Leave this option out.", "copies")
    chosen = candidates[0] if len(candidates) == 1 else _fastest(physics, positions, candidates)
    return chosen if chosen.platform == COMPILED else replace(chosen, reason=reason)


def _compile(physics: Physics, positions: Array) -> "Code":
    if physics.dynamics.own:
        raise UnsupportedError("the integrator is your own")
    if physics.classifier.kernel.measured or physics.classifier.kernel.measured_rates:
        raise UnsupportedError("a variable is not written out term by term")
    read_terms(physics.system)  # most refusals need no Numba, which is slow to import
    from openmm_rare._engines.compiled.build import build_code

    return build_code(physics, positions)


def _fastest(physics: Physics, positions: Array, candidates: list[Setup]) -> Setup:
    speeds, failures = {}, []
    for setup in candidates:
        try:
            speeds[setup] = _frames_per_second(physics, positions, setup)
        except InputError as error:  # such as a GPU platform that has no device, or no room for another Context
            failures.append(error)
    if not speeds:
        raise failures[0]
    # More copies mean more chains to burn in, so take the fewest that are nearly as fast as the best.
    best = max(speeds, key=speeds.__getitem__)
    nearly = _NEARLY_AS_FAST_UNPACKED if best.on_gpu and best.copies == 1 else _NEARLY_AS_FAST
    fast = [setup for setup, speed in speeds.items() if speed >= nearly * speeds[best]]
    return min(fast, key=lambda setup: (setup.capacity.concurrent_copies, -speeds[setup]))


def _platforms(physics: Physics, asked: str) -> list[str]:
    """Return the names of the platforms to consider: the one asked for, or for `auto` all that could win."""
    installed = [COMPILED, *(mm.Platform.getPlatform(n).getName() for n in range(mm.Platform.getNumPlatforms()))]
    name = {known.lower(): known for known in PLATFORMS}[asked.lower()]
    if name in installed:
        return [name]
    if name != "auto":
        causes = [text for text in plugin_failures() if f"OpenMM{name}." in text]
        remedy = gpu_remedy(causes, driver_cuda_version(), name) if name in GPU_PLATFORMS else "Install it."
        found = ": ".join([f"this OpenMM has no {name} platform", *causes])
        raise InputError(f"{found}. {remedy} Or use {', '.join(installed)}.", "platform")
    unwanted = {"Reference"} if physics.atoms >= LARGE and "CPU" in installed else set()
    if "OpenCL" in installed and opencl_is_on_the_host():
        unwanted.add("OpenCL")
    return [name for name in PLATFORMS if name in installed and name not in unwanted]


def _setups(physics: Physics, platform: str, workers: int | None, copies: int | None, cores: int) -> Iterator[Setup]:
    """Yield the candidate setups on one OpenMM platform."""
    on_gpu = platform in GPU_PLATFORMS
    single = Setup(platform, 1, workers or (len(find_gpus(platform)) if on_gpu else cores))
    if physics.atoms >= LARGE:
        single = replace(single, threads=max(1, cores // single.workers))
    layout = find_layout(physics, platform)
    gains_nothing = isinstance(layout, GridLayout) and platform == "Reference"
    if layout is None or (gains_nothing and not copies):
        if copies in (None, 1):
            yield single
            if on_gpu and not (workers or (platform == "OpenCL" and opencl_is_on_the_host())):
                yield from _shared_gpus(single, cores)
    elif copies:
        yield replace(single, copies=copies)
    else:
        for atoms in _GPU_PACK_ATOMS if on_gpu else [_HOST_PACK_ATOMS]:
            # Tiny systems count as 25 atoms: with yet more copies, their chains would take too long to burn in.
            yield replace(single, copies=max(1, atoms // max(physics.atoms, 25)))


def _shared_gpus(single: Setup, cores: int) -> Iterator[Setup]:
    """Yield the setups with several workers on each GPU, as far as each can have a core of its own."""
    for workers in (single.workers * each for each in _WORKERS_ON_A_GPU):
        if workers <= cores:
            yield replace(single, workers=workers, threads=min(single.threads, cores // workers))


def _frames_per_second(physics: Physics, positions: Array, setup: Setup) -> float:
    """Time a setup briefly, and return the estimated speed of all its workers together."""
    devices = min(setup.workers, len(find_gpus(setup.platform))) if setup.on_gpu else setup.workers
    engines = [setup.engine(physics, seed=0)]
    for _ in range(math.ceil(setup.workers / devices) - 1):  # a variable may have a Context, which threads cannot share
        engines.append(setup.engine(replace(physics, classifier=copy.deepcopy(physics.classifier)), seed=0))
    speed = devices * frames_per_second(engines, physics, positions, setup.copies, setup.on_gpu)
    return speed * (_LONE_WORKER if setup.on_gpu and setup.copies == len(engines) == 1 else 1.0)
