"""The Python side of the compiled engine, which writes requests into slots and makes segments of their buffers."""

import math
import struct
from collections import deque
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import OVERLAP
from openmm_rare._engines.base import Ending, Function, Propagate, Segment, Snapshot, TrialBatch
from openmm_rare._engines.compiled import slots
from openmm_rare._engines.compiled.batch import BatchRun
from openmm_rare._engines.compiled.cache import compile_function, load_module
from openmm_rare._engines.compiled.lanes import WIDTH
from openmm_rare._frames.layout import COORDINATES, STATE
from openmm_rare._systems.dynamics import Dynamics
from openmm_rare._systems.physics import Physics

_BUFFER_BYTES = 2**20  # for each slot
_BUFFER_STEPS = 2**14
_TURN_STEPS = 2**16  # the loop returns after at most so many, so that a stop request is not kept waiting
_REQUEST = struct.Struct(f"{slots.REQUEST_COLUMNS}d")
_ENDINGS = {slots.STOPPED: Ending.STOPPED, slots.LIMIT: Ending.LIMIT, slots.NOT_FINITE: Ending.BROKEN}


@dataclass(frozen=True, eq=False)
class Code:
    """A system's generated source and its table of terms. Workers are sent this, so they need no SymPy."""

    source: str
    terms: Array


class CompiledProbe:
    """A `Probe` that uses the generated force function. A compiled system has no constraints."""

    def __init__(self, physics: Physics, code: Code) -> None:
        self._physics, self._terms = physics, code.terms
        self._evaluate = load_module(code.source).evaluate
        self._work = work_arrays(physics)

    def inspect(self, snapshot: Snapshot) -> tuple[Snapshot, float]:
        positions, velocities, lead, _ = snapshot
        forces = np.empty(positions.shape)
        energy = self._evaluate(positions.ravel(), forces.ravel(), self._work, self._terms)
        if lead:  # from a run that began on an OpenMM platform
            velocities = velocities - lead * self._physics.half_kick * forces
        return Snapshot(positions, velocities, 0, forces), energy

    def constrain(self, positions: Array, velocities: Array) -> Array:
        return velocities


