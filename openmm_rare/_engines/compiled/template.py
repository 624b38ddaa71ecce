"""The compiled loop. Its text, followed by one system's generated functions, makes that system's module.

Coordinates are held in arrays of shape (degrees of freedom, WIDTH), one column for each lane. Velocities are on-step:
the schemes are velocity Verlet, BAOAB and Euler's, which give the same positions as OpenMM's integrators.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numba import njit

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import BROKEN, REACTANT
from openmm_rare._engines.compiled import slots
from openmm_rare._engines.compiled.lanes import WIDTH, load, store
from openmm_rare._engines.compiled.noise import inlined, mix, normals
from openmm_rare._frames.layout import COORDINATES, ORDER, STATE

if TYPE_CHECKING:  # generated for each system
    FREEDOM, DIMENSIONS, INERTIAL, NOISY, COLLIDING = 0, 1, True, True, True

    def forces(x: Array, f: Array, terms: Array) -> Any:
        """Fill `f`, and return the potential energy."""

    def classifier(x: Array, v: Array, sign: Any, terms: Array) -> tuple[Any, Any]: ...


exported = njit(cache=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True)
_ORDER_ROW, _STATE_ROW, _SIGN_ROW, _NOISE_ROW, _COLLISION_ROW = range(5)  # of the scratch array


@exported
def evaluate(positions: Array, out: Array, work: Array, terms: Array) -> float:
    """Return the potential energy of one flat array of positions, and write the forces into `out`."""
    x, f, scratch = work[0], work[2], work[3]
    for k in range(FREEDOM):
        store(x, k, positions[k])
    store(scratch, 0, forces(x, f, terms))
    for k in range(FREEDOM):
        out[k] = f[k, 0]
    return scratch[0, 0]


@exported
def advance(
    queue: Array,
    requests: Array,
    points: Array,
    streams: Array,
    buffers: Array,
    filled: Array,
    reports: Array,
    lanes: Array,
    lane_streams: Array,
    work: Array,
    terms: Array,
    scales: Array,
    constants: Array,
) -> int:
    """Run the slots in `queue`, refilling lanes from it, until a lane finds it empty or the turn is over.

    Returns the number of reports. `points` holds each slot's positions, velocities and forces, and is kept up to date.
    """
    x, v, f, scratch = work[0], work[1], work[2], work[3]
    _prepare(queue, requests, points, streams, lanes, x, f, terms, scales)
    taken = reported = 0
    frames_left = int(constants[slots.TURN_FRAMES])
    lanes[:] = -1
    while True:
        for lane in range(WIDTH):
            if lanes[lane] < 0 and taken < len(queue):
                lanes[lane] = slot = queue[taken]
                taken += 1
                scratch[_SIGN_ROW, lane], lane_streams[lane] = requests[slot, slots.SIGN], streams[slot]
                for k in range(FREEDOM):
                    x[k, lane], v[k, lane], f[k, lane] = points[slot, 0, k], points[slot, 1, k], points[slot, 2, k]
        before = reported
        while reported == before and frames_left:
            frames_left -= 1
            for _ in range(int(constants[slots.STEPS_PER_FRAME])):
                _step(x, v, f, scratch, lane_streams, terms, scales, constants)
            order, state = classifier(x, v, load(scratch, _SIGN_ROW), terms)
            store(scratch, _ORDER_ROW, order)
            store(scratch, _STATE_ROW, state)
            for lane in range(WIDTH):
                slot = lanes[lane]
                if slot < 0:
                    continue
                status = _record(np.uint64(slot), lane, x, v, scratch, requests, buffers, filled)
                if status >= 0:
                    reports[reported, slots.SLOT], reports[reported, slots.STATUS] = slot, status
                    reports[reported, slots.ROWS] = filled[slot]
                    reported += 1
                    filled[slot], lanes[lane] = 0, -1
                    _put_back(slot, lane, x, v, f, points)
                    streams[slot] = lane_streams[lane]
        if taken + reported - before > len(queue) or not frames_left:
            for lane in range(WIDTH):
                if lanes[lane] >= 0:
                    _put_back(lanes[lane], lane, x, v, f, points)
                    streams[lanes[lane]] = lane_streams[lane]
            return reported


@inlined
def _prepare(
    queue: Array,
    requests: Array,
    points: Array,
    streams: Array,
    lanes: Array,
    x: Array,
    f: Array,
    terms: Array,
    scales: Array,
) -> None:
    """Give new requests their streams, their direction, and their first forces, a vector at a time."""
    count = 0
    for index in range(len(queue)):
        slot = queue[index]
        if requests[slot, slots.FRESH]:
            requests[slot, slots.FRESH] = 0
            streams[slot] = mix(np.uint64(requests[slot, slots.SEED] * 2.0**53))
            for k in range(FREEDOM):
                x[k, count] = points[slot, 0, k]
                points[slot, 1, k] *= requests[slot, slots.SIGN]
            lanes[count] = slot
            count += 1
        if count == WIDTH or (count and index == len(queue) - 1):
            forces(x, f, terms)
            for lane in range(count):
                slot = lanes[lane]
                for k in range(FREEDOM):
                    points[slot, 2, k] = f[k, lane]
                    if requests[slot, slots.BEHIND]:
                        points[slot, 1, k] += scales[slots.FORCE_SCALE, k] * f[k, lane]
            count = 0


@inlined
def _put_back(slot: int, lane: int, x: Array, v: Array, f: Array, points: Array) -> None:
    """Copy a lane's positions, velocities and forces back to its slot."""
    for k in range(FREEDOM):
        points[slot, 0, k], points[slot, 1, k], points[slot, 2, k] = x[k, lane], v[k, lane], f[k, lane]


