"""A move that the user has written, with the checks that keep its mistakes out of the rate."""

import inspect
from numbers import Integral
from pathlib import Path as File
from types import GeneratorType
from typing import Any

import numpy as np

from openmm_rare._engines.base import Propagate, Segment, Snapshot, Until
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

    @property
    def name(self) -> str:
        """The function's name, after that of its file if it is given by one."""
        if callable(self._source):
            return getattr(self._source, "__name__", type(self._source).__name__)
        file, function = self._source
        return f"{file.name}:{function}"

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
            trial = (
                (yield from _counted(made, frames, path.snapshot(0).positions.shape))
                if inspect.isgenerator(made)
                else made
            )
        except (InputError, RunError):
            raise
        except Exception as error:
            raise RunError(f"your move raised {described(error)}.") from error
        return _checked(trial, ensemble)._replace(frames=frames[0])


def _counted(routine: "GeneratorType[Any, Any, Any]", frames: list[int], shape: tuple[int, ...]) -> Routine[Any]:
    """Run a routine, check its requests, and add the frames of its segments to `frames[0]`."""
    segment: Segment | None = None
    while True:
        try:
            request = routine.send(segment)
        except StopIteration as done:
            return done.value
        if fault := _fault_of(request, shape):
            frame = routine.gi_frame
            place = f" ({File(frame.f_code.co_filename).name}, line {frame.f_lineno})" if frame else ""
            raise RunError(f"your move{place} {fault}.")
        # Forces that a snapshot carries are stale if the move has changed its positions.
        answer: Segment = yield request._replace(start=request.start._replace(forces=None))
        answer.backward = bool(request.backward)
        frames[0] += answer.length
        segment = answer


def _fault_of(request: Any, shape: tuple[int, ...]) -> str | None:
    """Return what is wrong with something that a move has yielded. `shape` is that of the system's positions."""
    if inspect.isgenerator(request):
        return "has `yield` before another move. Write `yield from` there"
    if not isinstance(request, Propagate):
        return f"yielded a {type(request).__name__}. A move may only yield a Propagate"
    start, until, max_frames, seed = request.start, request.until, request.max_frames, request.seed
    if not isinstance(start, Snapshot):
        return f"gave Propagate a {type(start).__name__} as its start. Give a Snapshot, such as path.snapshot(frame)"
    if any(not isinstance(array, np.ndarray) or array.shape != shape for array in (start.positions, start.velocities)):
        return f"gave Propagate a start whose positions and velocities are not both arrays of shape {shape}"
    if not isinstance(until, Until):
        return f"gave Propagate a {type(until).__name__} as its stop rule. Give an Until, such as ensemble.until"
    if not isinstance(max_frames, Integral) or max_frames < 1:
        return f"gave Propagate max_frames={max_frames!r}. Give an integer of 1 or more"
    if not isinstance(seed, float) or not 0 <= seed < 1:
        return f"gave Propagate seed={seed!r}. Give a fresh random.random()"
    return None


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
