"""What analysis and export need to know of the system, and a PDB file does not say."""

from dataclasses import dataclass, field

from openmm_rare._arrays import Array, are_equal
from openmm_rare._cv.images import Assembly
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


@stored("topology.selection")
@dataclass(frozen=True)
class ResolvedSelection:
    """The atoms that a selection has found, and how they were put together if they served as a group."""

    text: str
    atoms: Array
    assembly: Assembly | None = None

    def same_as(self, other: "ResolvedSelection", images: bool) -> bool:
        """Return whether another has the same atoms, and if `images` count, puts them together alike."""
        return are_equal(self.atoms, other.atoms) and (not images or are_equal(self.assembly, other.assembly))


@stored("topology.metadata")
@dataclass(frozen=True)
class TopologyMetadata:
    """The atoms' masses, molecules and residues, and the run's selections and reference structures.

    The four fields from `labels` on are None under input rules 1.
    """

    atoms: Atoms
    references: list[Reference]
    labels: Labels | None = None
    given_positions: Array | None = None  # on which `within` selects
    given_box: Array | None = None
    start: Array | None = None  # the positions that extended groups take their images from
    selections: list[ResolvedSelection] = field(default_factory=list)

    def reference(self, group: str, file: str) -> Array | None:
        """Return the stored reference positions of a group in a file, or None if there are none."""
        return next((one.positions for one in self.references if (one.group, one.file) == (group, file)), None)
