"""Variables of many atoms, in NumPy. They are too long to write out term by term."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from openmm_rare._arrays import Array, in_three_dimensions
from openmm_rare._cv.molecules import gathered, lattice_part
from openmm_rare._cv.neighbours import close_pairs

_NUDGE = 1e-4  # nm, of a typical atom, for a time derivative
_PAIRS_AT_ONCE = 2**18
_PAIRS_WITHOUT_SEARCH = 20_000  # up to which trying them all is faster than a search for neighbours
_REACHES = (0.5, 1.5)  # nm, of the searches for the least distance
# Best, Hummer and Eaton, PNAS 110, 17874 (2013): how sharply a contact breaks, per nm, and at what part of its length
_SHARPNESS, _SLACK = 50.0, 1.8


class Measure(ABC):
    """A function of the positions that is computed outside the generated code, and is passed to it as an input."""

    outputs: ClassVar[int] = 1

    @abstractmethod
    def of_frame(self, positions: Array) -> float | Array:
        """Return the outputs for finite positions of shape (atoms, 3)."""

    @property
    def atoms_read(self) -> list[int]:
        """The atoms that it is known to read: those of its groups, and of its fields of atoms' indices."""
        fields = [getattr(value, "atoms", value) for value in vars(self).values()]
        indices = [field for field in fields if isinstance(field, np.ndarray) and field.dtype.kind == "i"]
        return [atom for field in indices for atom in field.ravel().tolist()]

    def values(self, positions: Array) -> Array:
        """Return an array of shape (outputs, ...) for positions of shape (..., atoms, axes). NaN if not finite."""
        frames = in_three_dimensions(positions).reshape(-1, positions.shape[-2], 3)
        found = np.full((len(frames), self.outputs), np.nan)
        for row, frame in zip(found, frames, strict=True):
            if np.isfinite(frame.sum()):
                row[:] = self.of_frame(frame)
        return found.T.reshape(self.outputs, *positions.shape[:-2])

    def rates(self, positions: Array, velocities: Array) -> Array:
        """Return the time derivatives, by a central difference that changes its sign exactly with the velocities."""
        time = _NUDGE / np.maximum(np.sqrt(np.mean(velocities**2, axis=(-2, -1))), _NUDGE)
        nudge = time[..., None, None] * velocities
        return (self.values(positions + nudge) - self.values(positions - nudge)) / (2 * time)


@dataclass(frozen=True, eq=False)
class Group:
    """A selection of atoms, with each one's share of the mass and its molecule's number."""

    atoms: Array
    shares: Array  # of its mass
    molecules: Array
    box: Array | None
    shifts: Array | None = None  # of each atom, if the group is extended and so keeps its images

    def positions(self, frame: Array) -> Array:
        """Return the group's positions, with its molecules together."""
        if self.shifts is not None:
            return frame[self.atoms] + self.shifts
        return gathered(frame[self.atoms], self.molecules, self.box)


@dataclass(frozen=True, eq=False)
class Centre(Measure):
    """A group's centre of mass."""

    outputs: ClassVar[int] = 3

    group: Group

    def of_frame(self, positions: Array) -> Array:
        return self.group.shares @ self.group.positions(positions)


