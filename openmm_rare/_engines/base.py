"""The interface between moves and engines: requests for dynamics, their results, and the engines' protocols."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._systems.windows import Chains, UmbrellaWindows

Function = TypeVar("Function", bound=Callable[..., Any])


class Snapshot(NamedTuple):
    """A point in phase space: positions in nm and velocities in nm/ps, each of shape (atoms, dimensions).

    Leapfrog integrators hold the velocity of half a step before the positions, and finding the on-step velocity costs
    a force evaluation. So a snapshot says where its velocities stand: `lead` half steps after the positions.
    Reversing time negates the velocities and `lead`, which is exact. Brownian velocities are zero.
    """

    positions: Array
    velocities: Array
    lead: int = 0  # -1, 0 or 1. With 0 the velocities are on-step, at the same time as the positions
    forces: Array | None = None  # kept when known, to save an evaluation

    def reversed(self) -> "Snapshot":
        """Return the time-reversed point, with the same positions and the velocities negated."""
        return Snapshot(self.positions, -self.velocities, -self.lead, self.forces)


class Until(NamedTuple):
    """A stop rule: a segment ends at its first frame that is in one of `states`, or has left an interval of lambda.

    The interval is `below` <= lambda < `above`, where lambda is the order parameter. The frame that meets the rule is
    the segment's last, and the starting point is not tested. The default rule never stops a segment.

    `states` is a mask with the bit `1 << code` set for each state that stops it. Code 0 is "in no state", 1 is the
    reactant, and the products and any other states follow. So `Until(states=1 << 1, above=0.5)` stops in the reactant,
    or as soon as lambda >= 0.5.
    """

    states: int = 0
    below: float = -math.inf
    above: float = math.inf

    def holds(self, order: float, state: int) -> bool:
        """Return whether a frame with this order parameter and state code ends a segment, as a broken one does."""
        return state < 0 or bool(self.states >> state & 1) or not self.below <= order < self.above


class Propagate(NamedTuple):
    """A request for dynamics: integrate from `start` until a frame meets `until`, for at most `max_frames` frames.

    A move yields it, and is sent the resulting `Segment`:

        segment = yield Propagate(start, until, max_frames, seed=random.random())

    Draw a new seed for every request, or stochastic dynamics may repeat its noise.
    """

    start: Snapshot
    until: Until
    max_frames: int  # one or more
    seed: float  # uniform in [0, 1). It seeds the segment's own random stream, on engines that can give it one
    backward: bool = False  # make the frames that precede `start`, by integrating with its velocities negated
    keep_all: bool = True  # otherwise only the last frame comes back
    lean: bool = False  # to save time, frames in the reactant may have NaN for velocities, except the last frame


class TrialBatch(NamedTuple):
    """A request for many segments with one stop rule, of which only the last frames are wanted.

    The answer is a `BatchResult`. `starts` has a frame in each row, as in `Segment`. Their velocities, and the
    answer's, are those of half a step earlier.
    """

    starts: Array
    until: Until
    max_frames: int
    seeds: Array


class BatchResult(NamedTuple):
    """The last frame, the length and lambda_max of each segment of a `TrialBatch`.

    A frame that is not finite has the state BROKEN.
    """

    frames: Array
    lengths: Array
    lambda_maxima: Array


class Ending(Enum):
    """Why a segment ended."""

    STOPPED = auto()  # the last frame meets the stop rule
    LIMIT = auto()  # `max_frames` frames were made, and none meets it
    BROKEN = auto()  # the last frame is not finite


@dataclass(slots=True)
class Segment:
    """A piece of trajectory, with which an engine answers a `Propagate`.

    `frames` has a row for each frame: the order parameter, the state code, the flattened positions and the flattened
    velocities. The rows are in the order in which they were made, and the starting point is not among them. Many frames
    of a large system come from a file. They are indexed like an array, but their coordinates are read-only.

    Check `stopped` before using it. If that is false, the segment ran into `max_frames`, or is `broken`.

    The velocities point the way that the integrator ran. The order parameter and the state are evaluated forward in
    time, so for a backward request they are those of the frames with their velocities negated.
    """

    frames: Array
    dimensions: int  # of space: 1, 2 or 3
    lead: int  # of the frames' velocities, as in `Snapshot`
    length: int  # how many frames were made, kept or not
    lambda_max: float  # their highest order parameter outside the reactant, or -inf if none is outside
    end: int  # the state code of the last frame
    ending: Ending
    backward: bool | None = None  # that of the request. It is noted only for a user's move, to catch a mix-up

    @property
    def stopped(self) -> bool:
        """Whether the last frame meets the stop rule."""
        return self.ending is Ending.STOPPED

    @property
    def broken(self) -> bool:
        """Whether the last frame is not finite."""
        return self.ending is Ending.BROKEN


class Probe(Protocol):
    """Evaluates forces, energy and constraints at a single snapshot."""

    def inspect(self, snapshot: Snapshot) -> tuple[Snapshot, float]:
        """Return the point with its forces and on-step velocities, and its potential energy (NaN if that fails)."""

    def constrain(self, positions: Array, velocities: Array) -> Array:
        """Return the velocities with no component along the constraints."""


class Trace(NamedTuple):
    """Where each umbrella chain stood at the end of each hop, and in which window. Axes begin with (hop, chain)."""

    order: Array
    windows: Array
    positions: Array


class Sampler(Protocol):
    """Runs the system in umbrella windows. That samples structures, and does not follow the true dynamics."""

    def reset(self, seed: int) -> None:
        """Seed the noise anew. No two calls in one run may pass the same seed."""

    def expanded_ensemble(
        self, chains: Chains, umbrella: UmbrellaWindows, hops: int, random: np.random.Generator
    ) -> tuple[Chains, Trace]:
        """Run each chain for `hops` hops, each a short run in its window followed by a draw of the next window.

        Return the chains after that, and their trace. If one blows up, the trace is not finite.
        """


class Solvent(Protocol):
    """Runs the solvent while the solute is held still. That samples structures, and is not the true dynamics."""

    def reset(self, seed: int) -> None:
        """Seed the noise anew. No two calls in one run may pass the same seed."""

    def relaxed(self, start: Snapshot, steps: int) -> Array:
        """Return the positions after some steps, or NaN if they blow up. `start` has on-step velocities and forces."""


class Engine(Protocol):
    """Runs many requests side by side, and takes new ones as others finish."""

    @property
    def probe(self) -> Probe:
        """The engine's probe. It may share the engine's resources, so use it only while there is a vacancy."""

    @property
    def vacancies(self) -> int:
        """How many more requests it could use now."""

    def accelerate(self, function: Function) -> Function:
        """Return the function of arrays, compiled if this engine's steps are so cheap that calls to NumPy count."""

    def reset(self, seed: int | None) -> None:
        """Drop all requests, and seed the noise unless `seed` is None. A run must not pass the same seed twice."""

    @property
    def takes_batches(self) -> bool:
        """Whether `submit` also takes a `TrialBatch`. That pays where a segment costs less than a call in Python."""

    @property
    def needs_forces(self) -> bool:
        """Whether it needs the forces at a start with on-step velocities, and finds them itself if they are missing."""

    def submit(self, request: Any, key: object) -> None:
        """Accept a request, for which there must be a vacancy. `advance` returns its result with `key`."""

    def advance(self) -> list[tuple[object, Any]]:
        """Work for a short while, and return the key and the result of each request that ended, if any."""
