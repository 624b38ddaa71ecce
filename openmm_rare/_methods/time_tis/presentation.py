"""How the result of TIS in time is shown."""

from collections.abc import Iterator

from openmm_rare._presentation.base import Entries, Labels, Presentation
from openmm_rare._presentation.charts import Chart
from openmm_rare._sampling.interfaces.charts import crossing_chart, path_length_chart


def _charts(result: Entries, labels: Labels) -> Iterator[Chart]:
    yield from crossing_chart(result, "time", labels.time)
    yield from path_length_chart(result, labels.time)


TIME_TIS_PRESENTATION = Presentation(charts=_charts, move_table="moves")
