"""Wire fencing with high acceptance: Zhang, Riccardi and van Erp, J. Chem. Phys. 158, 024113 (2023).

It samples an ensemble's paths with an extra weight, which `WireFencingWeights` gives. A path therefore counts as 1 over
that.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import NO_STATE, REACTANT, FrameClassifier
from openmm_rare._engines.base import Ending, Propagate, Segment, Snapshot, Until
from openmm_rare._paths.context import MoveContext, Outcome, Trial, unfinished
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.tis import TisEnsemble
from openmm_rare._paths.extension import extend
from openmm_rare._paths.path import Path
from openmm_rare._paths.solvent import kick_solute, relax_solvent
from openmm_rare._paths.torsion_walk import torsion_walk

_FATAL = (Outcome.CAPPED, Outcome.NOT_FINITE)  # outcomes of one shot that reject the whole move
_MOST_TRIES = 8
_ROOM = 1.75  # between an interface and its cap, over the upper quartile of the steps across the interface
CAP_STAGES = 3  # interfaces, by which a cap lies above its own

Caps = tuple[float | None, ...]  # for each ensemble. One with None has no wire fencing


@dataclass(frozen=True)
class WireFencingWeights:
    """The high-acceptance weights in a row of ensembles."""

    classifier: FrameClassifier
    interfaces: tuple[float, ...]
    caps: Caps

    def weights(self, path: Path, held: int) -> list[float]:
        """Return the path's weight in each of the first `held` ensembles, which are those that it belongs to.

        The weight is the number of frames to shoot from, doubled if the path is also made by reversing another. A path
        that jumps from below the interface to beyond the cap has no such frame. It gets 1, and comes and goes by swaps
        alone.
        """
        if self.caps[:held].count(None) == held:
            return [1.0] * held
        factor, progress = _ways(path, self.classifier), _progress(path)
        return [
            1.0 if cap is None else factor * np.count_nonzero(_shootable_frames(progress, path, level, cap)) or 1.0
            for level, cap in zip(self.interfaces[:held], self.caps, strict=False)
        ]


def least_room(paths: Iterable[Path], interface: float) -> float:
    """Return how far above the interface a cap must lie, so that paths like these hardly ever jump past it."""
    steps = []
    for path in paths:
        order, beyond = path.order(), _progress(path) >= interface
        steps.append(np.abs(np.diff(order))[beyond[1:] != beyond[:-1]])
    return _ROOM * float(np.quantile(np.concatenate(steps), 0.75))


def _ways(path: Path, classifier: FrameClassifier) -> float:
    """Return 2 if the move also makes the path by reversing another, and else 1."""
    return 2.0 if classifier.reversible and path.end != REACTANT else 1.0


def _progress(path: Path) -> Array:
    """Return the order parameter, with the reactant below every interface and any other state above the cap."""
    progress = path.order()
    progress[0] = -math.inf
    progress[-1] = -math.inf if path.end == REACTANT else math.inf
    return progress


def _shootable_frames(progress: Array, path: Path, interface: float, cap: float) -> Array:
    """Return whether each frame lies between the interface and the cap, on a piece that is not from cap to cap."""
    found = progress >= interface
    if path.lambda_max >= cap or path.end != REACTANT:
        beyond_cap = np.flatnonzero(progress >= cap)
        found[beyond_cap] = False
        if beyond_cap[-1] - beyond_cap[0] >= len(beyond_cap):
            for gap in np.flatnonzero(beyond_cap[1:] - beyond_cap[:-1] > 1).tolist():
                between = found[beyond_cap[gap] + 1 : beyond_cap[gap + 1]]
                between &= not between.all()
    return found


def fence_frames(path: Path, interface: float, cap: float) -> Array:
    """Return the frames from which wire fencing may shoot."""
    return _shootable_frames(_progress(path), path, interface, cap).nonzero()[0]


def wire_fence(
    path: Path, ensemble: TisEnsemble, cap: float, subpaths: int, context: MoveContext, random: np.random.Generator
) -> Routine[Trial]:
    """Shoot several subpaths between the interface and the cap, each from the one before, and extend the last."""
    if not len(frames := fence_frames(path, ensemble.interface, cap)):
        return Trial(Outcome.JUMPED)
    frame = frames.item(int(random.random() * len(frames)))
    return (yield from wire_fence_at(path, frame, ensemble, cap, subpaths, context, random))


def wire_fence_at(
    path: Path,
    frame: int,
    ensemble: TisEnsemble,
    cap: float,
    subpaths: int,
    context: MoveContext,
    random: np.random.Generator,
    most_frames: float = math.inf,
) -> Routine[Trial]:
    """Do the rest of `wire_fence`, for a frame that has been picked uniformly from the path's `fence_frames`.

    The first shot is repeated until one is kept, and so is the last, which makes the move its own reverse. Any other,
    and a lone one, is tried once, from a point that has been `walked` if the system allows that. The trial's
    `shooting_frame` is the point of the last shot. It is rejected if the last subpath has over `most_frames` inside.
    """
    move = _Fence(ensemble, cap, context, random)
    subpaths += move.walks and subpaths == 2  # or both shots would be outer ones
    for number in range(subpaths):
        start = move.pick() if number else path.snapshot(frame)
        outer = number in (0, subpaths - 1)
        if walks := move.walks and (subpaths == 1 or not outer):
            start = move.walked(start)
            if math.isnan(start.positions.item(0)):
                return Trial(Outcome.NOT_FINITE, move.integrated)
        for _ in range(_MOST_TRIES if outer and not walks else 1):
            if (outcome := (yield from move.shoot(start, outer))) is not Outcome.NO_CROSSING:
                break
        if outcome in _FATAL or (outer and outcome is not Outcome.ACCEPTED):
            return Trial(outcome, move.integrated)
    if move.inner_frames > most_frames:
        return Trial(Outcome.WEIGHT, move.integrated)
    return (yield from move.extended())


def wire_fence_unweighted(
    path: Path, ensemble: TisEnsemble, cap: float, subpaths: int, context: MoveContext, random: np.random.Generator
) -> Routine[Trial]:
    """Make a move of wire fencing, and accept it with min(1, w_old / w_new), so that paths carry no weight."""
    if not len(frames := fence_frames(path, ensemble.interface, cap)):
        return Trial(Outcome.JUMPED)
    frame = frames.item(int(random.random() * len(frames)))
    most = _ways(path, ensemble.classifier) * len(frames) / (1 - random.random())
    trial = yield from wire_fence_at(path, frame, ensemble, cap, subpaths, context, random, most)
    if (new := trial.path) and _ways(new, ensemble.classifier) * len(fence_frames(new, ensemble.interface, cap)) > most:
        return Trial(Outcome.WEIGHT, trial.frames)
    return trial


class _Fence:
    """One move of wire fencing: its latest subpath between the interface and the cap, and the frames that it has run.

    With fresh velocities in every shot a solvent would only jitter. So where the move `walks` in no other way, it keeps
    its velocities between the first shot and the last. The next point is then taken from the other half of the subpath,
    and the kick turns the solute round, which puts that point in the first half of the new subpath again.
    """

    __slots__ = ("_context", "_ensemble", "_frame", "_piece", "_random", "_runs_on", "_until", "integrated", "walks")

    def __init__(self, ensemble: TisEnsemble, cap: float, context: MoveContext, random: np.random.Generator) -> None:
        self._ensemble, self._context, self._random = ensemble, context, random
        self._until = Until(ensemble.classifier.any_state, ensemble.interface, cap)
        self.walks = bool(context.solvent or context.momenta.physics.torsions)
        self._runs_on = not self.walks and context.momenta.physics.solute is not None
        self._piece: Path | None = None
        self._frame = self.integrated = 0

    @property
    def inner_frames(self) -> int:
        assert self._piece is not None
        return self._piece.length - 2

    def pick(self) -> Snapshot:
        """Go to another frame inside the subpath, and return it."""
        assert self._piece is not None
        place, frames = self._random.random(), self.inner_frames
        if self._runs_on:
            early = self._frame - 1 + self._random.random() < frames / 2
            place = (early + place) / 2
        self._frame = 1 + min(int(place * frames), frames - 1)
        return self._piece.snapshot(self._frame)

    def walked(self, start: Snapshot) -> Snapshot:
        """Return another structure between the interface and the cap, with its solvent relaxed or its torsions turned.

        It is NaN if the solvent has blown up. The cost is counted in frames, and an energy as a step.
        """
        context, positions = self._context, start.positions

        def allowed(trial: Array) -> bool:
            return not self._until.holds(*self._ensemble.classifier.read(trial, trial))

        if context.solvent is None:
            positions, steps = torsion_walk(positions, allowed, context.momenta, self._random)
        else:
            trial, steps = relax_solvent(positions, context, self._random)
            positions = trial if math.isnan(trial.item(0)) or allowed(trial) else positions
        self.integrated += math.ceil(steps / context.momenta.physics.dynamics.steps_per_frame)
        return Snapshot(positions, np.zeros_like(positions))

    def shoot(self, start: Snapshot, all_fresh: bool) -> Routine[Outcome]:
        """Shoot a new subpath. The outcome is NO_CROSSING if the old one stays."""
        until, longest, context, random = self._until, self._ensemble.max_frames, self._context, self._random
        if all_fresh or not self._runs_on:
            point = context.momenta.kick(start, 1.0, random)
        else:
            point = kick_solute(start, context, random)
        if point is None:
            return Outcome.NO_CROSSING
        order, state = self._ensemble.classifier.read(point.positions, point.velocities)
        if state < 0 or until.holds(order, state):
            return Outcome.NO_CROSSING
        past: Segment = yield Propagate(point, until, longest, random.random(), backward=True)
        future: Segment = yield Propagate(point, until, longest, random.random())
        self.integrated += past.length + future.length
        for segment in (past, future):
            if segment.ending is not Ending.STOPPED:
                return unfinished(segment, Outcome.CAPPED)
        new = Path.between(past, Path.at(point, order, state), future)
        if self._is_high(*new.first) and self._is_high(*new.last):
            return Outcome.NO_CROSSING
        self._piece, self._frame = new, past.length
        return Outcome.ACCEPTED

    def extended(self) -> Routine[Trial]:
        """Extend the subpath to the states, and accept the path, or its reverse, if it starts in the reactant."""
        assert self._piece is not None
        path, ensemble, frame = self._piece, self._ensemble, self._frame
        for backward, seed in zip((True, False), self._random.random(2).tolist(), strict=True):
            trial = yield from extend(path, ensemble.until, ensemble.max_frames, seed, backward)
            self.integrated += trial.frames
            if trial.path is None:
                return trial._replace(frames=self.integrated)
            path, frame = trial.path, frame + backward * trial.frames
        if path.first[1] != REACTANT:
            if path.end != REACTANT or not ensemble.classifier.reversible:
                return Trial(Outcome.WRONG_START, self.integrated)
            path, frame = path.reversed(), path.length - 1 - frame
        return Trial(Outcome.ACCEPTED, self.integrated, path, frame)

    def _is_high(self, order: float, state: int) -> bool:
        return state > REACTANT or (state == NO_STATE and order >= self._until.above)
