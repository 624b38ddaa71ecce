"""What every engine is asked, and what it answers."""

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
    """A point in phase space, with arrays of shape (atoms, dimensions).

    Leapfrog integrators hold the velocity of half a step before the positions, and finding the on-step velocity costs
    a force evaluation. So a snapshot says where its velocities stand: `lead` half steps after the positions.
    Reversing time negates the velocities and `lead`, which is exact. Brownian velocities are zero.
    """

    positions: Array
    velocities: Array
    lead: int = 0
    forces: Array | None = None  # kept when known, to save an evaluation

    def reversed(self) -> "Snapshot":
        return Snapshot(self.positions, -self.velocities, -self.lead, self.forces)


class Until(NamedTuple):
    """A segment ends at its first frame that is in one of `states`, or has order < `below` or >= `above`.

    `states` is a mask with one bit for each state code. Bit 0 stands for "in no state".
    """

    states: int = 0
    below: float = -math.inf
    above: float = math.inf

    def holds(self, order: float, state: int) -> bool:
        return bool(self.states >> state & 1) or not self.below <= order < self.above


class Propagate(NamedTuple):
    """A request for up to `max_frames` (one or more) frames that follow `start`, or that precede it if `backward`."""

    start: Snapshot
    until: Until
    max_frames: int
    seed: float  # drawn from [0, 1). It seeds the segment's own random stream, on engines that can give it one
    backward: bool = False
    keep_all: bool = True  # otherwise only the last frame comes back
    lean: bool = False  # frames in the reactant, but for the last, may come with NaN for their velocities


class TrialBatch(NamedTuple):
    """Many segments with one stop rule, of which only the last frames are wanted. The answer is a `BatchResult`.

    `starts` are frames (see `frames`). Their velocities, and the answer's, are those of half a step earlier.
    """

    starts: Array
    until: Until
    max_frames: int
    seeds: Array


class BatchResult(NamedTuple):
    """With an entry for each start of the volley. A frame that is not finite has the state BROKEN."""

    frames: Array
    lengths: Array
    lambda_maxima: Array


class Ending(Enum):
    STOPPED = auto()
    LIMIT = auto()
    BROKEN = auto()  # the last frame is not finite


@dataclass(slots=True)
class Segment:
    """Frames in the order in which they were made, without the start. See `frames` for their layout.

    Many frames of a large system come as `DiskFrames`, which is indexed like an array but whose coordinates are read-only.

    The velocities point the way that the integrator ran. The order parameter and the state are read in true time, so
    for a backward request they are those of the reversed frames.
    """

    frames: Array
    dimensions: int
    lead: int
    length: int  # how many frames were made, kept or not
    lambda_max: float  # their highest order parameter outside the reactant
    end: int  # the state code of the last
    ending: Ending

    @property
    def stopped(self) -> bool:
        """Whether the last frame meets the stop rule."""
        return self.ending is Ending.STOPPED

    @property
    def broken(self) -> bool:
        """Whether the last frame is not finite."""
        return self.ending is Ending.BROKEN


class Probe(Protocol):
    """Questions about a single snapshot."""

    def inspect(self, snapshot: Snapshot) -> tuple[Snapshot, float]:
        """The same point with on-step velocities, and its potential energy. NaN if that cannot be evaluated."""

    def constrain(self, positions: Array, velocities: Array) -> Array:
        """The velocities with no component along the constraints."""


class Trace(NamedTuple):
    """Where chains stood at the end of each hop, and the window that it ran in. The axes begin with (hop, chain)."""

    order: Array
    windows: Array
    positions: Array


class Sampler(Protocol):
    """Runs the system under umbrella windows. That gives structures, and none of the true dynamics."""

    def reset(self, seed: int) -> None:
        """As for an engine."""

    def expanded_ensemble(
        self, chains: Chains, umbrella: UmbrellaWindows, hops: int, random: np.random.Generator
    ) -> tuple[Chains, Trace]:
        """The chains after so many hops, and their trace. If one blows up, the trace is not finite."""


class Engine(Protocol):
    """Runs a batch of requests side by side. The batch is refilled as its members finish."""

    @property
    def probe(self) -> Probe:
        """It may share the engine's resources, so use it only while there is a vacancy."""

    @property
    def vacancies(self) -> int:
        """How many more requests it could use now."""

    def accelerate(self, function: Function) -> Function:
        """The same function of arrays, compiled if this engine's steps are so cheap that calls to NumPy count."""

    def reset(self, seed: int | None) -> None:
        """Drop all requests. No two calls in one run may pass the same seed. With None, the noise just goes on."""

    @property
    def takes_batches(self) -> bool:
        """Whether `submit` also takes a `TrialBatch`. That pays where a segment costs less than a call in Python."""

    @property
    def needs_forces(self) -> bool:
        """Whether it needs the forces at a start with on-step velocities, and finds them itself if they are missing."""

    def submit(self, request: Any, key: object) -> None: ...

    def advance(self) -> list[tuple[object, Any]]:
        """Work for a short while, and return the segments that ended, if any, each with its ticket."""
