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
class _Lane:
    request: Propagate
    key: object
    positions: Array
    velocities: Array
    length: int = 0
    lambda_max: float = -math.inf
    chunks: list[Array] = field(default_factory=list)


class PackedEngine:
    takes_batches, needs_forces = False, True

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
        self._lanes: deque[_Lane] = deque()
        self._random = np.random.default_rng(seed)
        self._typical_frames = 32.0
        self.probe = _host_probe(physics)

    @property
    def vacancies(self) -> int:
        return self._copies - len(self._lanes)

    def accelerate(self, function: Function) -> Function:
        return function

    def reset(self, seed: int | None) -> None:
        self._lanes.clear()
        self._typical_frames = 32.0
        if seed is not None and not self._device.is_gpu:  # a seed needs a new Context, which is dear on a GPU
            self._random = np.random.default_rng(seed)
            self._packs.clear()

    def submit(self, request: Propagate, key: object) -> None:
        start = request.start.reversed() if request.backward else request.start
        velocities = leapfrog_velocities(self._physics, self.probe, start)
        self._lanes.append(_Lane(request, key, start.positions, velocities))

    def advance(self) -> list[tuple[object, Segment]]:
        size = next((size for size in self._sizes if size <= len(self._lanes)), self._copies)
        lanes = [self._lanes.popleft() for _ in range(min(size, len(self._lanes)))]
        # The block length that balances the cost of refills against the frames run past a segment's end.
        frames = math.sqrt(2 * _REFILL_STEPS * self._typical_frames / self._physics.dynamics.steps_per_frame)
        frames = min(math.ceil(frames), _LONGEST_BLOCK, max(lane.request.max_frames - lane.length for lane in lanes))

        block = self._run(lanes, size, frames)
        if (sound := block.finite_frames()) == len(block.positions):
            return self._collect(lanes, block)
        # One exploding copy can take the others with it, and may do so after its segment has ended. Every frame before
        # that must stand: drawing those again would count against whatever led to the explosion, such as a success.
        del self._packs[size]
        if sound:
            return self._collect(lanes, Block(*(array[:sound] for array in block)))
        ended = []
        for lane in lanes:  # the very next frame is the one, so find out whose it is
            block = self._run([lane], 1, 1)
            if not block.finite_frames():
                del self._packs[1]
            ended += self._collect([lane], block)
        return ended

    def _run(self, lanes: list[_Lane], size: int, frames: int) -> Block:
        if size not in self._systems:
            self._systems[size] = self._layout.pack(self._physics.system, size)
        if size not in self._packs:
            seed = next_seed(self._random)
            self._packs[size] = Pack(self._physics, self._systems[size], self._layout, self._device, seed)
        filled = lanes + lanes[:1] * (size - len(lanes))
        return self._packs[size].run([lane.positions for lane in filled], [lane.velocities for lane in filled], frames)

    def _collect(self, lanes: list[_Lane], block: Block) -> list[tuple[object, Segment]]:
        frames, stops = self._read(lanes, block)
        length = frames.shape[1]
        first_stops = np.where(stops.any(axis=1), stops.argmax(axis=1) + 1, length + 1).tolist()
        lambda_maxima = np.maximum.accumulate(
            np.where(frames[..., STATE] == REACTANT, -np.inf, frames[..., ORDER]), axis=1
        )
        ended = []
        for index, (lane, stop) in enumerate(zip(lanes, first_stops, strict=True)):
            count = min(stop, lane.request.max_frames - lane.length, length)
            lane.length += count
            lane.lambda_max = max(lane.lambda_max, lambda_maxima.item(index, count - 1))
            if lane.request.keep_all:
                lane.chunks.append(frames[index, :count].copy())
            else:
                lane.chunks = [frames[index, count - 1 : count].copy()]
            if count == stop or lane.length == lane.request.max_frames:
                ended.append((lane.key, self._segment(lane, stopped=count == stop)))
            else:
                lane.positions, lane.velocities = block.positions[-1, index], block.leapfrog[-1, index]
                self._lanes.append(lane)
        return ended

    def _read(self, lanes: list[_Lane], block: Block) -> tuple[Array, Array]:
        """The frames and whether the segment stops there, with the lane as the first axis."""
        classifier = self._physics.classifier
        positions, velocities = (array[:, : len(lanes)].swapaxes(0, 1) for array in block[:2])
        true_velocities = velocities
        if not classifier.reversible:
            signs = np.array([-1.0 if lane.request.backward else 1.0 for lane in lanes])
            true_velocities = velocities * signs[:, None, None, None]
        order, state = classifier.read_many(positions, true_velocities)
        if not block.finite_frames():
            state[:] = BROKEN
        rules = zip(*(lane.request.until for lane in lanes), strict=True)
        masks, below, above = (np.array(column)[:, None] for column in rules)
        stops = (state < 0) | (masks >> state & 1 == 1) | (order < below) | (order >= above)
        return as_frames(order, state, positions, velocities), stops

    def _segment(self, lane: _Lane, stopped: bool) -> Segment:
        physics = self._physics
        frames = lane.chunks[0] if len(lane.chunks) == 1 else np.concatenate(lane.chunks)
        end = int(frames[-1, STATE])
        if end == OVERLAP:
            raise physics.classifier.overlap_error()
        self._typical_frames += 0.02 * (lane.length - self._typical_frames)
        ending = Ending.BROKEN if end == BROKEN else Ending.STOPPED if stopped else Ending.LIMIT
        return Segment(frames, physics.dimensions, stored_lead(physics), lane.length, lane.lambda_max, end, ending)


def _host_probe(physics: Physics) -> ContextProbe:
    """A packed Context cannot tell one copy's energy, so a small one on the host answers."""
    layout = find_layout(physics, "Reference")
    if layout is not None and not layout.spacing:
        context = Device("Reference").context(layout.pack(physics.system, 1), mm.VerletIntegrator(1.0))
    else:
        platform = "Reference" if isinstance(layout, GridLayout) and physics.atoms <= SMALL else "CPU"
        context = Device(platform).context(physics.system, mm.VerletIntegrator(1.0))
    return ContextProbe(physics, context)
