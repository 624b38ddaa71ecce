"""Many segments of a small system at once, in packed Contexts.

Segments run in blocks of frames. Finished ones are replaced between blocks, because a jump in positions makes OpenMM
rebuild its neighbour list; frames past a segment's end are thrown away.
"""

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np
import openmm as mm

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import BROKEN, OVERLAP, REACTANT
from openmm_rare._engines.base import Ending, Function, Propagate, Segment
from openmm_rare._engines.openmm.context import Device, next_seed
from openmm_rare._engines.openmm.layouts import GridLayout, Layout, find_layout
from openmm_rare._engines.openmm.pack import Block, Pack
from openmm_rare._engines.openmm.probe import ContextProbe, leapfrog_velocities, stored_lead
from openmm_rare._frames.layout import ORDER, STATE, as_frames
from openmm_rare._systems.physics import SMALL, Physics

_REFILL_STEPS = 5  # what a refill costs, in MD steps of the whole pack
_LONGEST_BLOCK = 96  # frames


@dataclass(slots=True)
class _Job:
    """A request in progress, with the point from which it goes on and its frames so far."""

    request: Propagate
    key: object
    positions: Array
    velocities: Array
    length: int = 0
    lambda_max: float = -math.inf
    chunks: list[Array] = field(default_factory=list)


