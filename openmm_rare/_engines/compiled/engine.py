"""The Python side of the compiled engine: slots for requests, and segments out of their buffers."""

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
_ORDER = struct.Struct(f"{slots.ORDER_COLUMNS}d")
_ENDINGS = {slots.STOPPED: Ending.STOPPED, slots.LIMIT: Ending.LIMIT, slots.NOT_FINITE: Ending.BROKEN}


@dataclass(frozen=True, eq=False)
class Code:
    """What `generate` made of a system. Workers get this, so they need no SymPy."""

    source: str
    terms: Array


class CompiledProbe:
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
    """Holds `copies` requests, and runs `WIDTH` of them at a time. The rest keep the lanes filled between calls."""

    takes_batches, needs_forces = True, False

    def __init__(self, physics: Physics, code: Code, copies: int) -> None:
        self._physics, self._dimensions = physics, physics.dimensions
        self.probe = CompiledProbe(physics, code)
        self._advance = load_module(code.source).advance
        freedom = physics.atoms * physics.dimensions
        row = COORDINATES + 2 * freedom
        rows = max(1, min(_BUFFER_BYTES // (8 * row), _BUFFER_STEPS // physics.dynamics.steps_per_frame))
        self._orders = np.zeros((copies, slots.ORDER_COLUMNS))
        self._order_bytes = self._orders.data.cast("B")
        self._buffers = np.empty((copies, rows, row))
        self._filled = np.zeros(copies, dtype=np.int64)
        self._reports = np.zeros((copies, 3), dtype=np.int64)
        points = np.zeros((copies, 3, freedom))
        self._starts = [tuple(point[:2].reshape(2, physics.atoms, -1)) for point in points]
        lanes = (np.zeros(WIDTH, dtype=np.int64), np.zeros(WIDTH, dtype=np.uint64))
        self._shared = (*lanes, work_arrays(physics), code.terms, *coefficients(physics, physics.dynamics))
        streams = np.zeros(copies, dtype=np.uint64)
        self._arrays = (self._orders, points, streams, self._buffers, self._filled, self._reports, *self._shared)
        self._volleys: deque[tuple[BatchRun, object]] = deque()
        self._free: list[int] = []
        self._busy: dict[int, tuple[Propagate, object]] = {}  # by slot, the oldest first
        self._chunks: dict[int, list[Array]] = {}  # of segments that have outgrown their buffers
        self.reset(0)

    @property
    def vacancies(self) -> int:
        return len(self._free) - len(self._volleys)

    def accelerate(self, function: Function) -> Function:
        return compile_function(function)

    def reset(self, seed: int | None) -> None:
        """The seed is not needed: each request brings its own."""
        self._free, self._busy, self._chunks = list(reversed(range(len(self._orders)))), {}, {}
        self._filled[:] = 0
        self._volleys.clear()

    def submit(self, request: Propagate | TrialBatch, key: object) -> None:
        if isinstance(request, TrialBatch):
            self._volleys.append((BatchRun(request, self._physics), key))
            return
        start, until, max_frames, noise, backward, keep_all, _ = request
        if start.lead:
            start, _ = self.probe.inspect(start)
        slot = self._free.pop()
        positions, velocities = self._starts[slot]
        positions[...], velocities[...] = start.positions, start.velocities
        row = (*until, -1.0 if backward else 1.0, keep_all, noise, 0.0, 1.0, max_frames, -math.inf)
        _ORDER.pack_into(self._order_bytes, slot * _ORDER.size, *row)  # several times faster than NumPy
        self._busy[slot] = request, key

    def advance(self) -> list[tuple[object, Any]]:
        if not self._volleys:
            return self._advance_slots()
        run, key = self._volleys[0]
        if (ends_of_batch := run.advance(self._advance, self._shared)) is None:
            return []
        self._volleys.popleft()
        return [(key, ends_of_batch)]

    def _advance_slots(self) -> list[tuple[object, Segment]]:
        count = self._advance(np.array(list(self._busy)), *self._arrays)
        ended: list[tuple[object, Segment]] = []
        orders, buffers = self._orders, self._buffers
        for slot, rows, verdict in self._reports[:count].tolist():
            request, key = self._busy.pop(slot)
            frames = buffers[slot, : rows if request.keep_all else 1].copy()
            if verdict == slots.BUFFER_FULL:
                self._busy[slot] = request, key
                self._chunks.setdefault(slot, []).append(frames)
                continue
            if slot in self._chunks:
                frames = np.concatenate((*self._chunks.pop(slot), frames))
            if (end := int(frames.item(-1, STATE))) == OVERLAP:
                raise self._physics.classifier.overlap_error()
            length = request.max_frames - int(orders.item(slot, slots.REMAINING))
            lambda_max = orders.item(slot, slots.PEAK)
            ended.append((key, Segment(frames, self._dimensions, 0, length, lambda_max, end, _ENDINGS[verdict])))
            self._free.append(slot)
        return ended


def work_arrays(physics: Physics) -> Array:
    """Positions, velocities, forces and scratch, with each row on a cache line of its own."""
    size = 4 * max(5, physics.atoms * physics.dimensions) * WIDTH
    memory = np.zeros(size + WIDTH)
    first = -memory.ctypes.data % (8 * WIDTH) // 8
    return memory[first : first + size].reshape(4, -1, WIDTH)


def coefficients(physics: Physics, dynamics: Dynamics) -> tuple[Array, Array]:
    """The arrays `scales` and `constants` of the loop."""
    dt = dynamics.timestep
    inverse_mass = np.repeat(physics.half_kick * 2 / dt, physics.dimensions)
    damping, kT = math.exp(-dynamics.friction * dt), dynamics.kT or 0.0
    collision = 0.0
    if dynamics.kind == "andersen":
        damping, collision = 0.0, NormalDist().inv_cdf(min(dynamics.collision_chance, 1 - 1e-16))
    if dynamics.inertial:
        push, variance = inverse_mass * dt / 2, inverse_mass * kT * (1 - damping**2)
    else:
        push = inverse_mass * dt / dynamics.friction
        variance = 2 * kT * push
    turn = max(1, _TURN_STEPS // dynamics.steps_per_frame)
    return np.array([push, np.sqrt(variance)]), np.array([dt, dynamics.steps_per_frame, damping, turn, collision])
