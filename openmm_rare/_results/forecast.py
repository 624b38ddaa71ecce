"""The forecast of costs from a pilot run."""

from openmm_rare._errors import InputError
from openmm_rare._methods.registry import METHODS, PILOT_METHOD
from openmm_rare._results.run import Run

PILOT_OVERRIDES = {"sampling.method": PILOT_METHOD, "stop.relative_error": 0.2}


def check_error(error: float, key: str) -> None:
    """Refuse a relative error that cannot be planned for."""
    if not 0 < error <= 1:
        raise InputError("give a fraction above 0, such as 0.05 for 5%.", key)


def plan_text(pilot: Run, error: float) -> str:
    """Return what `openmm-rare plan` prints."""
    result, directory = pilot.result, str(pilot.directory)
    forecasts = {name: spec.forecast for name, spec in METHODS.items() if spec.forecast is not None}
    if (forecast := forecasts.get(result.get("method", ""))) is None:
        message = f"a plan needs a pilot run by one of: {', '.join(forecasts)}. Give a run file instead."
        raise InputError(message, file=directory)
    if result.rate is None:
        raise InputError(f"the pilot has no rate to plan from. {result.warnings[0]}", file=directory)
    return forecast(result, pilot.settings.get("sampling", {}), error)
