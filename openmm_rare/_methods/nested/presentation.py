"""How the result of nested TPS is shown."""

from collections.abc import Iterator

from openmm_rare._presentation.base import Entries, Labels, Presentation, Rows, rate_rows, temperature_charts
from openmm_rare._presentation.charts import Chart, Series


def _rows(result: Entries) -> Rows:
    rows = rate_rows(result, "activation_energy")
    if result.get("temperature"):
        rows.insert(1, ("  at temperature", f"{result['temperature']:.4g}, the coldest of by_temperature"))
    return rows


def _charts(result: Entries, labels: Labels) -> Iterator[Chart]:
    yield from temperature_charts(result)
    if states := result.get("density_of_states"):
        series = [Series("volume", states["energy"], states["log_volume"], states["stderr"])]
        advice = "It falls steeply at the lowest saddle."
        yield Chart("path-volume", "Volume of path space", "energy", "logarithm of the volume below", series, advice)


NESTED_TPS_PRESENTATION = Presentation(_rows, _charts)
