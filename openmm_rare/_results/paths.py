"""What a run directory keeps of the system and of its paths, as other programs want it."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.molecules import Atoms, gathered, molecule_numbers
from openmm_rare._storage.checkpoint import read_checkpoint
from openmm_rare._storage.manifest import PATH_TOPOLOGY, TOPOLOGY, Manifest
from openmm_rare._storage.metadata import TopologyMetadata
from openmm_rare._storage.topology_file import read_topology
from openmm_rare._storage.trajectories import StoredPath, as_trajectory, list_paths

if TYPE_CHECKING:
    import mdtraj


class KeptPaths:
    """The transition paths that a run has kept, with weights that sum to 1. With `route`, only that route's."""

    def __init__(self, directory: Path, manifest: Manifest, route: int | None = None) -> None:
        self._directory, self._manifest = directory, manifest
        self.box = None if manifest.box is None else np.array(manifest.box)
        self.topology_file = directory / (TOPOLOGY if manifest.path_atoms is None else PATH_TOPOLOGY)
        paths = (path for file in manifest.paths for path in list_paths(file.verified(directory)))
        self.paths = [path for path in paths if route in (None, path.route)]
        self.weights = np.array([path.weight for path in self.paths]) / (sum(path.weight for path in self.paths) or 1)

    def whole(self, path: StoredPath) -> "mdtraj.Trajectory":
        """Return all of a path as one trajectory, with the coordinates as they were run."""
        return self._frames(*map(np.concatenate, zip(*path.stretches(), strict=True)))

    def for_viewing(self, path: StoredPath) -> "Iterator[mdtraj.Trajectory]":
        """Yield a path a few frames at a time, with its molecules gathered around the first.

        Molecules never wrap in a run, so they would otherwise drift apart.
        """
        for positions, times in path.stretches():
            yield self._frames(gathered(positions, self._molecules, self.box), times)

    def _frames(self, positions: Array, times: Array) -> "mdtraj.Trajectory":
        frames = as_trajectory(positions, self.box, self.topology_file, self._topology)
        frames.time = times
        return frames

    @cached_property
    def _topology(self) -> "mdtraj.Topology":
        return read_topology(self.topology_file)

    @cached_property
    def _molecules(self) -> Array:
        """The molecule of each kept atom. A model with no bonds counts as one, and so stays as it was run."""
        numbers = read_topology_metadata(self._directory, self._manifest).atoms.molecules
        numbers = numbers if numbers.max() + 1 < len(numbers) else np.zeros_like(numbers)
        return numbers[self._manifest.path_atoms or slice(None)]


def read_topology_metadata(directory: Path, manifest: Manifest) -> TopologyMetadata:
    """Return the stored metadata, or if there is none, what the PDB file's elements and bonds give."""
    if manifest.inventory is not None:
        return read_checkpoint(manifest.inventory.verified(directory), TopologyMetadata)
    topology = read_topology(directory / TOPOLOGY)
    masses, residues = np.array([(atom.element.mass, atom.residue.index) for atom in topology.atoms]).T
    pairs = np.array([(first.index, second.index) for first, second in topology.bonds], dtype=np.int32)
    return TopologyMetadata(Atoms(masses, molecule_numbers(len(masses), pairs), residues), [])
