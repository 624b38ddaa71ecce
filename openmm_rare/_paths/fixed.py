"""Transition paths of one fixed length: Dellago, Bolhuis, Csajka and Chandler, J. Chem. Phys. 108, 1964 (1998)."""

import math
from dataclasses import dataclass

import numpy as np

from openmm_rare._engines.base import Ending, Propagate, Segment, Until
from openmm_rare._errors import InputError
from openmm_rare._model.gauge import NO_STATE, REACTANT, Gauge
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.path import Path
from openmm_rare._paths.toolkit import Outcome, Trial


@dataclass(frozen=True)
class Fixed:
    """Paths of `length` frames whose first is in the reactant and whose last is in a product or from `level` up.

    With `visits`, any frame in a product will do in place of that.
    """

    gauge: Gauge
    length: int
    level: float = math.inf
    visits: bool = False

    def reach(self, path: Path) -> float:
        """The order parameter at the end, with a product beyond all values."""
        return math.inf if self.gauge.is_product(path.end) else path.last[0]

    def may_end_at(self, order: float, state: int) -> bool:
        return order >= self.level or self.gauge.is_product(state)

    def ends_well(self, path: Path) -> bool:
        if self.may_end_at(*path.last):
            return True
        return self.visits and bool(self.gauge.are_products(path.state()).any())

    def grown(self, piece: Path, before: int, noises: list[float]) -> Routine[Trial]:
        """Add `before` frames in front of a piece and the rest behind it. It is accepted if the whole belongs."""
        known = piece.length
        if before:
            past: Segment = yield Propagate(piece.snapshot(0), Until(0), before, noises[0], backward=True)
            if past.ending is Ending.BROKEN:
                return Trial(Outcome.NOT_FINITE, past.length)
            piece = Path.of(past, backward=True) + piece
        if piece.first[1] != REACTANT:
            return Trial(Outcome.WRONG_START, before)
        if piece.length < self.length:
            future: Segment = yield Propagate(piece.snapshot(-1), Until(0), self.length - piece.length, noises[1])
            if future.ending is Ending.BROKEN:
                return Trial(Outcome.NOT_FINITE, before + future.length)
            piece += Path.of(future)
        if not self.ends_well(piece):
            return Trial(Outcome.NO_CROSSING, self.length - known)
        return Trial(Outcome.ACCEPTED, self.length - known, piece)


def refuse_bystanders(gauge: Gauge) -> None:
    if others := gauge.states[1 + gauge.products :]:
        raise InputError(
            f"paths of a fixed length run on through {', '.join(others)}, where other methods end them. "
            "List every state but the reactant here, or remove those that are not products.",
            "sampling.products",
        )


def transition_in(path: Path, gauge: Gauge) -> Path | None:
    """From the last frame in the reactant to the first frame in a product, if the path has both in that order."""
    state = path.state()
    arrivals = np.flatnonzero(gauge.are_products(state))
    if not len(arrivals) or not len(home := np.flatnonzero(state[: arrivals[0]] == REACTANT)):
        return None
    return path.cut(int(home[-1]), int(arrivals[0]) + 1)


def is_direct(transition: Path) -> bool:
    """Whether it visits no third state on its way."""
    return bool((transition.state()[1:-1] == NO_STATE).all())
