"""What a move may use, and what it hands back."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import FrameClassifier
from openmm_rare._engines.base import Ending, Sampler, Segment, Snapshot, Solvent
from openmm_rare._errors import InputError
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.momenta import Momenta
from openmm_rare._paths.path import Path


class Outcome(IntEnum):
    """Whether a trial was accepted, or why not. The numbers are stored in run directories: only add to them."""

    ACCEPTED = 0
    TOO_LONG = 1  # longer than the limit drawn for detailed balance
    CAPPED = 2  # longer than max_path_length
    WRONG_START = 3  # the path does not start where the ensemble's paths do
    NO_CROSSING = 4  # it does not cross the interface, or does not end where it must
    BAD_KICK = 5  # the new momenta are impossible, or the changed shooting point lies in the reactant
    NOT_FINITE = 6  # the dynamics or a variable gave NaN
    NOT_IN_ENSEMBLE = 7  # for any other reason
    WEIGHT = 8  # lost a Metropolis test, such as that on its Rosenbluth weight
    JUMPED = 9  # the old path has no frame between the interface and the cap


class Trial(NamedTuple):
    """The result of a move: its outcome, and the new path if it is accepted."""

    outcome: Outcome
    frames: int = 0  # that were integrated. For a user's move the run counts them itself
    path: Path | None = None  # the new path, if it is accepted
    shooting_frame: int | None = None  # the index of the shooting point in the new path, after two-way shooting


def unfinished(segment: Segment, at_limit: Outcome) -> Outcome:
    """Return the outcome for a segment that did not meet its stop rule: `at_limit`, or NOT_FINITE if it broke."""
    return at_limit if segment.ending is Ending.LIMIT else Outcome.NOT_FINITE


@dataclass(frozen=True)
class MoveContext:
    """What a move may use: the states and the order parameter, changes of momenta, and energies."""

    classifier: FrameClassifier
    momenta: Momenta
    kick_size: float = 1.0  # the default of `kick`. A run tunes it in each ensemble, toward 40% acceptance
    takes_batches: bool = False  # whether the engine takes a `TrialBatch`
    batch_size: int = 1
    sampler: Sampler | None = None  # if the physics has a coordinate
    large: bool = False  # whether long trials are too large for memory
    solvent: Solvent | None = None  # if the physics is solvated

    @property
    def kT(self) -> float | None:
        """The thermal energy in kJ/mol, or None at constant energy."""
        return self.momenta.physics.dynamics.kT

    @property
    def masses(self) -> Array:
        """The masses in daltons, with shape (atoms, 1)."""
        return self.momenta.physics.masses.copy()

    def frame(self, snapshot: Snapshot) -> Path:
        """Return a path of one frame. The velocities must be on-step if the states or the order depend on them."""
        return Path.at(snapshot, *self.classifier.read(snapshot.positions, snapshot.velocities))

    def kick(self, snapshot: Snapshot, random: np.random.Generator, size: float | None = None) -> Snapshot | None:
        """Return the snapshot with changed momenta, or None if its energy does not allow any.

        The velocities v become sqrt(1 - size^2) v + size g, with g from Maxwell's distribution, so a `size` of 1 draws
        them afresh. At constant energy they are then rescaled. The change keeps detailed balance by itself.
        """
        size = self.kick_size if size is None else size
        if not 0 <= size <= self.momenta.largest_kick:
            raise InputError(f"a kick's size must lie between 0 and 1, and {size} does not.")
        return self.momenta.kick(snapshot, size, random)

    def on_step(self, snapshot: Snapshot) -> Snapshot:
        """Return the snapshot with velocities that belong to the same instant as its positions."""
        return self.momenta.on_step(snapshot)

    def with_velocities(self, snapshot: Snapshot, velocities: Array) -> Snapshot:
        """Return the snapshot's positions with these on-step velocities, less any part along the constraints."""
        return Snapshot(snapshot.positions, self.momenta.constrained(snapshot.positions, velocities))

    def energy(self, snapshot: Snapshot) -> float:
        """Return the potential plus the kinetic energy, in kJ/mol."""
        return self.momenta.energy(snapshot)

    def potential_energy(self, positions: Array) -> float:
        """Return the potential energy in kJ/mol, or NaN if it cannot be evaluated."""
        return self.momenta.potential_energy(positions)


class Move(Protocol):
    """A Monte Carlo move: a generator that asks for dynamics by yielding `Propagate`, and returns a `Trial`."""

    def __call__(
        self, path: Path, ensemble: Any, context: MoveContext, random: np.random.Generator, /
    ) -> Routine[Trial]: ...