class CompiledEngine:
    """An `Engine` that runs `WIDTH` requests at a time in SIMD lanes.

    It holds up to `copies` requests, so that those that wait keep the lanes filled between calls.
    """

    takes_batches = True
    needs_forces = False

    def __init__(self, physics: Physics, code: Code, copies: int) -> None:
        self._physics, self._dimensions = physics, physics.dimensions
        self.probe = CompiledProbe(physics, code)
        self._advance = load_module(code.source).advance
        freedom = physics.atoms * physics.dimensions
        row = COORDINATES + 2 * freedom
        rows = max(1, min(_BUFFER_BYTES // (8 * row), _BUFFER_STEPS // physics.dynamics.steps_per_frame))
        self._requests = np.zeros((copies, slots.REQUEST_COLUMNS))
        self._request_bytes = self._requests.data.cast("B")
        self._buffers = np.empty((copies, rows, row))
        self._filled = np.zeros(copies, dtype=np.int64)
        self._reports = np.zeros((copies, 3), dtype=np.int64)
        points = np.zeros((copies, 3, freedom))
        self._starts = [tuple(point[:2].reshape(2, physics.atoms, -1)) for point in points]
        lanes = (np.zeros(WIDTH, dtype=np.int64), np.zeros(WIDTH, dtype=np.uint64))
        self._shared = (*lanes, work_arrays(physics), code.terms, *coefficients(physics, physics.dynamics))
        streams = np.zeros(copies, dtype=np.uint64)
        self._arrays = (self._requests, points, streams, self._buffers, self._filled, self._reports, *self._shared)
        self._batches: deque[tuple[BatchRun, object]] = deque()
        self._free: list[int] = []
        self._busy: dict[int, tuple[Propagate, object]] = {}  # by slot, the oldest first
        self._chunks: dict[int, list[Array]] = {}  # of segments that have outgrown their buffers
        self.reset(0)

    @property
    def vacancies(self) -> int:
        return len(self._free) - len(self._batches)

    def accelerate(self, function: Function) -> Function:
        return compile_function(function)

    def reset(self, seed: int | None) -> None:
        """Drop all requests. The seed is not needed, since each request brings its own."""
        self._free = list(reversed(range(len(self._requests))))
        self._busy, self._chunks = {}, {}
        self._filled[:] = 0
        self._batches.clear()

    def submit(self, request: Propagate | TrialBatch, key: object) -> None:
        if isinstance(request, TrialBatch):
            self._batches.append((BatchRun(request, self._physics), key))
            return
        start, until, max_frames, seed, backward, keep_all, _ = request
        if start.lead:
            start, _ = self.probe.inspect(start)
        slot = self._free.pop()
        positions, velocities = self._starts[slot]
        positions[...], velocities[...] = start.positions, start.velocities
        sign, behind, fresh = -1.0 if backward else 1.0, 0.0, 1.0
        row = (*until, sign, keep_all, seed, behind, fresh, max_frames, -math.inf)
        _REQUEST.pack_into(self._request_bytes, slot * _REQUEST.size, *row)  # several times faster than NumPy
        self._busy[slot] = request, key

    def advance(self) -> list[tuple[object, Any]]:
        if not self._batches:
            return self._advance_slots()
        run, key = self._batches[0]
        if (result := run.advance(self._advance, self._shared)) is None:
            return []
        self._batches.popleft()
        return [(key, result)]

    def _advance_slots(self) -> list[tuple[object, Segment]]:
        count = self._advance(np.array(list(self._busy)), *self._arrays)
        ended: list[tuple[object, Segment]] = []
        requests, buffers = self._requests, self._buffers
        for slot, rows, status in self._reports[:count].tolist():
            request, key = self._busy.pop(slot)
            frames = buffers[slot, : rows if request.keep_all else 1].copy()
            if status == slots.BUFFER_FULL:
                self._busy[slot] = request, key
                self._chunks.setdefault(slot, []).append(frames)
                continue
            if slot in self._chunks:
                frames = np.concatenate((*self._chunks.pop(slot), frames))
            if (end := int(frames.item(-1, STATE))) == OVERLAP:
                raise self._physics.classifier.overlap_error()
            length = request.max_frames - int(requests.item(slot, slots.REMAINING))
            lambda_max = requests.item(slot, slots.LAMBDA_MAX)
            ended.append((key, Segment(frames, self._dimensions, 0, length, lambda_max, end, _ENDINGS[status])))
            self._free.append(slot)
        return ended


def work_arrays(physics: Physics) -> Array:
    """Allocate the loop's positions, velocities, forces and scratch, with each row on a cache line of its own."""
    size = 4 * max(5, physics.atoms * physics.dimensions) * WIDTH
    memory = np.zeros(size + WIDTH)
    first = -memory.ctypes.data % (8 * WIDTH) // 8
    return memory[first : first + size].reshape(4, -1, WIDTH)


def coefficients(physics: Physics, dynamics: Dynamics) -> tuple[Array, Array]:
    """Return the loop's arrays `scales` and `constants`, whose entries are named in `slots`."""
    dt = dynamics.timestep
    inverse_mass = (physics.half_kick * 2 / dt).ravel()
    damping, kT = math.exp(-dynamics.friction * dt), dynamics.kT or 0.0
    collision = 0.0
    if dynamics.kind == "andersen":
        damping, collision = 0.0, NormalDist().inv_cdf(min(dynamics.collision_chance, 1 - 1e-16))
    if dynamics.inertial:
        force_scale, variance = inverse_mass * dt / 2, inverse_mass * kT * (1 - damping**2)
    else:
        force_scale = inverse_mass * dt / dynamics.friction
        variance = 2 * kT * force_scale
    turn = max(1, _TURN_STEPS // dynamics.steps_per_frame)
    return np.array([force_scale, np.sqrt(variance)]), np.array(
        [dt, dynamics.steps_per_frame, damping, turn, collision]
    )
