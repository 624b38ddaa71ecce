"""The path ensembles of TIS in time: van Erp and Bolhuis, J. Comput. Phys. 205, 157 (2005), section 4.3."""

from dataclasses import dataclass

from openmm_rare._engines.base import Ending, Propagate, Segment, Until
from openmm_rare._model.gauge import REACTANT
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.path import Path
from openmm_rare._paths.toolkit import Outcome, Trial

RETURN = Until(1 << REACTANT)


@dataclass(frozen=True)
class Lasting:
    """Paths that leave the reactant for `shortest` frames or more. They end on their return, or after `longest`."""

    shortest: int
    longest: int

    @staticmethod
    def reach(path: Path) -> int:
        """How many of its frames are outside the reactant."""
        return path.length - 1 - (path.end == REACTANT)

    def refit(self, path: Path, noise: float) -> Routine[Trial]:
        """Cut or continue a path from another of these ensembles, so that it ends as this one's do."""
        if self.reach(path) >= self.longest:
            return Trial(Outcome.ACCEPTED, 0, path.cut(0, self.longest + 1))
        if path.end == REACTANT:
            return Trial(Outcome.ACCEPTED, 0, path)
        rest: Segment = yield Propagate(path.snapshot(-1), RETURN, self.longest - self.reach(path), noise)
        if rest.ending is Ending.BROKEN:
            return Trial(Outcome.NOT_FINITE, rest.length)
        return Trial(Outcome.ACCEPTED, rest.length, path + Path.of(rest))
