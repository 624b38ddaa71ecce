"""A move that the user has written, with the checks that keep its mistakes out of the rate."""

import inspect
from collections.abc import Generator
from pathlib import Path as File
from typing import Any

import numpy as np

from openmm_rare._engines.base import Propagate, Segment
from openmm_rare._errors import InputError, RunError
from openmm_rare._paths.context import Move, MoveContext, Outcome, Trial
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.base import PathEnsemble
from openmm_rare._paths.path import Path
from openmm_rare._systems.user_code import described, load_function


class UserMove:
    """A `Move` that runs the user's. One that is named by its file is loaded by every process for itself."""

    def __init__(self, source: Move | tuple[File, str], digest: str = "") -> None:
        self._source = source
        self._move: Move | None = None
        self.digest = digest  # of its code, by which a run directory knows it

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_move": None}

    def loaded(self) -> Move:
        """Return the user's own function."""
        if self._move is None:
            self._move = self._source if callable(self._source) else load_function(*self._source)
        return self._move

    def __call__(
        self, path: Path, ensemble: PathEnsemble, context: MoveContext, random: np.random.Generator
    ) -> Routine[Trial]:
        """Run the move on a copy of the path, count its frames, and check its result."""
        frames, move = [0], self.loaded()
        try:
            made: Any = move(path.copy(), ensemble, context, random)
            trial = (yield from _counted(made, frames)) if inspect.isgenerator(made) else made
        except (InputError, RunError):
            raise
        except Exception as error:
            raise RunError(f"your move raised {described(error)}. Try it with a MoveRunner.") from error
        return _checked(trial, ensemble)._replace(frames=frames[0])


def _counted(routine: Generator[Any, Any, Any], frames: list[int]) -> Routine[Any]:
    """Run a routine, and add the frames of its segments to `frames[0]`."""
    segment: Segment | None = None
    while True:
        try:
            request = routine.send(segment)
        except StopIteration as done:
            return done.value
        if inspect.isgenerator(request):
            raise RunError("your move has `yield` before another move. Write `yield from` there.")
        if not isinstance(request, Propagate):
            raise RunError(f"your move yielded a {type(request).__name__}. A move may only yield a Propagate.")
        if request.max_frames < 1 or not 0 <= request.seed < 1:
            raise RunError("your move asked for a Propagate that needs max_frames >= 1, and a seed from [0, 1).")
        segment = yield request
        frames[0] += segment.length


def _checked(trial: Any, ensemble: PathEnsemble) -> Trial:
    """Return the trial, or raise RunError if a run could not use it."""
    if inspect.isgenerator(trial):
        raise RunError("your move returned another move without running it. Write `return (yield from ...)`.")
    if not isinstance(trial, Trial) or not isinstance(trial.outcome, Outcome):
        raise RunError(f"your move returned a {type(trial).__name__}. Return a Trial, with an Outcome.")
    if (trial.outcome is Outcome.ACCEPTED) != isinstance(trial.path, Path):
        raise RunError("your move's Trial must have a path if it is accepted, and only then: Trial(outcome, path=...).")
    if trial.path is not None and (trial.path.state().min() < 0 or not ensemble.holds(trial.path)):
        raise RunError("your move accepted a path that is not in the ensemble. Test it with ensemble.holds(path).")
    return trial
