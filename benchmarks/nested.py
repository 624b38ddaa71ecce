"""Nested TPS against canonical TPS, brute force and the known saddles."""

import math
from typing import Any

import numpy as np
from harness import FIGURES, WORK, print_table, run

from openmm_rare import Result, Run

Pair = tuple[str, dict[str, Any], dict[str, Any]]


def _run(name: str, protocol: str, settings: dict[str, object]) -> Run:
    run(protocol, WORK / "validation" / name, ["--platform", "compiled", "--seed", "1"], settings)
    return Run(WORK / "validation" / name)


def _at(result: Result, kT: float) -> dict[str, Any]:
    return next(entry for entry in result["by_temperature"] if math.isclose(entry["temperature"], kT))


def _compared(title: str, other: str, pairs: list[Pair]) -> bool:
    gaps = [(a["value"] - b["value"]) / math.hypot(a["stderr"], b["stderr"]) for _, a, b in pairs]
    rows = [
        [name, *(f"{one['value']:.3g} ± {one['stderr']:.2g}" for one in both), f"{gap:+.1f}"]
        for (name, *both), gap in zip(pairs, gaps, strict=True)
    ]
    print_table([title, "nested TPS", other, "standard errors apart"], rows)
    return max(map(abs, gaps)) <= 3


def _brute_force(name: str, protocol: str, kT: float, error: float) -> dict[str, Any]:
    settings = {
        "sampling.method": "direct",
        "dynamics.temperature": kT,
        "stop.relative_error": error,
        "output.paths": 0,
    }
    return _run(name, protocol, settings).result["rate"]


def two_channels() -> bool:
    import matplotlib.pyplot as plt

    done = _run("two-channel-nested", "two-channel-nested-tps", {"stop.relative_error": 0.35})
    pairs: list[Pair] = []
    for kT in (0.5, 0.3):
        tps = _run(
            f"two-channel-tps-{kT}", "two-channel-tps", {"dynamics.temperature": kT, "stop.relative_error": 0.007}
        )
        pairs.append(
            (
                f"upper channel at kT = {kT}",
                _at(done.result, kT)["channel_fractions"]["upper"],
                tps.result["channel_fractions"]["upper"],
            )
        )
    levels = done.records("levels")
    levels = np.sort(levels[levels["companion"] == 0], order="energy")
    lower = levels["energy"][levels["channel"] == 2]
    print(
        f"The lowest path has energy {levels['energy'][0]:.4f} (the saddle 0.2061), "
        f"and in the lower channel {lower[0]:.4f} (0.4490).\n"
    )

    plt.switch_backend("agg")
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    curve = done.result["density_of_states"]
    left.errorbar(np.array(curve["energy"]) - 0.2061, curve["log_volume"], curve["stderr"])
    left.set(xscale="log", xlabel="energy above the upper channel's saddle", ylabel="ln (volume of path space below)")
    parts = np.array_split(levels[levels["energy"] > 0.22], 25)
    right.plot([np.median(part["energy"]) for part in parts], [np.mean(part["channel"] == 1) for part in parts], "o")
    right.axvline(0.449, color="0.5")
    right.set(
        xscale="log",
        xlabel="energy, and the lower channel's saddle",
        ylabel="share in the upper channel",
        ylim=(0, 1.05),
    )
    right.set_xticks(ticks := [0.2, 0.5, 1, 2, 5], map(str, ticks))
    right.minorticks_off()
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / "two-channels.png", dpi=90)
    return _compared("two channels", "tps", pairs) and abs(levels["energy"][0] - 0.2061) < 0.01


def seven_discs() -> bool:
    result = _run("lj7-nested", "lj7-nested-tps", {}).result
    rows = [
        [
            f"{entry['beta']:.3g}",
            *(
                f"{one['value']:.4g} ± {one['stderr']:.2g}"
                for one in (
                    entry["mean_path_energy"],
                    entry["heat_capacity"],
                    entry["activation_energy"],
                    *list(entry["product_fractions"].values())[:2],
                    entry["rate"],
                )
            ),
        ]
        for entry in result["by_temperature"]
        if not entry["cut_off"]
    ]
    print_table(["beta", "mean path energy", "heat capacity", "activation energy", "to B", "to C", "rate"], rows)
    coldest = result["by_temperature"][-1]
    saddle = coldest["mean_path_energy"]["value"] - coldest["heat_capacity"]["value"] / coldest["beta"]
    print(
        f"Carried on to zero temperature, the mean path energy is {saddle:.3f}. "
        f"It took {result['cpu_seconds']:.0f} CPU s.\n"
    )
    pairs = [
        ("rate at beta = 11.8", _at(result, 0.085)["rate"], _brute_force("lj7-direct", "lj7-nested-tps", 0.085, 0.25))
    ]
    return _compared("seven discs", "direct", pairs) and abs(coldest["activation_energy"]["value"] - 1.5) <= 0.1


def condensation() -> bool:
    result = _run("condensation-nested", "condensation-nested-tps", {}).result
    print(f"The activation energy at kT = 0.25 is {Result(_at(result, 0.25)).estimate('activation_energy')}.\n")
    direct = _brute_force("condensation-direct", "condensation-nested-tps", 0.25, 0.05)
    return _compared("condensation", "direct", [("rate at kT = 0.25", _at(result, 0.25)["rate"], direct)])
