"""The moves of RETIS for a system so large that a path keeps only the frames that can become shooting points."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._paths.context import MoveContext, Outcome, Trial
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.base import FlexibleEnsemble
from openmm_rare._paths.ensembles.tis import MinusEnsemble, TisEnsemble
from openmm_rare._paths.moves.shoot import shoot_at
from openmm_rare._paths.moves.wire_fence import WireFencingWeights, fence_frames, wire_fence_at
from openmm_rare._paths.path import Path
from openmm_rare._paths.sparse import Shot, SparsePath
from openmm_rare._sampling.observations import OBSERVED_SHARE, crossing_frames, interior_frames

# Wire fencing is nearly always accepted, so one more draw than that of its own shooting point will do.
FENCING_DRAWS, SHOOTING_DRAWS = 2, 8


@dataclass(frozen=True)
class SparseMoves:
    """Moves whose accepted paths are `SparsePath`s. They also take whole paths, such as the first ones."""

    fencing: WireFencingWeights
    draws: int
    context: MoveContext
    find_route: Callable[[Path], tuple[int, Array] | None] = lambda transition: None

    def shoot(
        self, path: Path, ensemble: FlexibleEnsemble, kick: float, turn: int, random: np.random.Generator
    ) -> Routine[Trial]:
        """Make a two-way shooting move."""
        frame = _pick(path, _shooting_points(path, ensemble), turn, random)
        trial = yield from shoot_at(path, frame, ensemble, self.context, random, kick)
        if trial.path is None or trial.shooting_frame is None:
            return trial
        shot = Shot(trial.shooting_frame, _shooting_points(trial.path, ensemble), turn)
        return trial._replace(path=self.thinned(trial.path, ensemble, random, shot))

    def wire_fence(
        self, path: Path, ensemble: TisEnsemble, cap: float, subpaths: int, turn: int, random: np.random.Generator
    ) -> Routine[Trial]:
        """Make a move of wire fencing."""
        if not len(frames := fence_frames(path, ensemble.interface, cap)):
            return Trial(Outcome.JUMPED)
        frame = _pick(path, frames, turn, random)
        trial = yield from wire_fence_at(path, frame, ensemble, cap, subpaths, self.context, random)
        if trial.path is None or trial.shooting_frame is None:
            return trial
        shot = Shot(trial.shooting_frame, fence_frames(trial.path, ensemble.interface, cap), turn)
        return trial._replace(path=self.thinned(trial.path, ensemble, random, shot))

    def thinned(
        self, path: Path, ensemble: FlexibleEnsemble, random: np.random.Generator, shot: Shot | None = None
    ) -> SparsePath:
        """Return a new path with the shooting points for every ensemble that swaps can take it to.

        One path in a few also keeps what analysis looks at, or all its frames if it is a transition.
        """
        fencing, inside = self.fencing, isinstance(ensemble, MinusEnsemble)
        fences = () if inside else zip(fencing.interfaces, fencing.caps, strict=True)
        candidates = [_shooting_points(path, ensemble)]
        candidates += [fence_frames(path, level, cap) for level, cap in fences if cap is not None]
        candidates.append(np.arange(1, path.length - 1))  # for its energy, if the last frame is a shooting point too
        sparse = SparsePath.of_path(path, self.draws, candidates, random, shot)
        reactive = not inside and fencing.classifier.is_product(path.end)
        if random.random() < OBSERVED_SHARE:
            observed = np.array(interior_frames(path, random.random()))
            both_ways = (
                crossing_frames(path, fencing.classifier, fencing.interfaces),
                path.length - 1 - crossing_frames(path.reversed(), fencing.classifier, fencing.interfaces),
            )
            kept = np.unique(np.concatenate((sparse.kept, observed, *both_ways)).clip(0, path.length - 1))
            sparse = replace(sparse, kept=np.arange(path.length) if reactive else kept, observed=observed)
        if reactive and (found := self.find_route(path)) is not None:
            sparse = replace(sparse, route=np.append(*found))
        return sparse


def _shooting_points(path: Path, ensemble: FlexibleEnsemble) -> Array:
    points = ensemble.shooting_points(path)
    return np.arange(points.start, points.stop)


def _pick(path: Path, candidates: Array, turn: int, random: np.random.Generator) -> int:
    return path.pick(candidates, turn) if isinstance(path, SparsePath) else int(random.choice(candidates))
