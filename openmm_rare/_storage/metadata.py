"""What analysis and export need to know of the system, and a PDB file does not say."""

from dataclasses import dataclass

from openmm_rare._arrays import Array
from openmm_rare._cv.molecules import Atoms
from openmm_rare._tags import stored


@stored("topology.reference")
@dataclass(frozen=True)
class Reference:
    """The positions of a group of atoms in a reference structure that an expression names."""

    group: str
    file: str  # as an expression names it
    positions: Array


@stored("topology.metadata")
@dataclass(frozen=True)
class TopologyMetadata:
    """The atoms' masses, molecules and residues, and the reference structures that the run's variables use."""

    atoms: Atoms
    references: list[Reference]

    def reference(self, group: str, file: str) -> Array | None:
        """Return the stored reference positions of a group in a file, or None if there are none."""
        return next((one.positions for one in self.references if (one.group, one.file) == (group, file)), None)
