"""What the paths tell, against exact answers: the activation energy, the free energy and the equilibrium constant."""

import math

import numpy as np
from harness import FIGURES, WORK, print_table, run

from openmm_rare import Run

_OPTIONS = ["--platform", "compiled", "--seed", "1"]
_TILTED = "x^4 - 2*x^2 + 0.1*x"
_X = np.linspace(-2.5, 2.5, 50_001)[:-1] + 5e-5


def _run(name: str, protocol: str, settings: dict[str, object]) -> Run:
    run(protocol, WORK / "validation" / name, _OPTIONS, settings)
    return Run(WORK / "validation" / name)


def _boltzmann(kT: float) -> np.ndarray:
    return np.exp(-(_X**4 - 2 * _X**2 + 0.1 * _X) / kT)


def activation_energy() -> bool:
    """One run's activation energy and reweighted rates, against separate runs at the neighbouring temperatures."""
    settings = {"sampling.method": "retis", "stop.relative_error": 0.06, "output.temperatures": [0.09, 0.11]}
    cold, middle, hot = (
        _run(f"activation-{kT}", "double-well-activation-energy", settings | {"dynamics.temperature": kT}).result
        for kT in (0.09, 0.1, 0.11)
    )
    span, energy = 1 / 0.09 - 1 / 0.11, middle.estimate("activation_energy")
    slope = math.log(hot.rate.value / cold.rate.value) / span
    pairs = [
        (
            "activation energy",
            energy.value,
            energy.stderr,
            slope,
            math.hypot(hot.rate.relative_error, cold.rate.relative_error) / span,
        )
    ]
    for entry, other in zip(middle["by_temperature"], (cold, hot), strict=True):
        pairs.append(
            (
                f"rate at kT = {entry['temperature']}",
                entry["rate"]["value"],
                entry["rate"]["stderr"],
                other.rate.value,
                other.rate.stderr,
            )
        )
    gaps = [(a - b) / math.hypot(da, db) for _, a, da, b, db in pairs]
    rows = [
        [name, f"{a:.4g} ± {da:.2g}", f"{b:.4g} ± {db:.2g}", f"{gap:+.1f}"]
        for (name, a, da, b, db), gap in zip(pairs, gaps, strict=True)
    ]
    print_table(["", "from the run at kT = 0.1", "from the runs at 0.09 and 0.11", "standard errors apart"], rows)
    return max(map(abs, gaps)) <= 3


def equilibrium_constant() -> bool:
    found = _run("pptis-tilted", "double-well-pptis", {"system.potential": _TILTED, "stop.relative_error": 0.06}).result
    weights, constant = _boltzmann(0.1), found.estimate("equilibrium_constant")
    exact = weights[_X > 0.025].sum() / weights[_X < 0.025].sum()  # either side of the top
    gap = (constant.value - exact) / constant.stderr
    print(f"PPTIS on a tilted well: k_AB/k_BA = {constant}. The Boltzmann ratio is {exact:.4g} ({gap:+.1f}).\n")
    return abs(gap) <= 3


def free_energy() -> bool:
    import matplotlib.pyplot as plt

    there = {
        "system.potential": _TILTED,
        "dynamics.temperature": 0.1,
        "states.B": "x > 0.9",
        "stop.relative_error": 0.03,
    }
    there["output.frames"] = 400_000
    back = there | {"system.start": [1.0], "sampling.reactant": "B", "sampling.order": "-x"}
    runs = [_run(f"free-energy-{name}", "double-well-retis", one) for name, one in (("there", there), ("back", back))]
    edges = np.linspace(-1.2, 1.2, 25)
    profile, weights = runs[0].free_energy("x", bins=edges, reverse=runs[1]), _boltzmann(0.1)
    exact = np.histogram(_X, edges, weights=weights)[0] / weights.sum()
    misses, centres = np.log(exact / profile["probability"]), (edges[1:] + edges[:-1]) / 2

    plt.switch_backend("agg")
    figure, (top, bottom) = plt.subplots(2, figsize=(6, 5), sharex=True, height_ratios=(2, 1), layout="constrained")
    shown = np.abs(_X) < 1.2
    top.plot(_X[shown], -np.log(weights[shown] / weights.sum() * 1000), color="0.5", label="potential")
    top.plot(centres, -np.log(profile["probability"]), "o", label="paths, both directions")
    for done, name in zip(runs, ("from A only", "from B only"), strict=True):
        one, share = done.free_energy("x", bins=edges), runs[done is runs[0]].result.rate.value
        share /= sum(each.result.rate.value for each in runs)
        top.plot(
            centres, -np.log(share * np.where(one["probability"] > 0, one["probability"], np.nan)), ":", label=name
        )
    top.set(ylabel="free energy / kT", ylim=(0, 17))
    top.legend(frameon=False, loc="lower center")
    bottom.errorbar(centres, misses, profile["stderr"], fmt="o")
    bottom.axhline(0, color="0.5")
    bottom.set(xlabel="x", ylabel="paths minus exact / kT", ylim=(-0.15, 0.15))
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / "free-energy.png", dpi=90)
    print(f"The free energy is off by at most {np.abs(misses).max():.3f} kT, over {len(misses)} bins.\n")
    return np.abs(misses).max() <= 0.1
