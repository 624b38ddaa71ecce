"""The charts that result.json holds the data for."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from openmm_rare._report.figures import Chart, Series

Entries = Mapping[str, Any]


def result_charts(result: Entries, order: str, time: str) -> Iterator[Chart]:
    """`order` and `time` are the labels of their axes."""
    for charts in (_crossing, _forward_flux, _transitions, _correlation, _reactive_flux, _temperatures, _committors):
        yield from charts(result, order, time)


def estimates(label: str, x: Sequence[Any], entries: Sequence[Entries | None]) -> Series:
    values, errors = ([entry[key] if entry else math.nan for entry in entries] for key in ("value", "stderr"))
    return Series(label, x, values, errors, "points")


def _curve(label: str, table: Entries, x: str) -> Series:
    return Series(label, table[x], table["value"], table["stderr"])


def _crossing(result: Entries, order: str, time: str) -> Iterator[Chart]:
    ensembles = result.get("ensembles", [])
    if curve := result.get("crossing_curve"):
        x, label = ("time", time) if "time" in curve else ("order", order)
        advice = "It should fall smoothly and end in a plateau. A last fall means that the product is not stable."
        series = [_curve("crossing probability", curve, x)]
        yield Chart("crossing-probability", "Crossing probability", label, "probability", series, advice, "y")
    elif ensembles and "up" in ensembles[0]:
        places = [one["interface"] for one in ensembles]
        series = [estimates(f"on {way}", places, [one[way] for one in ensembles]) for way in ("up", "down")]
        advice = "The chance of going on to the next interface, for paths from below and from above."
        yield Chart("crossing-probability", "Local crossing probabilities", order, "probability", series, advice)
    lengths = []
    for one in ensembles:
        if (histogram := one.get("path_length_histogram")) and sum(counts := histogram["counts"]):
            frames = (np.arange(len(counts)) + 0.5) * histogram["bin_frames"]
            shares = np.divide(counts, sum(counts) * histogram["bin_frames"])
            lengths.append(Series(f"{one['interface']:.3g}", frames, shares, style="steps"))
    if lengths:
        advice = "For each interface. A long tail points to an intermediate in which paths linger."
        yield Chart("path-lengths", "Path lengths", "frames", "probability density", lengths, advice, "y")
    elif ensembles:
        series = [
            Series("mean", [one["interface"] for one in ensembles], [one["mean_path_frames"] for one in ensembles])
        ]
        label = time if result["method"] == "time-tis" else order
        yield Chart("path-lengths", "Path lengths", label, "mean frames", series, "For each interface.")
    if curve := result.get("activation_curve"):
        advice = "Its last value is the activation energy."
        yield Chart("activation", "Activation energy", order, "energy", [_curve("energy", curve, "order")], advice)


def _forward_flux(result: Entries, order: str, time: str) -> Iterator[Chart]:
    if not (stages := result.get("stages")):
        return
    places, chances = [one["interface"] for one in stages], [one["crossing_probability"] for one in stages]
    reached = np.cumprod([1.0, *(chance["value"] if chance else math.nan for chance in chances[:-1])])
    series = [Series("from the first interface", places, reached), estimates("to the next", places, chances)]
    advice = "A stage whose chance is far below the others' wants another interface."
    yield Chart("crossing-probability", "Crossing probability", order, "probability", series, advice, "y")
    ends = {"successes": "success_steps", "failures": "failure_steps"}
    series = [Series(label, places, [one[key] or math.nan for one in stages]) for label, key in ends.items()]
    yield Chart("path-lengths", "Trial lengths", order, "mean MD steps", series, "From each interface.")
    series = [Series(key, places, [one[key] for one in stages]) for key in ("points", "ancestors", "survivors")]
    advice = "The transitions should descend from many of the states at the first interface."
    yield Chart("ancestry", "States and their kin", order, "states", series, advice, "y")
    if "acceptance" in stages[0]:
        keys = {"measured": "acceptance", "forecast": "forecast_acceptance"}
        series = [Series(label, places, [one.get(key) for one in stages]) for label, key in keys.items()]
        yield Chart("acceptance", "Rosenbluth acceptance", order, "share accepted", series, "Of the Metropolis step.")
    if (forecast := result.get("forecast_relative_error")) and (found := result.get("crossing_probability")):
        errors = [Series("error", ["forecast", "measured"], [forecast, found["stderr"] / found["value"]], style="bars")]
        advice = "A measured error far above the theory's means that a few states carry most of the transitions."
        yield Chart("forecast", "Forecast and measured error", "", "relative error of the probability", errors, advice)


def _transitions(result: Entries, order: str, time: str) -> Iterator[Chart]:
    if histogram := result.get("transition_time_histogram"):
        times = (np.arange(len(histogram["counts"])) + 0.5) * histogram["bin_width"]
        series = [Series("paths", times, histogram["counts"], style="steps")]
        advice = "Several peaks point to several mechanisms."
        yield Chart("path-lengths", "Transition times", time, "paths", series, advice)
    for word in ("channel", "product"):
        if len(fractions := result.get(f"{word}_fractions") or {}) > 1:
            series = [estimates("share", list(fractions), list(fractions.values()))]
            advice = "They hold only if paths changed between them many times."
            yield Chart(f"{word}s", f"Shares of the {word}s", "", "share of the paths", series, advice)


def _correlation(result: Entries, order: str, time: str) -> Iterator[Chart]:
    if curve := result.get("correlation_function"):
        last = Series("last in the product", curve["time"], curve["last_state_value"], curve["last_state_stderr"])
        series = [_curve("in the product", curve, "time"), last]
        advice = "Over the second half it should be a straight line, whose slope enters the rate."
        yield Chart("correlation", "Correlation function", time, "share of the long paths", series, advice)
    series = []
    for ladder in result.get("by_window_time", []):
        chances = [one["value"] if one else math.nan for one in ladder["window_probabilities"]]
        series.append(Series(f"at time {ladder['time']:.3g}", np.arange(len(chances)) + 1, np.cumprod(chances)))
    if series:
        advice = "The chance that a path from the reactant ends beyond each window. The last value is C."
        yield Chart("crossing-probability", "Umbrella windows", "window", "probability", series, advice, "y")


def _reactive_flux(result: Entries, order: str, time: str) -> Iterator[Chart]:
    keys = {"used for the rate": "free_energy", "umbrella windows": "umbrella_free_energy"}
    if series := [
        _curve(label, result[key], "order") for label, key in keys.items() if result.get(key, {}).get("order")
    ]:
        advice = f"The dividing surface is at {result['surface']:.4g}. A dip on the barrier is an intermediate."
        yield Chart("free-energy", "Free energy", order, "kT", series, advice)
    if curves := result.get("kappa_curves"):
        series = [_curve(name.replace("_", " "), curve, "time") for name, curve in curves.items()]
        advice = f"It should level off. It is read at time {result['reading_time']:.3g}."
        yield Chart("kappa", "Transmission coefficient", time, "kappa", series, advice, "x")


def _temperatures(result: Entries, order: str, time: str) -> Iterator[Chart]:
    rows = sorted(result.get("by_temperature") or [], key=lambda row: row["beta"])
    betas = [row["beta"] for row in rows]
    if any(row.get("rate") for row in rows):
        series = [estimates("rate", betas, [row.get("rate") for row in rows])]
        yield Chart("arrhenius", "Arrhenius plot", "1 / kT", "rate", series, "Its slope is the activation energy.", "y")
    for key in ("mean_path_energy", "heat_capacity", "activation_energy"):
        if any(row.get(key) for row in rows):
            name, advice = key.replace("_", " "), "The starting energy limit can cut off the warmest temperatures."
            series = [estimates(name, betas, [row.get(key) for row in rows])]
            yield Chart(key.replace("_", "-"), name.capitalize(), "1 / kT", name, series, advice)
    for word in ("channel", "product"):
        if rows and len(names := rows[0].get(key := f"{word}_fractions") or {}) > 1:
            series = [estimates(name, betas, [row[key].get(name) for row in rows]) for name in names]
            advice = "The lowest barrier wins in the cold."
            yield Chart(f"{word}s", f"Shares of the {word}s", "1 / kT", "share of the paths", series, advice)
    if states := result.get("density_of_states"):
        series = [Series("volume", states["energy"], states["log_volume"], states["stderr"])]
        advice = "It falls steeply at the lowest saddle."
        yield Chart("path-volume", "Volume of path space", "energy", "logarithm of the volume below", series, advice)


def _committors(result: Entries, order: str, time: str) -> Iterator[Chart]:
    if found := result.get("committors"):
        places = [one["order"] for one in found]
        spread = len(set(places)) > 1
        series = [estimates("committor", places if spread else list(range(len(found))), found)]
        advice = "Along a good reaction coordinate they lie on one curve."
        yield Chart("committors", "Committors", order if spread else "structure", "committor", series, advice)
    if histogram := result.get("committor_histogram"):
        series = [
            Series("structures", [f"{0.05 + tenth / 10:.2f}" for tenth in range(10)], histogram["counts"], style="bars")
        ]
        advice = "On the barrier of a good reaction coordinate it has one peak, at a half."
        yield Chart("committor-histogram", "Committor histogram", "committor", "structures", series, advice)