@dataclass(frozen=True, eq=False)
class Gyration(Measure):
    """A group's mass-weighted radius of gyration."""

    group: Group

    def of_frame(self, positions: Array) -> float:
        own, shares = self.group.positions(positions), self.group.shares
        return np.sqrt(shares @ ((own - shares @ own) ** 2).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Rmsd(Measure):
    """The RMSD from a reference after the best shift and proper rotation, by Kabsch's method."""

    group: Group
    reference: Array  # its shape gives the dimensions

    def of_frame(self, positions: Array) -> float:
        own = self.group.positions(positions)[:, : self.reference.shape[1]]
        own, target = own - own.mean(axis=0), self.reference - self.reference.mean(axis=0)
        return np.sqrt(np.sum((own @ _best_rotation(own, target) - target) ** 2) / len(own))


@dataclass(frozen=True, eq=False)
class FittedRmsd(Measure):
    """A group's RMSD from a reference, after the shift and rotation that best fit another group to it.

    The group is taken in the periodic image nearest to its place in the reference.
    """

    group: Group
    reference: Array
    fitted: Group
    fitted_reference: Array

    def of_frame(self, positions: Array) -> float:
        axes = self.reference.shape[1]
        fitted, own = self.fitted.positions(positions)[:, :axes], self.group.positions(positions)[:, :axes]
        centre, target_centre = fitted.mean(axis=0), self.fitted_reference.mean(axis=0)
        rotation = _best_rotation(fitted - centre, self.fitted_reference - target_centre)
        errors = own - ((self.reference - target_centre) @ rotation.T + centre)
        errors -= lattice_part(errors.mean(axis=0), self.group.box)
        return np.sqrt(np.sum(errors**2) / len(own))


def _best_rotation(own: Array, target: Array) -> Array:
    """Return the proper rotation R that brings `own @ R` nearest to `target`, both centred. NaN on an overflow."""
    if not np.isfinite(overlap := own.T @ target).all():
        return np.full(overlap.shape, np.nan)
    left, _, right = np.linalg.svd(overlap)
    left[:, -1] *= np.sign(np.linalg.det(left @ right))
    return left @ right


@dataclass(frozen=True, eq=False)
class Contacts(Measure):
    """The fraction of native contacts: the mean of 1 / (1 + exp(_SHARPNESS (r - _SLACK length))) over the pairs."""

    pairs: Array
    lengths: Array  # in the reference
    box: Array | None

    def of_frame(self, positions: Array) -> float:
        vectors = positions[self.pairs[:, 0]] - positions[self.pairs[:, 1]]
        distances = np.linalg.norm(vectors - lattice_part(vectors, self.box), axis=1)
        return np.mean(1 - np.tanh(_SHARPNESS * (distances - _SLACK * self.lengths) / 2)) / 2


def neighbours(positions: Array, atoms: Array, others: Array, r0: float, box: Array | None) -> Array:
    """Return, for each of `atoms`, the sum of 1 / (1 + (r / r0)^6) over `others`, leaving out the atom itself."""
    counts, rows = [], max(1, _PAIRS_AT_ONCE // max(len(others), 1))
    for start in range(0, len(atoms), rows):
        vectors = positions[atoms[start : start + rows], None] - positions[others]
        vectors -= lattice_part(vectors, box)
        squares = np.einsum("ijk,ijk->ij", vectors, vectors) / r0**2
        counts.append((1 / (1 + squares * squares * squares)).sum(axis=1))
    return np.concatenate([np.zeros(0), *counts]) - np.isin(atoms, others)


@dataclass(frozen=True, eq=False)
class Coordination(Measure):
    """The sum of 1 / (1 + (r / r0)^6) over pairs between two groups. A pair counts once, even if both hold it."""

    atoms: Array
    others: Array
    r0: float
    box: Array | None

    def of_frame(self, positions: Array) -> float:
        shared = np.intersect1d(self.atoms, self.others)
        twice = neighbours(positions, shared, shared, self.r0, self.box).sum()
        return neighbours(positions, self.atoms, self.others, self.r0, self.box).sum() - twice / 2


@dataclass(frozen=True, eq=False)
class CoordinationMoment(Measure):
    """A central moment of the atoms' numbers of neighbours."""

    atoms: Array
    r0: float
    power: int
    box: Array | None

    def of_frame(self, positions: Array) -> float:
        counts = neighbours(positions, self.atoms, self.atoms, self.r0, self.box)
        return np.mean((counts - counts.mean()) ** self.power)


@dataclass(frozen=True, eq=False)
class LeastDistance(Measure):
    """The least distance from an atom of one group to a different atom of another."""

    atoms: Array
    others: Array
    box: Array | None

    def of_frame(self, positions: Array) -> float:
        if len(self.atoms) * len(self.others) > _PAIRS_WITHOUT_SEARCH:
            for reach in _REACHES:
                pairs, _ = close_pairs(positions[self.atoms], positions[self.others], reach, self.box)
                first, second = self.atoms[pairs[:, 0]], self.others[pairs[:, 1]]
                if len(vectors := (positions[first] - positions[second])[first != second]):
                    return np.linalg.norm(vectors - lattice_part(vectors, self.box), axis=1).min()
        return self._over_all_pairs(positions)

    def _over_all_pairs(self, positions: Array) -> float:
        least, rows = np.inf, max(1, _PAIRS_AT_ONCE // len(self.others))
        for start in range(0, len(self.atoms), rows):
            atoms = self.atoms[start : start + rows, None]
            vectors = positions[atoms] - positions[self.others]
            vectors -= lattice_part(vectors, self.box)
            least = np.einsum("ijk,ijk->ij", vectors, vectors).min(initial=least, where=atoms != self.others)
        return np.sqrt(least)


@dataclass(frozen=True, eq=False)
class HydrogenBonds(Measure):
    """The number of hydrogen bonds, by the rule of Luzar and Chandler, Nature 379, 55 (1996).

    An acceptor must lie within `distance` of the donor, and within `angle` of the bond from it to its hydrogen.
    """

    ways: tuple[tuple[Array, Array], ...]  # each has rows of a donor and its hydrogen, and the acceptors open to them
    distance: float
    angle: float
    box: Array | None

    def of_frame(self, positions: Array) -> float:
        found = set()
        for donors, acceptors in self.ways:
            pairs, _ = close_pairs(positions[donors[:, 0]], positions[acceptors], self.distance, self.box)
            (donor, hydrogen), acceptor = donors[pairs[:, 0]].T, acceptors[pairs[:, 1]]
            bond, reach = positions[hydrogen] - positions[donor], positions[acceptor] - positions[donor]
            reach -= lattice_part(reach, self.box)
            lengths = np.linalg.norm(bond, axis=1) * np.linalg.norm(reach, axis=1)
            formed = (np.sum(bond * reach, axis=1) >= np.cos(self.angle) * lengths) & (donor != acceptor)
            found |= set(zip(hydrogen[formed].tolist(), acceptor[formed].tolist(), strict=True))
        return len(found)
