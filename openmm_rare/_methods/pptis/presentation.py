"""How the result of PPTIS is shown."""

from collections.abc import Iterator

from openmm_rare._presentation.base import Entries, Labels, Presentation, estimates, rate_rows
from openmm_rare._presentation.charts import Chart
from openmm_rare._sampling.interfaces.charts import path_length_chart


def _charts(result: Entries, labels: Labels) -> Iterator[Chart]:
    if ensembles := result.get("ensembles"):
        places = [one["interface"] for one in ensembles]
        series = [estimates(f"on {way}", places, [one[way] for one in ensembles]) for way in ("up", "down")]
        advice = "The chance of going on to the next interface, for paths from below and from above."
        yield Chart("crossing-probability", "Local crossing probabilities", labels.order, "probability", series, advice)
    yield from path_length_chart(result, labels.order)


PPTIS_PRESENTATION = Presentation(
    lambda result: rate_rows(result, "reverse_rate", "equilibrium_constant"), _charts, move_table="partials"
)
