"""What replicas note down for analysis: the energies of paths, and a thinning sample of their frames."""

import math
from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import FrameClassifier
from openmm_rare._paths.path import Path
from openmm_rare._paths.sparse import SparsePath
from openmm_rare._paths.streams import Stream
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import INSIDE, Phase, RecordKey, Table
from openmm_rare._sampling.task import TaskContext
from openmm_rare._systems.physics import Physics

# A row for a path in an ensemble, or, with `ensemble` -2, for a stretch of `weight` frames in the overall state A
ENERGIES = Table([("ensemble", "i2"), ("reach", "f8"), ("weight", "f8"), ("energy", "f8")])

INTERIOR_FRAMES = 4  # that are kept of a path
OBSERVED_SHARE = 1 / 8  # of sparse paths, that keep the frames for analysis
_GOLDEN = (math.sqrt(5) - 1) / 2
_FRAMES, _FRAME_BYTES = 40_000, 2**26  # by default, each time that the run doubles


class Role(IntEnum):
    """Why a frame of a path is kept. The numbers are stored in run directories: only add to them."""

    INTERIOR = 0
    CROSSING = 1


def frames_table(physics: Physics) -> Table:
    """Return the table `frames`, with a row for each kept frame.

    `interface` is the one that a crossing frame has just crossed. `crossed` counts those that its path crosses.
    """
    path = [("ensemble", "i2"), ("crossed", "i2"), ("reactive", "i1"), ("frames", "i4"), ("weight", "f8")]
    phase = [(name, f"({physics.atoms},{physics.dimensions})f4") for name in ("positions", "velocities")]
    return Table([*path, ("role", "i1"), ("interface", "i2"), *phase], {"role": Role})


def crossing_frames(path: Path, classifier: FrameClassifier, interfaces: Sequence[float] | Array) -> Array:
    """Return the path's first frame beyond each interface, or its length where it has none."""
    return np.searchsorted(np.maximum.accumulate(classifier.progress(path.order(), path.state())), interfaces)


def interior_frames(path: Path, offset: float) -> list[int]:
    """Return `INTERIOR_FRAMES` frames at even distances between a path's ends. `offset` is uniform in [0, 1)."""
    return [1 + int((mark + offset) * (path.length - 2) / INTERIOR_FRAMES) for mark in range(INTERIOR_FRAMES)]


class Observer:
    """Records the energies and frames of one replica's paths in production.

    If they are `sparse`, only some have the frames, so it looks at more cycles.
    """

    def __init__(
        self,
        problem: Problem,
        task: TaskContext,
        interfaces: Sequence[float],
        replica: int,
        replicas: int,
        stream: Stream,
        sparse: bool = False,
    ) -> None:
        self._task, self._replica, self._stream = task, replica, stream
        self._classifier, self._interfaces = problem.physics.classifier, np.array(interfaces)
        dynamics = problem.physics.dynamics
        self.takes_energies = dynamics.kind == "nve" and dynamics.kT is not None and "energies" in task.tables
        frames = problem.kept_frames
        if frames is None:
            frames = min(_FRAMES, 2 * _FRAME_BYTES // problem.physics.frame_bytes)
        self._cycles = frames / (replicas * max(len(interfaces), 1) * (INTERIOR_FRAMES + 2))  # kept in each doubling
        self._sparse = sparse
        if sparse:
            self._cycles /= OBSERVED_SHARE

    def takes_frames(self, cycle: int) -> bool:
        """Return whether a cycle's frames are kept.

        They are kept ever more seldom, so that their number grows with the logarithm of the run's length.
        """
        if not self._cycles:
            return False
        stride = 2 ** max(0, math.floor(math.log2((cycle + 1) / self._cycles)))
        return (cycle + self._replica) % stride == 0

    def energy(self, cycle: int, ensemble: int, path: Path, weight: float) -> None:
        """Add a path's energy to the table `energies`."""
        reach = math.inf if self._classifier.is_product(path.end) else path.lambda_max
        # A [0-] path changes its energy on the way, so the frames take turns.
        frame = min(1 + int(cycle * _GOLDEN % 1 * (path.length - 2)), path.length - 1)
        if isinstance(path, SparsePath):
            frame = path.pick(np.arange(1, path.length - 1), cycle) if ensemble == INSIDE else 1
        energy = self._task.context.momenta.energy(path.snapshot(frame))
        key = RecordKey(Phase.PRODUCTION, cycle, self._replica)
        self._task.record("energies", key, ensemble=ensemble, reach=reach, weight=weight, energy=energy)

    def frames(self, cycle: int, ensemble: int, path: Path, weight: float, interior: bool) -> None:
        """Add some of a path's frames to the table `frames`.

        They are its first frame beyond its own interface, or beyond each interface if it reacts, and with `interior` a
        few from all along it.
        """
        if self._sparse and not self._is_observed(cycle, ensemble, path):
            return
        reactive = self._classifier.is_product(path.end)
        firsts = crossing_frames(path, self._classifier, self._interfaces).tolist()
        crossed = 0 if ensemble == INSIDE else sum(first < path.length for first in firsts)
        numbers = () if ensemble == INSIDE else range(len(firsts)) if reactive else (ensemble,)
        kept = [(Role.CROSSING, number, firsts[number]) for number in numbers]
        if interior:
            offset = self._stream.at(cycle, ensemble - INSIDE).random()
            inner = path.observed.tolist() if isinstance(path, SparsePath) else interior_frames(path, offset)
            kept += [(Role.INTERIOR, -1, frame) for frame in inner]
        key = RecordKey(Phase.PRODUCTION, cycle, self._replica)
        for role, number, frame in kept:
            point = self._task.context.momenta.on_step(path.snapshot(frame))
            self._task.record(
                "frames",
                key,
                ensemble=ensemble,
                crossed=crossed,
                reactive=reactive,
                frames=path.length,
                weight=weight,
                role=role,
                interface=number,
                positions=point.positions.copy(),
                velocities=point.velocities.copy(),
            )

    def _is_observed(self, cycle: int, ensemble: int, path: Path) -> bool:
        """Return whether a path is looked at, among sparse ones. A whole one has the same chance as they have."""
        if isinstance(path, SparsePath):
            return bool(len(path.observed))
        return self._stream.at(cycle, ensemble - INSIDE).random(2)[1] < OBSERVED_SHARE
