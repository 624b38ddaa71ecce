"""How the result of a committor run is shown."""

from collections.abc import Iterator

from openmm_rare._presentation.base import Entries, Labels, Presentation, Rows, estimate, estimates
from openmm_rare._presentation.charts import Chart, Series


def _rows(result: Entries) -> Rows:
    found, histogram = [estimate(one) for one in result.get("committors", [])], result.get("committor_histogram")
    if len(found) < 2 or not histogram:
        return [("committor", str(found[0] if found else "none yet"))]
    rows = [("committors", f"{len(found)}, of which {len(result['transition_states'])} are near one half")]
    rows.append(("histogram", " ".join(map(str, histogram["counts"])) + " (in tenths, from 0 to 1)"))
    if histogram["spread"] is not None:
        spread = f"{histogram['mean']:.2f}, {histogram['spread']:.2f} (without the shots' own noise)"
        rows.append(("mean, spread", spread))
    return rows


def _charts(result: Entries, labels: Labels) -> Iterator[Chart]:
    if found := result.get("committors"):
        places = [one["order"] for one in found]
        spread = len(set(places)) > 1
        series = [estimates("committor", places if spread else list(range(len(found))), found)]
        advice = "Along a good reaction coordinate they lie on one curve."
        yield Chart("committors", "Committors", labels.order if spread else "structure", "committor", series, advice)
    if histogram := result.get("committor_histogram"):
        series = [
            Series("structures", [f"{0.05 + tenth / 10:.2f}" for tenth in range(10)], histogram["counts"], style="bars")
        ]
        advice = "On the barrier of a good reaction coordinate it has one peak, at a half."
        yield Chart("committor-histogram", "Committor histogram", "committor", "structures", series, advice)


COMMITTOR_PRESENTATION = Presentation(_rows, _charts)
