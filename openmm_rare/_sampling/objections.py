"""Reasons not to call a rate converged, from setting what a method has sampled beside what the search has found."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from openmm_rare._sampling.diagnostics import FEWEST_EVENTS
from openmm_rare._sampling.evidence import Evidence
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.search.landscape import Landscape, OrderFault, Route
from openmm_rare._statistics.errors import Mean, scatter

_MOST_MISSED = 1.0  # of the rate, that may flow into cells that were not searched
_LEAST_PRESENCE = 1e-3  # the share of the paths at a level below which those that react are not found
_SLOW_DEPTH = 3.0  # kT, of a sub-basin that a method without transfers cannot be trusted to average over
_UNEQUAL = 2.0  # times, that two sub-basins may differ in reactivity and still count as alike
_MATTERS = 0.1  # of the rate or the population
_SCARCE = 4.0
_MOST_SHORTFALL = 1.5  # times, that the rate would grow if a route had the share that the search gives it
# The most of the rate that a route is held to. The model of a molecule is rough, and may miss most of a lesser route.
_NEARLY_ALL, _NEARLY_ALL_OF_A_MOLECULE = 0.85, 0.7
_MOST_DRIFT = 3.5  # standard errors
_LIST_VARIABLES = "Start a new run, and list in sampling.search the two or three variables that matter most."
_FIND_ROUTE = (
    "Run longer. If its share grows only slowly, it starts from a seldom visited part of the reactant. With strong "
    'friction, method = "ffs" finds such a route sooner.'
)
_USE_RETIS = 'Start a new run with method = "retis" and interfaces = "auto", which builds its own order parameter.'


@dataclass(frozen=True)
class Abilities:
    """How a run, with its method and settings, can deal with what the search finds."""

    follows_order: bool  # its ensembles rest on the user's order parameter
    has_transfers: bool  # its sub-basins get their equilibrium weights, in all that it samples
    weighs_routes: bool = True  # false if nothing tells it how far along a route a path is
    unguided: bool = False  # it takes whatever routes there are, known to the search or not


def lasting_objections(problem: Problem, abilities: Abilities) -> Iterator[str]:
    """Yield the objections that no amount of sampling removes."""
    if (landscape := problem.landscape) is None:
        yield (
            "The search for routes is not finished, so a likelier route or a slow variable may have been missed. "
            "Run the same command again, with more steps or time."
        )
        return
    if not abilities.unguided:
        yield from _gaps_in_the_search(landscape, problem)
    if landscape.slow_left_out:
        yield (
            f"The reactant has several wells along {', '.join(landscape.slow_left_out)}, for which the search had no "
            f"axis left. The rate may be that of the starting structure's well alone. {_LIST_VARIABLES}"
        )
    fault = landscape.order_fault
    if abilities.follows_order and fault and _is_grave(fault):
        yield f"The order parameter misleads: {describe_fault(fault, landscape)}. {_USE_RETIS}"
    if not abilities.weighs_routes and len(landscape.routes) > 1:
        places = " and at ".join(landscape.describe(route.crossing) for route in landscape.routes[:3])
        yield f"There are several routes, at {places}, and this method may follow the wrong one. {_USE_RETIS}"
    if not abilities.has_transfers and _sub_basins_differ(landscape):
        remedy = "Make one of them a state of its own." if problem.physics.dynamics.drift else _USE_RETIS
        yield (
            f"The reactant has sub-basins, {_listed_sub_basins(landscape)}, that react at different rates, and this "
            f"run cannot give them their equilibrium weights. {remedy}"
        )
    for trap in landscape.traps:
        if trap.population >= _MATTERS and not abilities.unguided:
            yield (
                f"A well outside the states, at {landscape.describe(trap.place)}, holds about {trap.population:.0%} of "
                "the reactant's population, which paths sample badly. Make it part of the reactant, or a state."
            )


def passing_objections(problem: Problem, abilities: Abilities, evidence: Evidence) -> Iterator[str]:
    """Yield the objections that further sampling may remove. The method must have a rate."""
    if (landscape := problem.landscape) is None:
        return
    if abilities.has_transfers and landscape.bias is not None and _sub_basins_differ(landscape):
        entries = np.min([*evidence.entries.values()] or [np.zeros(len(landscape.sub_basins))], axis=0)
        needed = max(FEWEST_EVENTS, len(evidence.replicas))  # so that the replicas forget where they began
        for well, count in zip(landscape.sub_basins, entries.tolist(), strict=True):
            if max(well.share, well.population) >= _MATTERS and count < needed:
                yield (
                    f"The reactant has not relaxed: its sub-basin at {landscape.describe(well.place)} has been entered "
                    f"{count:.0f} time(s), and its weight needs {needed}. Run longer. If the count does not "
                    "grow, make that sub-basin the reactant of a run of its own."
                )
    if not (weights := evidence.route_weights()).any():
        return
    for route, share in zip(landscape.routes, (weights.sum(axis=(0, 1)) / weights.sum()).tolist(), strict=False):
        if is_undersampled(route, share, _NEARLY_ALL if problem.physics.atoms == 1 else _NEARLY_ALL_OF_A_MOLECULE):
            yield (
                f"A likely route is hardly sampled: the search gives the one at {landscape.describe(route.crossing)} "
                f"{route.share:.0%} of the rate, and the paths {share:.0%}. "
                + (_FIND_ROUTE if abilities.weighs_routes else _USE_RETIS)
            )
    for name, sums in evidence.variable_sums().items():
        if any(abs(_drift(sums[..., part], weights.sum(axis=2))) > _MOST_DRIFT for part in range(sums.shape[2])):
            yield f"The variable {name} has not relaxed: on the barrier, the run's halves differ in it. Run longer."


def trap_warnings(problem: Problem) -> list[str]:
    """Name the wells in which paths linger. They cost time, and bias the rate only if paths hit the length cap."""
    landscape = problem.landscape or Landscape()
    return [
        f"Paths are trapped in a well outside the states, at {landscape.describe(trap.place)}, about {trap.depth:.0f} "
        "kT deep. Make it a state, and compute the rates into it and out of it in runs of their own."
        for trap in landscape.traps
    ]


def describe_fault(fault: OrderFault, landscape: Landscape) -> str:
    return (
        f"at order {fault.level:.3g}, {min(fault.share, 1):.0%} of the rate goes by {landscape.describe(fault.place)}, "
        f"where only {100 * fault.presence:.2g}% of the paths are"
    )


def _gaps_in_the_search(landscape: Landscape, problem: Problem) -> Iterator[str]:
    names = ", ".join(axis.name for axis in landscape.axes)
    remedy = f"{_LIST_VARIABLES} Or set it to false, if you know that there is only one route."
    if not landscape.axes:
        yield f"No routes could be searched for, since no smooth variable of the positions is known. {remedy}"
    elif landscape.missed is None and problem.products:
        yield f"The search over {names} reached no product, so nothing shows that no route is missed. {remedy}"
    elif (landscape.missed or 0) > _MOST_MISSED:
        yield f"The search over {names} ran out of cells, and left some out that are as likely as the barrier. {remedy}"


def is_undersampled(route: Route, share: float, nearly_all: float = _NEARLY_ALL) -> bool:
    """Return whether the paths give a route far less of the rate than the search does.

    That many replicas have been on it proves nothing: single paths visit the top ensemble long before it has filled.
    """
    least = min(route.share - 2 * route.share_error, nearly_all)
    return least >= _MATTERS and (share < route.share / _SCARCE or 1 - share > _MOST_SHORTFALL * (1 - least))


def _is_grave(fault: OrderFault) -> bool:
    """Return whether a fault can make the rate wrong. A milder one only makes it dearer."""
    return fault.presence < (fault.share / _SCARCE if fault.separate else _LEAST_PRESENCE)


def _sub_basins_differ(landscape: Landscape) -> bool:
    """Return whether the reactant has slow sub-basins whose rates are not known to be alike."""
    if not any(well.depth >= _SLOW_DEPTH for well in landscape.sub_basins[1:]):
        return False
    rates = [well.share / well.population for well in landscape.sub_basins]
    return not landscape.routes or max(rates) > _UNEQUAL * min(rates)


def _listed_sub_basins(landscape: Landscape) -> str:
    return " and ".join(f"at {landscape.describe(well.place)}" for well in landscape.sub_basins[:3])


def _drift(sums: np.ndarray, weights: np.ndarray) -> float:
    deviations = Mean.ratio(sums, weights).deviations
    return scatter(deviations / (np.abs(deviations).max() or 1.0)).drift
