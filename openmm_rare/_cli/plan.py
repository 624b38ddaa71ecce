"""What `plan` prints."""

import textwrap

from openmm_rare._analysis.efficiency import SCHEMES
from openmm_rare._errors import InputError
from openmm_rare._methods.ffs.planning import Advice, outlook
from openmm_rare._report.words import duration
from openmm_rare._run.results import Run

_TRUSTED = 3.0  # times the theory's variance


def plan_text(run: Run, error: float) -> str:
    result, place = run.result, str(run.directory)
    if result.get("method") not in SCHEMES:
        raise InputError(
            f"a plan needs a pilot run by one of: {', '.join(SCHEMES)}. Give a run file instead.", file=place
        )
    if result.rate is None:
        raise InputError(f"the pilot has no rate to plan from. {result.warnings[0]}", file=place)
    given = run.settings.get("sampling", {}).get("interfaces", "auto")
    movable = given == "auto" or not any(isinstance(interface, str) for interface in given)
    found = outlook(result, error, movable)
    kept = [float(f"{order:.6g}") for order in result["interfaces"]] if given == "auto" else given
    seconds = result["cpu_seconds"] / result["md_steps"]

    lines = [f"pilot: rate {result.rate}, from {result['md_steps']:.3g} MD steps", ""]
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
    notes += [f"warning: {text}" for text in result.warnings]
    lines += ["", *(textwrap.fill(note, 100) for note in notes), "", "recommended, for the run file:", ""]
    return "\n".join(lines + _tables(found.advice[0], None if result.get("order_built") else kept, error))


def _tables(advice: Advice, kept: list[float | str] | None, error: float) -> list[str]:
    """`kept` is None where the pilot has built its order parameter, whose values mean nothing to another run."""
    import tomlkit

    trials = [number if advice.scheme == "ffs" else int(number) for number in advice.trials]
    own = {"trials": trials, "store_every": advice.store_every}
    sampling = {"method": advice.scheme, "interfaces": list(advice.interfaces or kept or []), advice.scheme: own}
    sampling = {"method": advice.scheme} if kept is None else sampling
    return tomlkit.dumps({"sampling": sampling, "stop": {"relative_error": error}}).splitlines()
