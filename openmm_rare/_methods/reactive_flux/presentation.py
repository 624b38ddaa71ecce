"""How the result of reactive flux is shown."""

from collections.abc import Iterator

from openmm_rare._presentation.base import Entries, Labels, Presentation, Rows, curve_series, estimate, rate_rows
from openmm_rare._presentation.charts import Chart


def _rows(result: Entries) -> Rows:
    rows = rate_rows(result)
    if result.get("kappa"):
        rows.append(("TST rate", f"{estimate(result['tst_rate'])}, on the surface at {result['surface']:.4g}"))
        rows.append(("kappa", f"{estimate(result['kappa'])}, level from time {result['plateau_time']:.3g}"))
    return rows


def _charts(result: Entries, labels: Labels) -> Iterator[Chart]:
    keys = {"used for the rate": "free_energy", "umbrella windows": "umbrella_free_energy"}
    if series := [
        curve_series(label, result[key], "order") for label, key in keys.items() if result.get(key, {}).get("order")
    ]:
        advice = f"The dividing surface is at {result['surface']:.4g}. A dip on the barrier is an intermediate."
        yield Chart("free-energy", "Free energy", labels.order, "kT", series, advice)
    if curves := result.get("kappa_curves"):
        series = [curve_series(name.replace("_", " "), curve, "time") for name, curve in curves.items()]
        advice = f"It should level off. It is read at time {result['reading_time']:.3g}."
        yield Chart("kappa", "Transmission coefficient", labels.time, "kappa", series, advice, "x")


REACTIVE_FLUX_PRESENTATION = Presentation(_rows, _charts)
