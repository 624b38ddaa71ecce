"""Which atoms belong together, and moving them between periodic images."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm as mm
from openmm import app, unit

from openmm_rare._arrays import Array
from openmm_rare._tags import stored

_LONGEST_BOND = 0.3  # nm. A longer one is a restraint, which may span more than half of the box

_STEPS = {n: np.array([*itertools.product((-1, 0, 1), repeat=n)])[3**n // 2 + 1 :] for n in (1, 2, 3)}


@stored("topology.atoms")
@dataclass(frozen=True)
class Atoms:
    """The mass, the molecule's number and the residue's number of each atom."""

    masses: Array
    molecules: Array
    residues: Array

    @classmethod
    def of(cls, system: mm.System, topology: app.Topology) -> "Atoms":
        count = system.getNumParticles()
        masses = np.array([system.getParticleMass(atom).value_in_unit(unit.dalton) for atom in range(count)])
        residues = np.array([atom.residue.index for atom in topology.atoms()])
        return cls(masses, molecule_numbers(count, bonds(system, topology)), residues)


def bonds(system: mm.System, topology: app.Topology | None = None) -> Array:
    """Return the pairs of atoms that are bonded or constrained, and each virtual site with its first atom."""
    pairs = [[first, second] for first, second, _ in _chemical_bonds(system)]
    for atom in filter(system.isVirtualSite, range(system.getNumParticles())):
        pairs.append([atom, system.getVirtualSite(atom).getParticle(0)])
    pairs += [[first.index, second.index] for first, second in (topology.bonds() if topology else ())]
    return np.array(pairs, dtype=np.int32).reshape(-1, 2)


def longest_bond(system: mm.System) -> float:
    """Return the longest rest length of a constraint or a chemical bond, in nm."""
    return max((length for _, _, length in _chemical_bonds(system)), default=0.0)


def _chemical_bonds(system: mm.System) -> list[tuple[int, int, float]]:
    def plain(bond: Any) -> tuple[int, int, float]:
        return bond[0], bond[1], bond[2].value_in_unit(unit.nanometer)

    found = [plain(system.getConstraintParameters(index)) for index in range(system.getNumConstraints())]
    for force in system.getForces():
        if isinstance(force, mm.HarmonicBondForce):
            every = (plain(force.getBondParameters(index)) for index in range(force.getNumBonds()))
            found += [bond for bond in every if bond[2] < _LONGEST_BOND]
    return found


def molecule_numbers(atoms: int, pairs: Array) -> Array:
    """Return for each atom the number, from 0, of its connected component in the graph of `pairs`."""
    if not len(pairs):
        return np.arange(atoms)
    from scipy.sparse import coo_array, csgraph  # slow to import

    links = coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), shape=(atoms, atoms))
    return csgraph.connected_components(links, directed=False)[1]


def lattice_part(vectors: Array, box: Array | None) -> Array:
    """Return what to subtract from each vector for its nearest image. The box is in OpenMM's reduced form."""
    part = np.zeros(vectors.shape)
    if box is not None:
        for axis in reversed(range(vectors.shape[-1])):
            edge = box[axis, : vectors.shape[-1]]
            part += np.rint((vectors[..., axis] - part[..., axis]) / edge[axis])[..., None] * edge
        if len(shifts := triclinic_shifts(box[: vectors.shape[-1], : vectors.shape[-1]])):
            shifts = np.concatenate((0 * shifts[:1], shifts, -shifts))
            part += shifts[((shifts**2).sum(axis=1) - 2 * (vectors - part) @ shifts.T).argmin(axis=-1)]
    return part


def triclinic_shifts(box: Array) -> Array:
    """Return the lattice vectors that, with either sign, can still shorten a vector reduced axis by axis.

    A rectangular box has none.
    """
    steps = _STEPS[len(box)] @ box
    return steps[(steps**2).sum(axis=1) < np.abs(steps) @ box.diagonal() * (1 - 1e-9)]


def made_whole(positions: Array, pairs: Array, box: Array | None) -> Array:
    """Return positions of shape (..., atoms, axes) with no bond across the boundary, as bonded forces need."""
    if not lattice_part(positions[..., pairs[:, 0], :] - positions[..., pairs[:, 1], :], box).any():
        return positions
    from scipy.sparse import coo_array, csgraph

    # One search covers all molecules, from an extra node that is tied to the first atom of each.
    atoms = positions.shape[-2]
    firsts = np.unique(molecule_numbers(atoms, pairs), return_index=True)[1]
    ends = np.concatenate((pairs, np.column_stack((firsts, np.full(len(firsts), atoms))))).T
    links = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(atoms + 1, atoms + 1)).tocsr()
    order, parents = csgraph.breadth_first_order(links, atoms, directed=False)
    parents[firsts] = firsts
    shifts = lattice_part(positions - positions[..., parents[:atoms], :], box)
    for atom in order[1:].tolist():
        shifts[..., atom, :] += shifts[..., parents[atom], :]
    return positions - shifts


def molecule_centres(positions: Array, molecules: Array) -> tuple[Array, Array]:
    """Return the mean of each molecule's positions, of shape (..., molecules, axes), and each atom's place in that."""
    _, numbers, sizes = np.unique(molecules, return_inverse=True, return_counts=True)
    sums = np.add.reduceat(positions[..., np.argsort(numbers, kind="stable"), :], np.cumsum(sizes) - sizes, axis=-2)
    return sums / sizes[:, None], numbers


def gathered(positions: Array, molecules: Array, box: Array | None) -> Array:
    """Return positions of shape (..., atoms, axes) with each molecule in the image nearest to the first."""
    if box is None or not np.ptp(molecules):
        return positions
    centres, numbers = molecule_centres(positions, molecules)
    return positions - lattice_part(centres - centres[..., numbers[:1], :], box)[..., numbers, :]
