"""Where the copies of a small System go, so that there is no force between them.

A planar system is stacked along z, further apart than the cutoff, which keeps OpenMM's neighbour list. Another model is
overlaid in the same space, with each copy's nonbonded pairs written out as bonds. A molecule goes on a grid.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm as mm

from openmm_rare._arrays import Array
from openmm_rare._cv.molecules import bonds, longest_bond, molecule_numbers
from openmm_rare._engines.openmm import packing
from openmm_rare._systems.physics import LARGE, Physics, periodic_box, sees_coordinates

_MOST_OVERLAID = 64  # atoms. The pairs grow with the square, and beyond this one copy with a neighbour list is faster
_FEWEST_STACKED = 13  # atoms. Below this the pairs are faster than a neighbour list
_STRETCH = 1.15  # of a bond over its length at rest, averaged along a chain, at most
_MOST_DRIFT = 0.25  # nm from its place on the grid, after which a copy is put back


@dataclass(frozen=True)
class Layout:
    """Copies that are stacked along z, or overlaid in the same space."""

    spacing: float  # between copies, along z; 0 when they are overlaid

    def pack(self, system: mm.System, copies: int) -> mm.System:
        """Return one System that holds so many copies of `system`."""
        packed = packing.repeated(system, copies, [self._adapted(force) for force in system.getForces()])
        a, b, c = system.getDefaultPeriodicBoxVectors()
        packed.setDefaultPeriodicBoxVectors(a, b, mm.Vec3(0, 0, self.spacing * copies) if self.spacing else c)
        return packed

    def shifts(self, positions: Array) -> Array:
        """Return what to add to each copy's positions, which have the axes (copy, atom, 3)."""
        return self.spacing * np.arange(len(positions))[:, None, None] * np.array([0.0, 0.0, 1.0])

    def _adapted(self, force: Any) -> Any:
        return packing.as_bonds(force) if isinstance(force, mm.CustomNonbondedForce) and not self.spacing else force


@dataclass(frozen=True)
class GridLayout(Layout):
    """Copies of one molecule on a cubic grid.

    Forces with no cutoff get one that is longer than the molecule can stretch, and so stay the same.
    """

    anchor: int  # the atom in the middle of the molecule
    cutoff: float  # nm, for the forces that have none

    def shifts(self, positions: Array) -> Array:
        side = math.ceil(len(positions) ** (1 / 3) - 1e-9)
        places = np.array(list(itertools.product(range(side), repeat=3)))[: len(positions)] - (side - 1) / 2
        return (self.spacing * places - positions[:, self.anchor])[:, None]

    def frames_in_place(self, start: Array, frames: Array) -> int:
        """Return how many frames are valid: up to the first in which a copy has drifted from its place.

        That frame is included, since the spacing leaves room for the motion of one frame.
        """
        drifted = (np.abs(frames[:, :, self.anchor] - start[:, self.anchor]) > _MOST_DRIFT).any(axis=(1, 2))
        return int(drifted.argmax()) + 1 if drifted.any() else len(frames)

    def _adapted(self, force: Any) -> Any:
        return packing.with_cutoff(force, self.cutoff) if type(force) in packing.NONBONDED else force


def find_layout(physics: Physics, platform: str) -> Layout | None:
    """Return the faster layout on `platform`, or None if the system cannot be packed."""
    system, atoms, forces = physics.system, physics.atoms, physics.system.getForces()
    if physics.dynamics.own or any(map(system.isVirtualSite, range(atoms))):
        return None
    if system.getNumConstraints() or not all(map(packing.is_simple, forces)):
        return _grid(physics)
    nonbonded = [force for force in forces if isinstance(force, mm.CustomNonbondedForce)]
    if not nonbonded:
        return Layout(spacing=0.0)
    box = periodic_box(system)
    stackable = (
        physics.dimensions == 2
        and (box is None or not box[2, :2].any())
        and all(force.getNonbondedMethod() != force.NoCutoff for force in nonbonded)
        and not any(sees_coordinates(force, "z") for force in forces)
    )
    if atoms <= _MOST_OVERLAID and (not stackable or atoms < _FEWEST_STACKED or platform == "Reference"):
        return Layout(spacing=0.0)
    if not stackable:
        return None
    # A whole number stays exact in single precision, so all atoms of a copy keep the very same z.
    return Layout(spacing=float(np.ceil(2.1 * max(packing.cutoff(force) for force in nonbonded))))


def _grid(physics: Physics) -> GridLayout | None:
    """Return a grid if the system is one small molecule in open space. Two could part by more than any cutoff."""
    system, dynamics, forces = physics.system, physics.dynamics, physics.system.getForces()
    if physics.atoms >= LARGE or physics.dimensions < 3 or system.usesPeriodicBoundaryConditions():
        return None
    if (physics.constrained and physics.classifier.uses_velocities) or not physics.masses.all():
        return None
    if any(sees_coordinates(force) or not packing.is_repeatable(force) for force in forces):
        return None
    pairs = bonds(system)
    if molecule_numbers(physics.atoms, pairs).any():
        return None
    from scipy.sparse import coo_array, csgraph  # slow to import

    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(physics.atoms, physics.atoms)).tocsr()
    farthest = csgraph.shortest_path(links, directed=False, unweighted=True).max(axis=1)
    radius = _STRETCH * longest_bond(system) * float(farthest.min())
    nonbonded = [force for force in forces if type(force) in packing.NONBONDED]
    cutoffs = [packing.cutoff(force) for force in nonbonded if force.getNonbondedMethod() != force.NoCutoff]
    if 0 < len(cutoffs) < len(nonbonded):  # a GPU wants one cutoff for all
        return None
    # Six standard deviations of what the molecule flies or diffuses in a frame. At fixed energy it is at rest.
    speed = math.sqrt((dynamics.kT or 0.0) / physics.masses.sum())
    time = dynamics.frame_time if dynamics.inertial else math.sqrt(2 * dynamics.frame_time / dynamics.friction)
    flight = 6 * speed * time + min(radius, 3.0 * dynamics.frame_time)  # and the anchor moves within it
    cutoff = max(cutoffs, default=2 * radius)
    return GridLayout(
        spacing=cutoff + 2 * (radius + _MOST_DRIFT + flight), anchor=int(farthest.argmin()), cutoff=cutoff
    )
