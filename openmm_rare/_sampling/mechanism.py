"""The entries of result.json that show the mechanism: the routes, and what else the search has found."""

from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._sampling.evidence import Evidence
from openmm_rare._sampling.objections import describe_fault
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.search.landscape import Landscape, Route, Well
from openmm_rare._statistics.errors import Estimate, Mean, as_entry


def mechanism_entries(problem: Problem, evidence: Evidence) -> dict[str, Any]:
    """Return the entries `routes`, `search` and `order_built`."""
    if (landscape := problem.landscape) is None:
        return {"routes": [], "search": None, "order_built": False}
    weights, names = evidence.route_weights(), [axis.name for axis in landscape.axes]
    routes = [
        {
            "share": as_entry(_sampled_share(weights, number, route) if weights.any() else _search_share(route)),
            "share_from": "paths" if weights.any() else "search",
            "search_share": as_entry(_search_share(route)),
            "crossing": {
                name: float(f"{value:.4g}")
                for name, value in zip(names, evidence.crossing(number) or route.crossing, strict=True)
            },
        }
        for number, route in enumerate(landscape.routes)
    ]
    search = {
        "variables": names,
        "formulas": [axis.formula for axis in landscape.axes],
        "cells": landscape.cells,
        "missed_flux": landscape.missed,
        "sub_basins": [_well(well, landscape) for well in landscape.sub_basins],
        "traps": [_well(well, landscape) for well in landscape.traps],
        "predictors": dict(landscape.predictors),
        "order_fault": landscape.order_fault and describe_fault(landscape.order_fault, landscape),
    }
    return {"routes": routes, "search": search, "order_built": problem.physics.classifier.table is not None}


def _search_share(route: Route) -> Estimate:
    return _fraction(route.share, route.share_error, 2 * route.share_error)


def _sampled_share(weights: Array, number: int, route: Route) -> Estimate:
    """Return a route's share of the sampled transitions.

    Where the paths are all on the route or all off it, their scatter says nothing, and the search gives the error.
    """
    share = Mean.ratio(weights[..., number], weights.sum(axis=2)).estimate()
    if np.count_nonzero(weights.sum(axis=(0, 1))) > 1 and share.value:
        return _fraction(share.value, share.stderr, share.ci95[1] - share.value)
    error = abs(share.value - route.share) + route.share_error
    return _fraction(share.value, error, 2 * error)


def _fraction(value: float, error: float, spread: float) -> Estimate:
    """Return an estimate of a share, with an interval of +- `spread` that is clipped to [0, 1].

    It is rounded, since sums of real weights depend in their last digits on how a run was interrupted.
    """
    value, error, low, high = (round(one, 8) for one in (value, error, max(value - spread, 0), min(value + spread, 1)))
    return Estimate(value, error, (low, high))


def _well(well: Well, landscape: Landscape) -> dict[str, Any]:
    return {
        "place": {axis.name: value for axis, value in zip(landscape.axes, well.place, strict=True)},
        "depth": well.depth if np.isfinite(well.depth) else None,
        "population": well.population,
        "share": well.share,
    }
