"""What a method declares of itself, and the keys that several methods share."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from openmm_rare._errors import InputError
from openmm_rare._paths.moves.user import UserMove
from openmm_rare._sampling.contract import Method
from openmm_rare._sampling.problem import Problem
from openmm_rare._systems.physics import Physics


@dataclass(frozen=True)
class MethodSpec:
    """How to build a method, and what the rest of the package has to know of it."""

    build: Callable[[Problem, Any], Method[Any, Any]]
    settings: type[BaseModel]  # of its own table, [sampling.NAME]
    # Of the settings, the interfaces and the physics together. Its errors name keys of the method's own table.
    check: Callable[[Any, tuple[float, ...] | None, Physics], None] = lambda *_: None
    # The papers to cite, given the settings and the entries of result.json
    papers: Callable[[Any, Mapping[str, Any]], list[str]] = lambda *_: []
    # From a pilot run's result, its run file's [sampling] and a relative error, what `openmm-rare plan` prints
    forecast: Callable[[Mapping[str, Any], Mapping[str, Any], float], str] | None = None
    needs_order: bool = True
    builds_order: bool = False  # whether it can run on an order parameter that the search for routes has built
    searches: bool = True  # for routes, as evidence for its rate
    # Whether, with these settings, transfers give the reactant's sub-basins their weights in all that it samples
    has_transfers: Callable[[Any], bool] = lambda _: False
    weighs_routes: bool = True  # false if nothing tells it how far along a route a path is
    unguided: bool = False  # whether it takes whatever routes there are, as plain dynamics does
    needs_products: bool = True  # otherwise it sees no state but the reactant
    needs_detailed_balance: bool = False
    needs_noise: bool = False
    needs_energy: bool = False
    needs_gradient: bool = False  # of the order parameter, and a Maxwell distribution of its speed
    needs_start_outside_products: bool = True
    sorts_channels: bool = False
    trajectory_key: str | None = None  # of its own table: the one that may name a trajectory
    trajectory_words: tuple[str, ...] = ()  # values of that key that name no file
    studies_trajectory: bool = False  # and does not just start from it, so a run cannot go on with another
    takes_user_move: bool = False  # whether the key `move` of its own table may be a function
    keys_in_order_units: tuple[str, ...] = ()  # of its own table. If one is given, no order parameter is built
    surface_keys: tuple[str, ...] = ()  # of its own table, whose values are those of the order parameter
    most_states: float = math.inf
    paths_at_once: float = 10  # that are kept from one task, so that they come from all through the run

    def objection(self, physics: Physics) -> str | None:
        """Return why the method cannot run on this system, as words that follow its name, or None if it can."""
        if self.needs_detailed_balance and physics.dynamics.drift:
            return "integrates backward in time, which needs detailed balance, and a drift need not have it"
        if self.needs_noise and physics.dynamics.kind == "nve":
            return "fires many trials from one state, and without noise they would all be the same trajectory"
        if self.needs_energy and physics.dynamics.energy is None:
            return 'needs kind = "nve", with dynamics.energy as its starting energy limit'
        if self.needs_gradient and (physics.dynamics.kT is None or not physics.dynamics.inertial):
            return "starts from thermal velocities, which needs a temperature and dynamics with inertia"
        if self.needs_gradient and not physics.classifier.reversible:
            return "reverses velocities to look into the past, so no state may depend on their sign"
        if len(physics.classifier.states) > self.most_states:
            return f"works between {self.most_states} states only"
        return None


class ReplicaSettings(BaseModel):
    """The keys of every method whose replicas are Markov chains."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    replicas: int | None = Field(None, ge=2, le=100_000)
    burn_in: int = Field(12, ge=1, le=1_000_000)  # cycles


def check_move(move: str | UserMove, physics: Physics) -> None:
    """Refuse a move that needs noise, if the dynamics has none."""
    if move in ("one-way", "jets") and physics.dynamics.kind == "nve":
        message = 'without noise this only repeats the old path. Use "shoot" or "cbmc", or a weak kind = "andersen".'
        raise InputError(message, "move")
