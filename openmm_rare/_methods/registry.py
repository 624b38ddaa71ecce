"""The methods by name."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from pydantic import BaseModel

from openmm_rare._analysis.efficiency import Scheme
from openmm_rare._errors import InputError
from openmm_rare._methods.committor.method import Committor, CommittorSettings, check_committor
from openmm_rare._methods.direct import Direct, DirectSettings
from openmm_rare._methods.ffs.method import Ffs
from openmm_rare._methods.ffs.settings import BranchingSettings, FfsSettings, check_trials
from openmm_rare._methods.nested.method import Nested
from openmm_rare._methods.nested.settings import NestedSettings, check_nested
from openmm_rare._methods.pptis.method import Pptis, PptisSettings, check_pptis
from openmm_rare._methods.reactive_flux.method import ReactiveFlux
from openmm_rare._methods.reactive_flux.settings import FluxSettings, check_flux
from openmm_rare._methods.retis.method import Retis
from openmm_rare._methods.retis.settings import RetisSettings, check_retis
from openmm_rare._methods.time_tis.method import TimeSettings, TimeTis, check_time
from openmm_rare._methods.tis.method import Tis
from openmm_rare._methods.tis.settings import TisSettings, check_tis
from openmm_rare._methods.tps.method import Tps, TpsSettings, check_tps
from openmm_rare._methods.tps_rate.method import TpsRate, TpsRateSettings, check_tps_rate
from openmm_rare._model.physics import Physics
from openmm_rare._sampling.contract import Method, Problem


@dataclass(frozen=True)
class Entry:
    build: Callable[[Problem, Any], Method]
    settings: type[BaseModel]  # of its own table, [sampling.NAME]
    # Of the settings, the interfaces and the physics together. Its errors name keys of the method's own table.
    check: Callable[[Any, tuple[float, ...] | None, Physics], None] = lambda *_: None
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
    studies_trajectory: bool = False  # and does not just start from it, so a run cannot go on with another
    most_states: float = math.inf
    paths_at_once: float = 10  # that are kept from one sitting, so that they come from all through the run

    def objection(self, physics: Physics) -> str | None:
        if self.needs_detailed_balance and physics.dynamics.drift:
            return "integrates backward in time, which needs detailed balance, and a drift need not have it"
        if self.needs_noise and physics.dynamics.kind == "nve":
            return "fires many trials from one state, and without noise they would all be the same trajectory"
        if self.needs_energy and physics.dynamics.energy is None:
            return 'needs kind = "nve", with dynamics.energy as its starting energy limit'
        if self.needs_gradient and (physics.dynamics.kT is None or not physics.dynamics.inertial):
            return "starts from thermal velocities, which needs a temperature and dynamics with inertia"
        if self.needs_gradient and not physics.gauge.reversible:
            return "reverses velocities to look into the past, so no state may depend on their sign"
        if len(physics.gauge.states) > self.most_states:
            return f"works between {self.most_states} states only"
        return None


def _forward_flux(scheme: Scheme, settings: type[BaseModel]) -> Entry:
    return Entry(
        partial(Ffs, scheme),
        settings,
        check_trials,
        builds_order=True,
        has_transfers=lambda _: True,
        needs_noise=True,
        paths_at_once=math.inf,
    )


METHODS = {
    "direct": Entry(Direct, DirectSettings, needs_order=False, has_transfers=lambda _: True, unguided=True),
    "tis": Entry(
        Tis,
        TisSettings,
        check_tis,
        builds_order=True,
        has_transfers=lambda own: own.exchange,
        needs_detailed_balance=True,
    ),
    "retis": Entry(
        Retis,
        RetisSettings,
        check_retis,
        builds_order=True,
        has_transfers=lambda own: own.swapping != "none",
        needs_detailed_balance=True,
    ),
    "pptis": Entry(Pptis, PptisSettings, check_pptis, needs_detailed_balance=True, most_states=2),
    "time-tis": Entry(
        TimeTis,
        TimeSettings,
        check_time,
        needs_order=False,
        needs_products=False,
        weighs_routes=False,
        needs_detailed_balance=True,
    ),
    "tps": Entry(
        Tps,
        TpsSettings,
        check_tps,
        searches=False,
        needs_order=False,
        needs_detailed_balance=True,
        sorts_channels=True,
        trajectory_key="initial_path",
    ),
    "tps-rate": Entry(TpsRate, TpsRateSettings, check_tps_rate, needs_detailed_balance=True),
    "nested-tps": Entry(
        Nested,
        NestedSettings,
        check_nested,
        searches=False,
        needs_order=False,
        needs_energy=True,
        sorts_channels=True,
        trajectory_key="initial_path",
    ),
    "committor": Entry(
        Committor,
        CommittorSettings,
        check_committor,
        searches=False,
        needs_order=False,
        needs_start_outside_products=False,
        trajectory_key="structures",
        studies_trajectory=True,
    ),
    "reactive-flux": Entry(
        ReactiveFlux, FluxSettings, check_flux, needs_detailed_balance=True, needs_gradient=True, most_states=2
    ),
    "ffs": _forward_flux("ffs", FfsSettings),
    "branched-growth": _forward_flux("branched-growth", BranchingSettings),
    "rosenbluth": _forward_flux("rosenbluth", BranchingSettings),
}


def refuse_unsuitable(method: str, settings: BaseModel, interfaces: tuple[float, ...] | None, physics: Physics) -> None:
    if objection := METHODS[method].objection(physics):
        suitable = ", ".join(name for name, entry in METHODS.items() if not entry.objection(physics))
        raise InputError(f"{method} {objection}. Use one of: {suitable}.", "sampling.method")
    try:
        METHODS[method].check(settings, interfaces, physics)
    except InputError as error:
        if not str(error.key).startswith("sampling."):
            error.key = f"sampling.{method}.{error.key}"
        raise
