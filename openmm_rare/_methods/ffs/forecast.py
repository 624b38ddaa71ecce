"""The forecast of `openmm-rare plan`, in words."""

import textwrap
from collections.abc import Mapping
from typing import Any

from openmm_rare._methods.ffs.planning import Advice, forecast_costs
from openmm_rare._presentation.base import duration, estimate

_TRUSTED = 3.0  # times the theory's variance


def forecast_text(result: Mapping[str, Any], sampling: Mapping[str, Any], error: float) -> str:
    """Return each scheme's cost for a relative `error`, and the tables of a run file for the cheapest.

    `result` is that of a pilot run that has a rate, and `sampling` is that run's table [sampling].
    """
    given = sampling.get("interfaces", "auto")
    movable = given == "auto" or not any(isinstance(interface, str) for interface in given)
    found = forecast_costs(result, error, movable)
    kept = [float(f"{order:.6g}") for order in result["interfaces"]] if given == "auto" else given
    seconds = result["cpu_seconds"] / result["md_steps"]

    lines = [f"pilot: rate {estimate(result['rate'])}, from {result['md_steps']:.3g} MD steps", ""]
    lines += [
        f"forecast for a relative error of {error:.3g}:",
        f"{'method':17}{'interfaces':12}{'MD steps':10}CPU time",
    ]
    lines += [
        f"{one.scheme:17}{len(one.trials):<12}{one.steps:<10.2g}{duration(one.steps * seconds)}" for one in found.advice
    ]
    notes = [
        f"The pilot's variance was {found.correction:.2g} times the theory's, and the forecasts include that factor. "
        "The times assume the pilot's cost for a step, start-up included."
    ]
    if found.correction > _TRUSTED:
        notes.append(
            "warning: The theory assumes that a trial's fate does not depend on earlier stages. Here it does, so take "
            'the forecasts as rough, and consider method = "tis".'
        )
    notes += [f"warning: {text}" for text in result["warnings"]]
    lines += ["", *(textwrap.fill(note, 100) for note in notes), "", "recommended, for the run file:", ""]
    return "\n".join(lines + _tables(found.advice[0], None if result.get("order_built") else kept, error))


def _tables(advice: Advice, kept: list[float | str] | None, error: float) -> list[str]:
    """Return the lines of a run file that follows the advice.

    `kept` has the pilot's interfaces. It is None if the pilot built its own order parameter, whose values mean nothing
    to another run.
    """
    import tomlkit

    trials = [number if advice.scheme == "ffs" else int(number) for number in advice.trials]
    own = {"trials": trials, "store_every": advice.store_every}
    sampling = {"method": advice.scheme, "interfaces": list(advice.interfaces or kept or []), advice.scheme: own}
    sampling = {"method": advice.scheme} if kept is None else sampling
    return tomlkit.dumps({"sampling": sampling, "stop": {"relative_error": error}}).splitlines()
