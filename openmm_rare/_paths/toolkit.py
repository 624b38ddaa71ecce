"""What a move may use, and what it hands back."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from openmm_rare._engines.base import Ending, Sampler, Segment, Snapshot
from openmm_rare._engines.spool import Spool
from openmm_rare._model.gauge import Gauge
from openmm_rare._paths.momenta import Momenta
from openmm_rare._paths.path import Path


class Outcome(IntEnum):
    """Why a trial was kept or not. The numbers are stored in run directories: only add to them."""

    ACCEPTED = 0
    TOO_LONG = 1  # longer than the limit drawn for detailed balance
    CAPPED = 2  # longer than max_path_length
    WRONG_START = 3
    NO_CROSSING = 4
    BAD_KICK = 5  # the new momenta are impossible, or put the frame in the reactant
    NOT_FINITE = 6
    NOT_IN_ENSEMBLE = 7
    WEIGHT = 8  # lost on its Rosenbluth weight
    JUMPED = 9  # the old path has no frame between the interface and the cap


class Trial(NamedTuple):
    outcome: Outcome
    frames: int  # that were integrated
    path: Path | None = None  # the new path, if it is accepted


def unfinished(segment: Segment, at_limit: Outcome) -> Outcome:
    """Why a segment that did not stop rejects its trial."""
    return at_limit if segment.ending is Ending.LIMIT else Outcome.NOT_FINITE


@dataclass(frozen=True)
class Toolkit:
    gauge: Gauge
    momenta: Momenta
    takes_volleys: bool = False  # the engine does
    volley_size: int = 1
    sampler: Sampler | None = None  # if the physics has a coordinate
    spool: Spool | None = None  # if the system is large

    def frame(self, snapshot: Snapshot) -> Path:
        """A path of one frame. The velocities must be on-step if the gauge reads them."""
        return Path.at(snapshot, *self.gauge.read(snapshot.positions, snapshot.velocities))
