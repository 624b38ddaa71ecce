"""What analysis and export need to know of the system, and a PDB file does not say."""

from dataclasses import dataclass

from openmm_rare._arrays import Array
from openmm_rare._cv.labels import Labels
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
    """The atoms' masses, molecules and residues, and the reference structures that the run's variables use.

    The last four fields are None under input rules 1.
    """

    atoms: Atoms
    references: list[Reference]
    labels: Labels | None = None
    given_positions: Array | None = None  # on which `within` selects
    given_box: Array | None = None
    start: Array | None = None  # the positions that extended groups take their images from

    def reference(self, group: str, file: str) -> Array | None:
        """Return the stored reference positions of a group in a file, or None if there are none."""
        return next((one.positions for one in self.references if (one.group, one.file) == (group, file)), None)
