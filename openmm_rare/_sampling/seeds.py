"""What `sampling.initial_path` offers a run to start from. None of it enters an estimate."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from openmm_rare._arrays import Array
from openmm_rare._paths.path import Path

if TYPE_CHECKING:
    from openmm_rare._sampling.search.method import SearchState


@dataclass(frozen=True)
class EarlierSearch:
    """The search for routes of an earlier run of the same dynamics, over the same variables."""

    state: "SearchState"
    same_states: bool
    same_products: bool  # and the same other states, apart from the reactant
    judged_this_order: bool  # whether it set the present order parameter against the routes


@dataclass(frozen=True)
class EarlierPaths:
    """The paths that an earlier run of the same dynamics holds at each of its interfaces, with its own readings."""

    interfaces: list[float]
    chances: list[float]  # of getting from the first interface to each
    kicks: list[float]
    paths: list[list[Path]]  # each whole, or cut down to one frame
    sub_basins: int  # that its search had found


class Seeds:
    """The seeds of a run that has none. A subclass reads them when they are first asked for."""

    def trajectories(self) -> tuple[Array, ...]:
        """Return the positions of the trajectories in files, and of the transitions of earlier runs."""
        return ()

    def search(self) -> EarlierSearch | None:
        return None

    def paths(self) -> EarlierPaths | None:
        return None

    def interfaces(self, built: Array | None) -> list[float]:
        """Return the interfaces that an earlier run has placed between the same states, on the same order parameter.

        `built` has the values of that, if it is a table.
        """
        return []

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as no seeds, since workers need none."""
        return Seeds, ()