@inlined
def _step(
    x: Array,
    v: Array,
    f: Array,
    scratch: Array,
    streams: Array,
    terms: Array,
    scales: Array,
    constants: Array,
) -> None:
    """Advance all lanes by one time step."""
    dt = constants[slots.TIMESTEP]
    for k in range(FREEDOM):
        from_force = scales[slots.FORCE_SCALE, k] * load(f, k)
        if NOISY:
            normals(streams, scratch, _NOISE_ROW)
        noise = scales[slots.NOISE_SCALE, k] * load(scratch, _NOISE_ROW)
        if not INERTIAL:
            store(x, k, load(x, k) + from_force + noise)
            continue
        early = load(v, k) + from_force
        late = constants[slots.DAMPING] * early + noise if NOISY else early
        if COLLIDING:
            if k % DIMENSIONS == 0:
                normals(streams, scratch, _COLLISION_ROW)
            hit = load(scratch, _COLLISION_ROW) < constants[slots.COLLISION]
            late = hit * noise + (1.0 - hit) * early
        store(x, k, load(x, k) + (0.5 * dt * (early + late) if NOISY else dt * early))
        store(v, k, late)
    forces(x, f, terms)
    if INERTIAL:
        for k in range(FREEDOM):
            store(v, k, load(v, k) + scales[slots.FORCE_SCALE, k] * load(f, k))


@inlined
def _record(
    slot: np.uint64, lane: int, x: Array, v: Array, scratch: Array, requests: Array, buffers: Array, filled: Array
) -> int:
    """Add a lane's frame to its slot. Returns the status if the slot must leave the lane, or else -1.

    The slot is unsigned, so that indexing does not test for a negative one.
    """
    order, state = scratch[_ORDER_ROW, lane], int(scratch[_STATE_ROW, lane])
    filled[slot] += 1
    requests[slot, slots.REMAINING] -= 1
    if state != REACTANT and order > requests[slot, slots.LAMBDA_MAX]:
        requests[slot, slots.LAMBDA_MAX] = order
    status = -1
    in_range = requests[slot, slots.BELOW] <= order < requests[slot, slots.ABOVE]
    if state < 0 or int(requests[slot, slots.MASK]) >> state & 1 or not in_range:
        status = slots.STOPPED
    elif not requests[slot, slots.REMAINING]:
        status = slots.LIMIT
    elif filled[slot] == buffers.shape[1] and requests[slot, slots.KEEP_ALL]:
        status = slots.BUFFER_FULL
    if status < 0 and not requests[slot, slots.KEEP_ALL]:
        return status

    frame = buffers[slot, filled[slot] - 1 if requests[slot, slots.KEEP_ALL] else 0]
    frame[ORDER], frame[STATE] = order, state
    for k in range(FREEDOM):
        frame[COORDINATES + k], frame[COORDINATES + FREEDOM + k] = x[k, lane], v[k, lane]
    if status >= 0:
        total = 0.0
        for k in range(FREEDOM):
            total += x[k, lane] + v[k, lane]
        if state == BROKEN or not math.isfinite(total):
            frame[STATE], status = BROKEN, slots.NOT_FINITE
    return status
