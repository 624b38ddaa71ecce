"""What a move needs to know of a path ensemble."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np

from openmm_rare._cv.classifier import FrameClassifier
from openmm_rare._engines.base import Ending, Propagate, Segment, Snapshot, Until
from openmm_rare._paths.context import MoveContext, Outcome, Trial, unfinished
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.path import Path

DEFAULT_MAX_FRAMES = 100_000


class PathEnsemble(ABC):
    """A set of paths, each with the weight that the dynamics gives it in equilibrium.

    A shooting move needs only the three methods of this class, so it works in every ensemble.
    """

    has_fixed_length: ClassVar[bool] = False

    @abstractmethod
    def holds(self, path: Path) -> bool:
        """Return whether the path belongs to the ensemble."""

    @abstractmethod
    def shooting_points(self, path: Path) -> range:
        """Return the frames of a path of this ensemble from which `grow` can make that path again."""

    @abstractmethod
    def grow(
        self, point: Snapshot, frame: int, most_points: int, context: MoveContext, seeds: Sequence[float]
    ) -> Routine[Trial]:
        """Integrate backward and then forward from a point, until the path ends. Accept it if it belongs.

        At a fixed length, the point becomes frame number `frame`. Otherwise a path with more than `most_points`
        shooting points is rejected as soon as that is known. `seeds` has one seed for each direction of time.
        """


class FlexibleEnsemble(PathEnsemble):
    """An ensemble of paths whose first and last frames meet the stop rule `until`, and no others do."""

    classifier: FrameClassifier
    max_frames: int

    @cached_property
    def until(self) -> Until:
        """The stop rule at which a path ends, in both directions of time."""
        return self._until()

    @abstractmethod
    def _until(self) -> Until: ...

    @abstractmethod
    def admits(self, path: Path) -> bool:
        """Return whether a path belongs, given that it starts and ends properly."""

    def starts_in(self, state: int) -> bool:
        """Return whether a path may start in the state with this code."""
        return True

    def shootable(self, state: int) -> bool:
        """Return whether a frame in this state may be a shooting point. The first frame never is."""
        return True

    def shooting_points(self, path: Path) -> range:
        return range(1, path.length if self.shootable(path.end) else path.length - 1)

    def first_end(self, path: Path) -> int | None:
        """Return the first frame after the start that meets the stop rule, or None if there is none."""
        order, state, until = path.order()[1:], path.state()[1:], self.until
        ends = np.flatnonzero((until.states >> state & 1 == 1) | (order < until.below) | (order >= until.above))
        return int(ends[0]) + 1 if len(ends) else None

    def holds(self, path: Path) -> bool:
        order, state = path.first
        whole = self.until.holds(order, state) and self.starts_in(state) and self.first_end(path) == path.length - 1
        return whole and path.length <= self.max_frames and self.admits(path)

    def length_limit(self, most_points: int) -> tuple[int, Outcome]:
        """Return the most frames of a path with so many shooting points, and the outcome of one that is longer."""
        longest = most_points + 2  # neither end need be a shooting point
        return (longest, Outcome.TOO_LONG) if longest <= self.max_frames else (self.max_frames, Outcome.CAPPED)

    def judged(self, trial: Trial, most_points: int) -> Trial:
        """Return the trial if its path belongs and has at most `most_points` shooting points, or else a rejection."""
        if (path := trial.path) is None:
            return trial
        if len(self.shooting_points(path)) > most_points:
            return Trial(Outcome.TOO_LONG, trial.frames)
        return trial if self.admits(path) else Trial(Outcome.NO_CROSSING, trial.frames)

    def grow(
        self, point: Snapshot, frame: int, most_points: int, context: MoveContext, seeds: Sequence[float]
    ) -> Routine[Trial]:
        order, state = context.classifier.read(point.positions, point.velocities)
        if state < 0 or not self.shootable(state):
            return Trial(Outcome.NOT_FINITE if state < 0 else Outcome.BAD_KICK)

        until = self.until
        longest, overrun = self.length_limit(most_points)
        past: Segment = yield Propagate(point, until, min(most_points, longest - 1), seeds[0], backward=True)
        if past.ending is not Ending.STOPPED:
            return Trial(unfinished(past, overrun), past.length)
        if not self.starts_in(past.end):
            return Trial(Outcome.WRONG_START, past.length)

        if until.holds(order, state):
            path = Path.of(past, backward=True) + Path.at(point, order, state)
        elif not (room := longest - past.length - 1):
            return Trial(overrun, past.length)
        else:
            future: Segment = yield Propagate(point, until, room, seeds[1])
            if future.ending is not Ending.STOPPED:
                return Trial(unfinished(future, overrun), past.length + future.length)
            path = Path.between(past, Path.at(point, order, state), future)
        return self.judged(Trial(Outcome.ACCEPTED, path.length - 1, path, past.length), most_points)
