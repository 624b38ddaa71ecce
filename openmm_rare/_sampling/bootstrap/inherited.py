"""An earlier run's paths as a weighted sample of all paths that leave the reactant, from which levels are drawn.

Those paths descend from a bootstrap of their own. They replace a new one only if that would have followed the same
order parameter, or if they take the routes that the search has found, and never if they miss one of these routes.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import NO_STATE, REACTANT, FrameClassifier
from openmm_rare._frames.layout import ORDER, STATE, lambda_max_of, phase_space
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.tis import LAMBDA_A, TisEnsemble
from openmm_rare._paths.extension import complete
from openmm_rare._paths.path import Path
from openmm_rare._paths.streams import Stream, StreamId
from openmm_rare._sampling.bootstrap.chains import BootstrapRound
from openmm_rare._sampling.contract import Plan, WorkUnit, WorkUnits
from openmm_rare._sampling.evidence import find_route
from openmm_rare._sampling.objections import is_undersampled
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import NO_ENSEMBLE, MoveCode, Phase, RecordKey
from openmm_rare._sampling.seeds import EarlierPaths
from openmm_rare._sampling.task import TaskContext
from openmm_rare._tags import stored

_FEWEST_PATHS = 2.0  # that count at a level, by their weights
_LEAST_SHARE = 1 / 3  # of the paths that the earlier run held at an interface, likewise
_OUTLIER = 6.0  # times the usual weight, which is a little more than one interface makes
_MOST_OUTLIERS = 0.05


@stored("bootstrap.completion_round")
@dataclass(frozen=True)
class CompletionRound(Plan):
    """A round in which an earlier run's paths are continued at both ends, until they reach the present states."""

    postponed: BootstrapRound  # with which the bootstrap would have gone on
    interfaces: list[float]  # of the earlier run
    weights: list[float]  # of a path, by the last of them that it crosses
    kicks: list[float]
    held: float  # paths at an interface
    same_order: bool

    def stage(self, order: float) -> int:
        """Return the last of the earlier interfaces that lies at or below a value of the earlier order parameter."""
        return max(0, int(np.searchsorted(self.interfaces, order, side="right")) - 1)


@stored("bootstrap.inherited_path")
@dataclass
class InheritedPath(WorkUnit[CompletionRound]):
    """One of the earlier run's paths. It is dropped if it no longer starts in the reactant."""

    index: int
    path: Path | None
    stage: int  # in the earlier run
    done: bool = False

    def finished(self, plan: CompletionRound) -> bool:
        return self.done

    def advance(self, problem: Problem, plan: CompletionRound, task: TaskContext) -> Routine[None]:
        if self.done or self.path is None or task.pause():
            return
        ensemble = TisEnsemble(task.context.classifier, LAMBDA_A, problem.max_frames)
        seeds = Stream(problem.seed, StreamId.COMPLETION, self.index).at(0).random(2).tolist()
        trial = yield from complete(self.path, ensemble, problem.max_frames, seeds)
        self.path, self.done = trial.path, True
        key = RecordKey(Phase.PREPARATION, plan.postponed.round, self.index)
        task.record_move(key, NO_ENSEMBLE, MoveCode.SHOOT, trial, self.path)


@dataclass(frozen=True)
class WeightedPaths:
    """Paths from the reactant, each with how far it gets, its weight, and the kick size that suited it."""

    paths: list[Path]
    reaches: Array
    weights: Array
    kicks: Array
    fewest: float  # that must count at a level

    def beyond(self, level: float) -> Array:
        """Return the weights in the ensemble of a level."""
        return np.where(self.reaches >= level, self.weights, 0.0)

    def suffice(self, level: float) -> bool:
        """Return whether enough paths reach a level, and no few of them outweigh the rest."""
        weights = self.beyond(level)
        return bool(weights.any() and weights.sum() ** 2 >= self.fewest * (weights @ weights))

    def kick(self, level: float) -> float:
        return float(np.average(self.kicks, weights=self.beyond(level)))


