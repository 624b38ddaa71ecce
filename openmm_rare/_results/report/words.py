"""What a result says, in words. The terminal, the page and a notebook share them."""

from collections.abc import Mapping

from openmm_rare._methods.presentations import presentation_of
from openmm_rare._presentation.base import Entries, Rows, duration

BUILT_ORDER = "ln(q / (1 - q)) of the search's committor q"

_MOST_ROUTES = 5
_ENDINGS = {
    None: "still running, or killed; the same command resumes it",
    "relative_error": "the requested error is reached",
    "wall_time": "the wall time is up; the same command goes on",
    "md_steps": "the step limit is reached",
    "signal": "stopped by a signal; the same command resumes it",
    "stalled": "no path gets any further",
}


def verdict(result: Entries) -> tuple[str, str]:
    """Return a heading that says whether the result can be used, and advice on what to do next."""
    if result["converged"]:
        if result["warnings"]:
            return "Converged, with warnings", "Deal with the warnings before you quote it."
        return "Converged", "Check the figures below. A second method or seed would show what an error bar cannot."
    if result["stop_reason"] == "stalled":
        return "Stalled", "More of the same will not help. The first warning says what to change."
    if result.get("objections") and result["stop_reason"] is not None:
        return "Not converged", "The rate may be wrong by more than its error bar. The first warning says why."
    if result["stop_reason"] == "md_steps":
        return "Not converged", "The step limit is reached. Raise stop.md_steps, and run the same command again."
    if result["stop_reason"] is None:
        return "Not finished", "It is still running, or was killed. The same command resumes it."
    return "Not converged", "Run the same command again to go on. It stops by itself at stop.relative_error."


def summary_rows(result: Entries) -> Rows:
    """Return the names and values of a result's summary, with the main finding first."""
    rows = presentation_of(result).rows(result)
    rows += _mechanism(result)
    ending = _ENDINGS[result["stop_reason"]]
    if result.get("objections") and result["stop_reason"] == "relative_error":
        ending = "the requested error is reached, but the rate is in doubt; see the warning"
    rows.append(("status", f"{'converged' if result['converged'] else 'not converged'}: {ending}"))
    if ahead := result.get("forecast"):
        low, high = ahead["md_steps_range"]
        steps = f"{ahead['md_steps_left']:.2g} more MD steps ({low:.2g} to {high:.2g})"
        time = duration(ahead["wall_seconds_left"])
        rows.append(("forecast", f"{100 * ahead['relative_error']:g}% takes about {steps}, or {time} at this speed"))
    if choice := result.get("choice"):
        rows.append(("choice", choice_text(choice)))
    if "platform" in result:
        engine = f"{result['platform']}, {result['workers']} worker(s) x {result['copies']} copies"
        times = f"{duration(result['wall_seconds'])} wall, {duration(result['cpu_seconds'])} CPU"
        rows += [("method", f"{result['method']} on {engine}"), ("cost", f"{result['md_steps']:.3g} MD steps, {times}")]
    if result.get("why_not_compiled"):
        rows.append(("not compiled", result["why_not_compiled"]))
    return rows


def choice_text(choice: Entries) -> str:
    """Return which method "auto" has chosen, and why."""
    return f"{choice['method']}, since {choice['reason']}"


def _mechanism(result: Entries) -> Rows:
    """Return the rows of what the search for routes has found."""
    if not (search := result.get("search")):
        return []
    rows = []
    for number, route in enumerate(result["routes"][:_MOST_ROUTES]):
        share, source = route["share"], "" if route["share_from"] == "paths" else " by the search"
        text = f"{share['value']:.1%} +- {share['stderr']:.1%} of the rate{source}, at {_place(route['crossing'])}"
        rows.append((f"route {number}", text))
    for well in search["sub_basins"]:
        rows.append(("sub-basin", f"roughly {well['population']:.0%} of the reactant, at {_place(well['place'])}"))
    for name, formula in zip(search["variables"], search["formulas"], strict=True):
        if formula != name:
            rows.append(("search axis", f"{name} stands for {formula}"))
    if len(predictors := search["predictors"]) > 1:
        shares = ", ".join(f"{name} {share:.0%}" for name, share in predictors.items())
        rows.append(("predictors", f"{shares} of the committor's variance"))
    if result["order_built"]:
        why = f". The given one misleads: {search['order_fault']}" if search["order_fault"] else ""
        rows.append(("order parameter", f"{BUILT_ORDER}, built over {', '.join(search['variables'])}{why}"))
    return rows


def _place(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.3g}" for name, value in values.items())
