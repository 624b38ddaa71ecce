"""Normal deviates from a stream whose whole state is one integer, so that every segment can have its own.

The bits are SplitMix64's (Steele, Lea and Flood, 2014), shaped by Marsaglia and Tsang's ziggurat (2000).
"""

import math

import numpy as np
from numba import njit

from openmm_rare._arrays import Array
from openmm_rare._engines.compiled.lanes import WIDTH

_LAYERS = 256
_TAIL = 3.6541528853610088  # where the base layer ends, for 256 layers of equal area


def _edges() -> Array:
    """Return the half-width of each layer under exp(-x^2 / 2), from the base up. The base includes the tail's area."""
    area = _TAIL * math.exp(-(_TAIL**2) / 2) + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = [area * math.exp(_TAIL**2 / 2), _TAIL]
    while len(edges) < _LAYERS:
        edges.append(math.sqrt(-2 * math.log(area / edges[-1] + math.exp(-(edges[-1] ** 2) / 2))))
    return np.array([*edges, 0.0])


_EDGES = _edges()
_SCALED_EDGES = _EDGES * 2.0**-52
_HEIGHTS = np.exp(-(_EDGES**2) / 2)
_ONE = np.uint64(1)
_GAMMA, _FIRST, _SECOND = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))

# No exceptions, no reference counting, and no wrappers for Python, which take long to compile
inlined = njit(forceinline=True, error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


@inlined
def mix(bits: np.uint64) -> np.uint64:
    """Scramble 64 bits with SplitMix64's output function."""
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return bits ^ (bits >> np.uint64(31))


@inlined
def _bits(streams: Array, lane: int) -> np.uint64:
    streams[lane] += _GAMMA
    return mix(streams[lane])


@inlined
def _uniform(streams: Array, lane: int) -> float:
    """Return the lane's next uniform deviate, in (0, 1)."""
    return (float(np.int64(_bits(streams, lane) >> np.uint64(12))) + 0.5) * 2.0**-52


@inlined
def _candidate(bits: np.uint64) -> tuple[float, np.uint64]:
    layer = bits & np.uint64(_LAYERS - 1)
    return (float(np.int64(bits) >> 11) + 0.5) * _SCALED_EDGES[layer], layer


@inlined
def normals(streams: Array, out: Array, row: int) -> None:
    """Write the next standard normal deviate of each lane's stream into one row of `out`."""
    for lane in range(WIDTH):
        x, layer = _candidate(_bits(streams, lane))
        out[row, lane] = x if abs(x) < _EDGES[layer + _ONE] else _from_wedge_or_tail(streams, lane, x, layer)


@njit(error_model="numpy", _nrt=False)
def _from_wedge_or_tail(streams: Array, lane: int, x: float, layer: np.uint64) -> float:
    """Finish the draw for the one candidate in a hundred that is not sure to lie under the curve."""
    while abs(x) >= _EDGES[layer + _ONE]:
        if layer == 0:
            while True:
                beyond = -math.log(_uniform(streams, lane)) / _TAIL
                if -2 * math.log(_uniform(streams, lane)) > beyond * beyond:
                    return math.copysign(_TAIL + beyond, x)
        low, high = _HEIGHTS[layer], _HEIGHTS[layer + _ONE]
        if low + _uniform(streams, lane) * (high - low) < math.exp(-x * x / 2):
            break
        x, layer = _candidate(_bits(streams, lane))
    return x