def completion_round(
    earlier: EarlierPaths, problem: Problem, postponed: BootstrapRound
) -> tuple[CompletionRound, list[InheritedPath], float] | None:
    """Return the round, its paths, and the level from which on they are a fair sample. Return None if they are unfit.

    They lack the paths that stayed in the earlier reactant, or short of the earlier first interface.
    """
    classifier, landscape = problem.physics.classifier, problem.landscape
    every = [(number, path) for number, own in enumerate(earlier.paths) for path in own]
    if classifier.uses_velocities and any(piece.lead for _, path in every for piece in path.pieces):
        return None  # their velocities are not those of the frames' instants
    reread = [_reread(path, classifier) for _, path in every]
    pairs = zip(every, reread, strict=True)
    same_order = all(np.allclose(old.order(), new.order(), rtol=1e-3, atol=1e-4) for (_, old), new in pairs)
    if not (same_order or (landscape and landscape.routes)):
        return None
    if landscape and len(landscape.sub_basins) > max(earlier.sub_basins, 1):
        return None

    # A path could have been found at any interface that it crosses (Kumar et al., J. Comput. Chem. 13, 1011, 1992).
    counts = np.array([len(own) for own in earlier.paths])
    weights = 1 / np.cumsum(counts / np.array(earlier.chances))
    plan = CompletionRound(
        postponed, earlier.interfaces, weights.tolist(), earlier.kicks, float(np.median(counts)), same_order
    )
    units: list[InheritedPath] = []
    lowest = []
    for (number, old), new in zip(every, reread, strict=True):
        if (piece := _excursion(new)) is not None:
            units.append(
                InheritedPath(len(units), piece, plan.stage(math.inf if old.end > REACTANT else old.lambda_max))
            )
            lowest += [piece.lambda_max] * (number == 0)
    return (plan, units, float(np.quantile(lowest, 0.25)) if lowest else LAMBDA_A) if units else None


def weighted_paths(problem: Problem, plan: CompletionRound, units: WorkUnits) -> WeightedPaths | None:
    """Return the paths of a finished round, or None if they may not stand in for the bootstrap."""
    units = [unit for unit in units if unit.path is not None]
    reaches = np.array([plan.postponed.max_progress(problem, unit.path) for unit in units])
    stages = [plan.stage(reach) if plan.same_order else unit.stage for unit, reach in zip(units, reaches, strict=True)]
    weights = _truncated(np.array(plan.weights)[stages], reaches, int(plan.held))
    found = WeightedPaths(
        [unit.path for unit in units],
        reaches,
        weights,
        np.array(plan.kicks)[stages],
        max(_FEWEST_PATHS, _LEAST_SHARE * plan.held),
    )
    transitions, routes = np.flatnonzero(reaches == math.inf), problem.landscape.routes if problem.landscape else ()
    if not (routes and len(transitions)):
        return found if plan.same_order and units else None
    taken = np.array([(find_route(found.paths[number], problem) or (-1,))[0] for number in transitions.tolist()])
    shares = [np.average(taken == number, weights=weights[transitions]) for number in range(len(routes))]
    return None if any(map(is_undersampled, routes, shares)) else found


def _truncated(weights: Array, reaches: Array, window: int) -> Array:
    """Return the weights with a few outliers cut down to those of the paths that get about as far.

    If there are many, the two order parameters are unlike. They then stay, and end the levels that can be skipped.
    """
    by_reach = np.argsort(reaches, kind="stable")
    limits = np.empty(len(weights))
    limits[by_reach] = _OUTLIER * median_filter(weights[by_reach], 2 * (window // 2) + 3, mode="nearest")
    return np.minimum(weights, limits) if np.sum(weights > limits) <= _MOST_OUTLIERS * len(weights) else weights


def _reread(path: Path, classifier: FrameClassifier) -> Path:
    """Return a copy with the classifier's readings. Unlike `Path.reread`, it keeps the velocities' lead."""
    pieces = []
    for piece in path.pieces:
        frames = piece.frames.copy()
        positions, velocities = phase_space(frames, piece.dimensions).swapaxes(0, 1)
        frames[:, ORDER], frames[:, STATE] = classifier.read_many(positions, piece.sign * velocities)
        pieces.append(replace(piece, frames=frames))
    return Path(tuple(pieces), path.length, max(lambda_max_of(piece.frames) for piece in pieces))


def _excursion(path: Path) -> Path | None:
    """Return the part of a path that gets furthest between two visits to states, or None if there is none."""
    state = path.state()
    arrivals = np.flatnonzero(state > REACTANT)
    if (state < 0).any() or state[0] > REACTANT or (state == REACTANT).all():
        return None
    peak = int(arrivals[0] if len(arrivals) else np.argmax(np.where(state == NO_STATE, path.order(), -np.inf)))
    ends = np.flatnonzero(state != NO_STATE)
    return path.cut(int(ends[ends < peak].max(initial=0)), int(ends[ends >= peak].min(initial=path.length)) + 1)
