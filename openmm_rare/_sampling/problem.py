"""What every method is given."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._paths.channels import Channels
from openmm_rare._paths.moves.transfer import SubBasinBias
from openmm_rare._paths.moves.user import UserMove
from openmm_rare._sampling.search.landscape import Landscape
from openmm_rare._sampling.search.variables import SearchVariables
from openmm_rare._sampling.seeds import Seeds
from openmm_rare._systems.physics import SMALL, Physics

_PATH_BYTES = 2**31


@dataclass(frozen=True, eq=False)
class Problem:
    """The system, its states and the settings that all methods share."""

    physics: Physics
    positions: Array
    time_unit: str
    seed: int
    interfaces: tuple[float, ...] | None  # None if they are to be placed
    smooth_order: bool  # false if the order parameter only numbers the interfaces
    max_path_length: int | None
    kept_paths: int = 0
    kept_trees: int | None = None
    kept_frames: int | None = None
    temperatures: tuple[float, ...] = ()  # as kT, to reweight the rate to
    potential_energy: float = 0.0  # of the starting structure
    has_order: bool = True
    channels: Channels = field(default_factory=Channels)
    trajectories: tuple[Array, ...] = ()  # positions that the run file gives. Workers do not get them
    seeds: Seeds = field(default_factory=Seeds)  # from sampling.initial_path
    user_move: UserMove | None = None  # if the method's settings name one
    variables: SearchVariables | None = None  # that the search for routes looks at
    landscape: Landscape | None = None  # what it has found, once it is over

    @cached_property
    def sub_basin_bias(self) -> SubBasinBias | None:
        """The bias for transfers between the reactant's sub-basins, or None if none are to be made."""
        return self.landscape.sub_basin_bias(self.variables) if self.landscape and self.variables else None

    def start(self, random: np.random.Generator) -> Array:
        """Return a structure for plain dynamics to start from: by the reactant's weights, if the search knows them."""
        starts = self.landscape.starts if self.landscape else None
        return self.positions if starts is None else starts[random.integers(len(starts))]

    @property
    def max_frames(self) -> int:
        """The cap on a path's length: the user's, or one that suits the size of a frame."""
        return self.max_path_length or min(1_000_000, max(5000, _PATH_BYTES // self.physics.frame_bytes))

    @property
    def small(self) -> bool:
        """Whether the system has so few atoms that more replicas are cheap."""
        return self.physics.atoms <= SMALL

    @property
    def fewest_replicas(self) -> int:
        return 12 if self.small else 4

    @property
    def rate_unit(self) -> str:
        return f"1/{self.time_unit}"

    @property
    def products(self) -> tuple[str, ...]:
        return self.physics.classifier.states[1 : 1 + self.physics.classifier.products]
