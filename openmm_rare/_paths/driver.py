"""Runs many routines side by side on one engine.

A routine is a generator. It yields a `Propagate` and receives the `Segment`, or yields a list of routines and
resumes when they have all finished. An empty list only gives the driver a chance to abandon the work.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

from openmm_rare._engines.base import Engine, Propagate, TrialBatch

_T = TypeVar("_T")
Routine: TypeAlias = Generator["Propagate | TrialBatch | list[Routine[None]]", Any, _T]


@dataclass(slots=True)
class _Thread:
    """A running routine, the one that waits for it, and the number of those that it waits for."""

    routine: Routine[None]
    parent: "_Thread | None" = None
    children: int = 0


def drive(engine: Engine, routines: Iterable[Routine[None]], abandon: Callable[[], bool] = lambda: False) -> None:
    """Run the routines to their ends, or until `abandon()` holds.

    A routine is woken only when the engine has a vacancy, so no more moves are under way than it can run at once.
    """
    ready: deque[tuple[Any, Any]] = deque((_Thread(routine), None) for routine in routines)
    in_flight = 0
    while (ready or in_flight) and not abandon():
        vacancies = engine.vacancies
        while ready and vacancies:
            thread, segment = ready.popleft()
            try:
                request = thread.routine.send(segment)
            except StopIteration:
                if (parent := thread.parent) is not None:
                    parent.children -= 1
                    if not parent.children:
                        ready.append((parent, None))
                continue
            if isinstance(request, list):
                thread.children = len(request)
                ready.extend([(_Thread(child, thread), None) for child in request] or [(thread, None)])
                if not request and abandon():
                    return
            else:
                engine.submit(request, thread)
                in_flight += 1
                vacancies -= 1
        if in_flight:
            ended = engine.advance()
            in_flight -= len(ended)
            ready.extendleft(ended)
