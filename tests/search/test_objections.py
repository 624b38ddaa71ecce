"""When the sampled paths contradict the search."""

from dataclasses import replace

import numpy as np
import pytest
from planar import HARD

from openmm_rare import Study
from openmm_rare._cv.cells import Axis
from openmm_rare._sampling.evidence import Evidence, evidence_tables
from openmm_rare._sampling.objections import Abilities, passing_objections
from openmm_rare._sampling.records import Phase
from openmm_rare._sampling.search.landscape import Landscape, Route


def sampled(search_share, error, share):
    """Every replica is on the upper route for `share` of its weight, in every cycle."""
    job = Study.from_settings(**HARD["easy"].tables(1))._job
    routes = tuple(
        Route(own, error, (0.0, y), np.zeros((1, 2)), np.zeros((1, 2)))
        for own, y in ((search_share, 1.0), (1 - search_share, -1.0))
    )
    landscape = Landscape((Axis("x", 0, 0.1), Axis("y", 0, 0.1)), routes=routes)
    problem = replace(job.search_problem(1, None), landscape=landscape)
    rows = np.zeros(8 * 20 * 2, evidence_tables(problem)["routes"].dtype)
    rows["replica"], rows["cycle"], rows["route"] = np.indices((8, 20, 2)).reshape(3, -1)
    rows["phase"], rows["weight"] = Phase.PRODUCTION, np.where(rows["route"], 1 - share, share)
    rows["variable_1"] = np.where(rows["route"], -0.75, 1.25)
    evidence = Evidence(problem)
    evidence.add("routes", rows)
    return problem, evidence


@pytest.mark.parametrize(
    ("search_share", "error", "share", "objects"),
    [
        (0.76, 0.04, 0.01, True),
        (0.76, 0.04, 0.4, True),  # the rate would be half of the right one
        (0.76, 0.04, 0.65, False),
        (0.3, 0.04, 0.05, True),
        (0.6, 0.3, 0.03, False),  # the search does not know
        (0.99, 0.002, 0.92, False),
    ],
)
def test_a_route_needs_its_share_even_if_every_replica_has_been_on_it(search_share, error, share, objects):
    problem, evidence = sampled(search_share, error, share)
    found = [text for text in passing_objections(problem, Abilities(False, True), evidence) if "route" in text]
    assert ["x = 0, y = 1 " in text for text in found] == [True] * objects


def test_a_route_crosses_where_its_paths_do():
    _, evidence = sampled(0.5, 0.1, 0.3)
    assert (evidence.crossing(0), evidence.crossing(1)) == (pytest.approx([0, 1.25]), pytest.approx([0, -0.75]))
    assert sampled(0.5, 0.1, 1.0)[1].crossing(1) is None