class PackedEngine:
    """An `Engine` that runs up to `copies` segments as copies of the system in one Context."""

    takes_batches = False
    needs_forces = True

    def __init__(self, physics: Physics, device: Device, seed: int, layout: Layout, copies: int) -> None:
        self._physics = physics
        self._device = device
        self._layout = layout
        self._copies = copies
        # An idle copy costs a CPU as much as a busy one, so there the Context shrinks with the work at hand.
        smaller = [] if device.is_gpu else [size for k in range(20) for size in (2**k, 3 * 2**k) if size < copies]
        self._sizes = sorted([*smaller, copies], reverse=True)
        self._systems: dict[int, mm.System] = {}
        self._packs: dict[int, Pack] = {}
        self._jobs: deque[_Job] = deque()
        self._random = np.random.default_rng(seed)
        self._typical_frames = 32.0
        self.probe = _host_probe(physics)

    @property
    def vacancies(self) -> int:
        return self._copies - len(self._jobs)

    def accelerate(self, function: Function) -> Function:
        return function

    def reset(self, seed: int | None) -> None:
        self._jobs.clear()
        self._typical_frames = 32.0
        if seed is not None and not self._device.is_gpu:  # a seed needs a new Context, which is dear on a GPU
            self._random = np.random.default_rng(seed)
            self._packs.clear()

    def submit(self, request: Propagate, key: object) -> None:
        start = request.start.reversed() if request.backward else request.start
        velocities = leapfrog_velocities(self._physics, self.probe, start)
        self._jobs.append(_Job(request, key, start.positions, velocities))

    def advance(self) -> list[tuple[object, Segment]]:
        size = next((size for size in self._sizes if size <= len(self._jobs)), self._copies)
        jobs = [self._jobs.popleft() for _ in range(min(size, len(self._jobs)))]
        # The block length that balances the cost of refills against the frames run past a segment's end.
        frames = math.sqrt(2 * _REFILL_STEPS * self._typical_frames / self._physics.dynamics.steps_per_frame)
        frames = min(math.ceil(frames), _LONGEST_BLOCK, max(job.request.max_frames - job.length for job in jobs))

        block = self._run(jobs, size, frames)
        if (finite := block.finite_frames()) == len(block.positions):
            return self._collect(jobs, block)
        # One exploding copy can take the others with it, and may do so after its segment has ended. Every frame before
        # that must stand: drawing those again would count against whatever led to the explosion, such as a success.
        del self._packs[size]
        if finite:
            return self._collect(jobs, Block(*(array[:finite] for array in block)))
        ended = []
        for job in jobs:  # the very first frame blew up, so run each alone to find the one at fault
            block = self._run([job], size=1, frames=1)
            if not block.finite_frames():
                del self._packs[1]
            ended += self._collect([job], block)
        return ended

    def _run(self, jobs: list[_Job], size: int, frames: int) -> Block:
        if size not in self._systems:
            self._systems[size] = self._layout.pack(self._physics.system, size)
        if size not in self._packs:
            seed = next_seed(self._random)
            self._packs[size] = Pack(self._physics, self._systems[size], self._layout, self._device, seed)
        filled = jobs + jobs[:1] * (size - len(jobs))
        return self._packs[size].run([job.positions for job in filled], [job.velocities for job in filled], frames)

    def _collect(self, jobs: list[_Job], block: Block) -> list[tuple[object, Segment]]:
        """Add a block's frames to the jobs. Return the segments that ended, and queue the other jobs again."""
        frames, stops = self._classify(jobs, block)
        length = frames.shape[1]
        first_stops = np.where(stops.any(axis=1), stops.argmax(axis=1) + 1, length + 1).tolist()
        order_outside_reactant = np.where(frames[..., STATE] == REACTANT, -np.inf, frames[..., ORDER])
        lambda_maxima = np.maximum.accumulate(order_outside_reactant, axis=1)
        ended = []
        for index, (job, stop) in enumerate(zip(jobs, first_stops, strict=True)):
            count = min(stop, job.request.max_frames - job.length, length)
            job.length += count
            job.lambda_max = max(job.lambda_max, lambda_maxima.item(index, count - 1))
            if job.request.keep_all:
                job.chunks.append(frames[index, :count].copy())
            else:
                job.chunks = [frames[index, count - 1 : count].copy()]
            if count == stop or job.length == job.request.max_frames:
                ended.append((job.key, self._segment(job, stopped=count == stop)))
            else:
                job.positions, job.velocities = block.positions[-1, index], block.leapfrog[-1, index]
                self._jobs.append(job)
        return ended

    def _classify(self, jobs: list[_Job], block: Block) -> tuple[Array, Array]:
        """Return the block's frames, and whether each meets its stop rule, with the job as the first axis."""
        classifier = self._physics.classifier
        positions, velocities = (array[:, : len(jobs)].swapaxes(0, 1) for array in block[:2])
        true_velocities = velocities
        if not classifier.reversible:
            signs = np.array([-1.0 if job.request.backward else 1.0 for job in jobs])
            true_velocities = velocities * signs[:, None, None, None]
        order, state = classifier.read_many(positions, true_velocities)
        if not block.finite_frames():
            state[:] = BROKEN
        rules = zip(*(job.request.until for job in jobs), strict=True)
        masks, below, above = (np.array(column)[:, None] for column in rules)
        stops = (state < 0) | (masks >> state & 1 == 1) | (order < below) | (order >= above)
        return as_frames(order, state, positions, velocities), stops

    def _segment(self, job: _Job, stopped: bool) -> Segment:
        physics = self._physics
        frames = job.chunks[0] if len(job.chunks) == 1 else np.concatenate(job.chunks)
        end = int(frames[-1, STATE])
        if end == OVERLAP:
            raise physics.classifier.overlap_error()
        self._typical_frames += 0.02 * (job.length - self._typical_frames)
        ending = Ending.BROKEN if end == BROKEN else Ending.STOPPED if stopped else Ending.LIMIT
        return Segment(frames, physics.dimensions, stored_lead(physics), job.length, job.lambda_max, end, ending)


def _host_probe(physics: Physics) -> ContextProbe:
    """Return a probe with a Context of one copy on the CPU, since a packed Context cannot tell one copy's energy."""
    layout = find_layout(physics, "Reference")
    if layout is not None and not layout.spacing:
        context = Device("Reference").context(layout.pack(physics.system, 1), mm.VerletIntegrator(1.0))
    else:
        platform = "Reference" if isinstance(layout, GridLayout) and physics.atoms <= SMALL else "CPU"
        context = Device(platform).context(physics.system, mm.VerletIntegrator(1.0))
    return ContextProbe(physics, context)
