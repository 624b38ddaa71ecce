"""The path ensembles of TIS in time: van Erp and Bolhuis, J. Comput. Phys. 205, 157 (2005), section 4.3."""

from collections.abc import Sequence
from dataclasses import dataclass

from openmm_rare._cv.classifier import REACTANT
from openmm_rare._engines.base import Ending, Propagate, Segment, Snapshot, Until
from openmm_rare._paths.context import MoveContext, Outcome, Trial, unfinished
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.base import PathEnsemble
from openmm_rare._paths.path import Path

RETURN = Until(1 << REACTANT)  # the stop rule at the first frame in the reactant


@dataclass(frozen=True)
class DurationEnsemble(PathEnsemble):
    """Paths that leave the reactant for `shortest` frames or more. They end on their return, or after `longest`."""

    shortest: int
    longest: int

    @staticmethod
    def max_progress(path: Path) -> int:
        """Return how many of the path's frames are outside the reactant."""
        return path.length - 1 - (path.end == REACTANT)

    def holds(self, path: Path) -> bool:
        state, duration = path.state(), self.max_progress(path)
        leaves_once = state[0] == REACTANT and REACTANT not in state[1:-1]
        ends_well = duration < self.longest if path.end == REACTANT else duration == self.longest
        return bool(leaves_once) and ends_well and duration >= self.shortest

    def shooting_points(self, path: Path) -> range:
        return range(1, 1 + self.max_progress(path))

    def grow(
        self, point: Snapshot, frame: int, most_points: int, context: MoveContext, seeds: Sequence[float]
    ) -> Routine[Trial]:
        """Integrate backward to the reactant, and then forward until the path returns or reaches its time limit."""
        order, state = context.classifier.read(point.positions, point.velocities)
        if state < 0 or state == REACTANT:
            return Trial(Outcome.NOT_FINITE if state < 0 else Outcome.BAD_KICK)

        past: Segment = yield Propagate(point, RETURN, min(most_points, self.longest), seeds[0], backward=True)
        if past.ending is not Ending.STOPPED:
            overrun = Outcome.TOO_LONG if most_points < self.longest else Outcome.WRONG_START
            return Trial(unfinished(past, overrun), past.length)

        path = Path.of(past, backward=True) + Path.at(point, order, state)
        if room := min(most_points + 1, self.longest) - past.length:
            future: Segment = yield Propagate(point, RETURN, room, seeds[1])
            if future.ending is Ending.BROKEN:
                return Trial(Outcome.NOT_FINITE, past.length + future.length)
            path += Path.of(future)
        if self.max_progress(path) > most_points:
            return Trial(Outcome.TOO_LONG, path.length - 1)
        if self.max_progress(path) < self.shortest:
            return Trial(Outcome.NO_CROSSING, path.length - 1)
        return Trial(Outcome.ACCEPTED, path.length - 1, path, past.length)

    def refit(self, path: Path, seed: float) -> Routine[Trial]:
        """Cut or continue a path from another of these ensembles, so that it ends as this one's do."""
        if self.max_progress(path) >= self.longest:
            return Trial(Outcome.ACCEPTED, 0, path.cut(0, self.longest + 1))
        if path.end == REACTANT:
            return Trial(Outcome.ACCEPTED, 0, path)
        rest: Segment = yield Propagate(path.snapshot(-1), RETURN, self.longest - self.max_progress(path), seed)
        if rest.ending is Ending.BROKEN:
            return Trial(Outcome.NOT_FINITE, rest.length)
        return Trial(Outcome.ACCEPTED, rest.length, path + Path.of(rest))
