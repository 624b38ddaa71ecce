"""What the transition path ensemble tells: how long transitions take, which way they go, and how fast paths change."""

from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import REACTANT
from openmm_rare._paths.channels import OTHER
from openmm_rare._paths.context import Outcome
from openmm_rare._sampling.contract import Accumulator, MethodResult, Reader
from openmm_rare._sampling.diagnostics import FEWEST_EVENTS, convergence_warnings
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import MoveCode, Phase, in_production
from openmm_rare._statistics.blocks import NamedSums
from openmm_rare._statistics.errors import Factor, Mean, as_entry

_TIME_BINS = 40
_HARMLESS = 0.03


class TpsAccumulator(Accumulator):
    """The sums over the transition paths of production, and the acceptance of kicks in burn-in."""

    def __init__(self, products: int, channels: int) -> None:
        super().__init__()
        plain = dict.fromkeys(("samples", "shots", "accepted", "steps", "squares"))
        widths = dict.fromkeys(("products", "turned"), products) | dict.fromkeys(("channels", "switched"), channels + 1)
        self._production = NamedSums(plain | widths)
        self._kicks = NamedSums(dict.fromkeys(("shots", "accepted")))

    def _add(self, plan: Any, table: str, records: Array) -> None:
        if table != "transitions":
            return
        burning, rows = (records[records["phase"] == phase] for phase in (Phase.BURN_IN, Phase.PRODUCTION))
        kicked = burning[(burning["move"] == MoveCode.SHOOT) & (burning["fresh"] == 0)]
        self._kicks.add(kicked, "shots", 0)
        self._kicks.add(kicked, "accepted", 0, kicked["outcome"] == Outcome.ACCEPTED)

        steps, shots = rows["frames"].astype(np.int64) - 1, rows["move"] != MoveCode.SHIFT
        summed = {"samples": 1, "shots": shots, "accepted": shots & (rows["outcome"] == Outcome.ACCEPTED)}
        for name, values in (summed | {"steps": steps, "squares": steps**2}).items():
            self._production.add(rows, name, 0, values)
        self._production.add(rows, "products", rows["end"] - REACTANT - 1)
        self._production.add(rows, "channels", rows["channel"])
        self._production.add(rows, "turned", rows["end"] - REACTANT - 1, rows["turned"])
        self._production.add(rows, "switched", rows["channel"], rows["switched"])

    def tuned_shots(self, first_cycle: int) -> tuple[int, int]:
        """Return how many shots with the tuned kick were accepted in burn-in, and how many were made."""
        sums = self._kicks.since(first_cycle)
        return int(sums["accepted"].sum()), int(sums["shots"].sum())

    @property
    def first_kept_cycle(self) -> int:
        return self._production.blocks.first_kept_cycle

    def kept(self) -> dict[str, Array]:
        """Return the sums of production over the cycles that count."""
        return self._production.since(self.first_kept_cycle)


def assess_chains(problem: Problem, sums: dict[str, Array], length: int | None) -> MethodResult:
    """Return the mean transition time, the shares of products and channels, and the warnings.

    `length` is that of the paths in frames, if it is fixed.
    """
    samples, count = sums["samples"], float(sums["samples"].sum())
    time = Factor.ratio(sums["steps"], samples, problem.physics.dynamics.frame_time)
    estimate, shots = time.estimate(problem.time_unit), int(sums["shots"].sum())
    spread = float(sums["squares"].sum(dtype=float)) * count / float(sums["steps"].sum()) ** 2 - 1  # relative variance
    entries: dict[str, Any] = {
        "transition_time": as_entry(estimate),
        "product_fractions": _fractions(problem.products, sums["products"], samples),
        "shots": shots,
        "acceptance": float(sums["accepted"].sum()) / max(shots, 1),
        "shots_per_independent_path": shots * estimate.relative_error**2 / spread if spread > 1e-12 else None,
    }
    unsure = convergence_warnings(time, {"the transition time": time})
    if names := problem.channels.names:
        fractions, switches = _fractions((OTHER, *names), sums["channels"], samples), int(sums["switched"].sum())
        other = fractions.pop(OTHER)
        entries |= {
            "channel_fractions": fractions | ({OTHER: other} if other["value"] else {}),
            "channel_switches": switches,
        }
    warnings = unsure + _unmixed("channel", names, sums["switched"][..., 1:])
    warnings += _unmixed("product", problem.products, sums["turned"])
    # A transition of n frames fits into a path in length - n ways.
    mean = float(sums["steps"].sum()) / count
    shortfall = 0.0 if length is None else spread * mean / (length - mean)
    if shortfall > _HARMLESS:
        warnings.append(
            f"The fixed length favours short transitions, so the transition time is low by {shortfall:.0%} or more. "
            "Raise sampling.tps.length, or leave it out."
        )
    stage = f"transition time {estimate.value:.3g} {estimate.unit} +- {estimate.relative_error:.1%}"
    return MethodResult(stage, entries, warnings, estimate.relative_error, reliable=not unsure)


def _unmixed(kind: str, names: tuple[str, ...], arrivals: Array) -> list[str]:
    """Warn if the chains seldom changed to one of the channels, or products."""
    counts = arrivals.sum(axis=(0, 1))
    if len(names) < 2 or counts.min() >= FEWEST_EVENTS / 2:
        return []
    return [
        f"Paths changed their {kind} to {names[counts.argmin()]} only {counts.min()} time(s), so the fractions may "
        "only reflect the first paths, whatever their error bars say. Run longer, or try a higher temperature."
    ]


def _fractions(names: tuple[str, ...], counts: Array, samples: Array) -> dict[str, Any]:
    entries = {name: as_entry(Mean.ratio(counts[..., number], samples).estimate()) for number, name in enumerate(names)}
    return {name: entry | {"ci95": np.clip(entry["ci95"], 0, 1).tolist()} for name, entry in entries.items()}


def add_histogram(found: MethodResult, problem: Problem, read: Reader, first_cycle: int) -> None:
    """Add the histogram of transition times to the result, from a pass over the records."""
    counts = np.zeros(0, dtype=np.int64)
    for rows in read("transitions"):
        kept = in_production(rows, first_cycle)
        part = np.bincount(kept["frames"] - 1, minlength=len(counts))
        counts = part + np.pad(counts, (0, len(part) - len(counts)))
    width = (len(counts) - 1) // _TIME_BINS + 1
    found.entries["transition_time_histogram"] = {
        "bin_width": width * problem.physics.dynamics.frame_time,
        "counts": np.add.reduceat(counts, np.arange(0, len(counts), width)).tolist(),
    }
