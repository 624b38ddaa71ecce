"""The Maier-Stein system against Allen, Frenkel and ten Wolde, J. Chem. Phys. 124, 194111 (2006).

`table` repeats their Table I. `figures` repeats their Figs. 7 to 12, and needs Matplotlib.
"""

import math
from dataclasses import replace
from typing import Any

import maier_stein_check
import numpy as np
from harness import FIGURES, WORK, print_table, run

from openmm_rare._methods.ffs import efficiency
from openmm_rare._methods.ffs.rosenbluth import RosenbluthChain
from openmm_rare._paths.tree import Level

Result = dict[str, Any]

PAPER = [  # p_i, its error, U_i, its error
    (0.1144, 0.0001, 0.00350, 0.00003),
    (0.2651, 0.0002, 0.00368, 0.00008),
    (0.3834, 0.0002, 0.0031, 0.0003),
    (0.5633, 0.0003, 0.0021, 0.0002),
    (0.7702, 0.0003, 0.0008, 0.0001),
    (0.9152, 0.0002, 0.0003, 0.0001),
    (0.9747, 0.0002, 0.00005, 0.00002),
]
TRIALS = {"ffs": (1, 2, 3, 5, 8, 16), "branched-growth": (2, 3, 4, 5), "rosenbluth": (2, 3, 5, 8)}
STAGES = {"ffs": (2, 3, 5, 7, 10, 14), "branched-growth": (3, 5, 7, 9), "rosenbluth": (3, 7, 10, 14)}
STYLES = {"ffs": ("C0", "o"), "branched-growth": ("C1", "s"), "rosenbluth": ("C2", "^")}
REPLICAS, POINTS = 128, 300


def _run(name: str, scheme: str, settings: dict[str, object], **own: object) -> Result:
    """Every tenth crossing is stored, as in the paper."""
    settings |= {f"sampling.{scheme}.{key}": value for key, value in (own | {"store_every": 10}).items()}
    options = ["--platform", "compiled", "--seed", "1"]
    return run(f"maier-stein-{scheme}", WORK / "validation" / name, options, settings | {"output.paths": 0}).result


def _table_run() -> Result:
    """Many trials from each state, which the landscape variance needs."""
    return _run("ffs-table", "rosenbluth", {"stop.relative_error": 0.005}, trials=30)


def table() -> bool:
    """A value has to agree with the paper's, or else with the brute-force check."""
    result, agreed = _table_run(), True
    checks = zip(*maier_stein_check.table(), strict=True)
    for key, column, check in zip(("crossing_probability", "landscape_variance"), (0, 2), checks, strict=True):
        rows = []
        for stage, paper, *checked in zip(result["stages"], PAPER, *check, strict=True):
            ours, gaps = stage[key], []
            rows.append([f"{stage['interface']:g}", f"{ours['value']:.5f} ± {ours['stderr']:.5f}"])
            for value, error in (paper[column : column + 2], checked):
                gaps.append((ours["value"] - value) / math.hypot(ours["stderr"], error))
                rows[-1].append(f"{value:.5f} ± {error:.5f} ({gaps[-1]:+.1f})")
            agreed &= min(map(abs, gaps)) <= 3
        print_table(["interface", key.replace("_", " "), "paper", "brute force"], rows)
    theory = result["efficiency"]
    print(f"R = {theory['steps_per_point']:.0f} (590 ± 50), S = {theory['steps_per_distance']:.0f} (131)\n")
    return agreed


def _landscape(result: Result) -> efficiency.StageModel:
    p = [stage["crossing_probability"]["value"] for stage in result["stages"]]
    spans = efficiency.distances(-0.7, result["interfaces"], 0.7)
    costs = efficiency.linear_costs(result["efficiency"]["steps_per_distance"], spans, p)
    variances = [max((stage["landscape_variance"] or {}).get("value", 0), 0) for stage in result["stages"]]
    return efficiency.StageModel(result["efficiency"]["steps_per_point"], costs, p, variances)


def _sweep_run(scheme: str, k: int, n: int) -> Result:
    """About 900 trees enter the variance, which gives it an error of 5% if their results are normal."""
    interfaces = np.linspace(-0.7, 0.7, n + 1)[:-1].round(6).tolist()
    points = POINTS if scheme != "branched-growth" or k**n < 10**4 else POINTS // 10
    settings: dict[str, object] = {"sampling.interfaces": interfaces, "stop.relative_error": 0.5}
    return _run(f"ffs-figures/{scheme}-k{k}-n{n}", scheme, settings, trials=k, points=points, replicas=REPLICAS)


def figures() -> bool:
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    FIGURES.mkdir(exist_ok=True)
    known = _landscape(_table_run())
    figure, axes = plt.subplots(3, 2, figsize=(8, 8.5), sharex="col", layout="constrained")
    rows = []
    for scheme, (colour, marker) in STYLES.items():
        for column, values in enumerate((TRIALS[scheme], STAGES[scheme])):
            sizes = [(value, 7) if column == 0 else (3, value) for value in values]
            results = [_sweep_run(scheme, *size) for size in sizes]
            # With seven stages the forecast comes from another run. With other numbers, from the run's own p and U.
            forecasts = [
                efficiency.forecast(scheme, known if n == 7 else _landscape(result), [k] * n, POINTS)
                for (k, n), result in zip(sizes, results, strict=True)
            ]
            for axis, key in zip(axes[:, column], ("cost", "variance", "efficiency"), strict=True):
                measured = np.array([result["efficiency"][key] for result in results])
                expected = np.array([getattr(found, key) for found in forecasts])
                axis.plot(values, expected, color=colour)
                axis.plot(values, measured, marker, color=colour, label=scheme)
                if key != "efficiency":
                    ratios = ", ".join(
                        f"{x}: {ratio:.2f}" for x, ratio in zip(values, measured / expected, strict=True)
                    )
                    rows.append([scheme, key, ("trials", "stages")[column], ratios])
    rows += _coin_variances()
    flat = replace(known, variances=[0.0] * 7)
    binomial = [efficiency.forecast("ffs", flat, [k] * 7, POINTS).variance for k in TRIALS["ffs"]]
    axes[1, 0].plot(TRIALS["ffs"], binomial, ":", color="C0", label="ffs, without landscape variance")
    for row, label in zip(axes, ("cost C (steps)", "variance V", "efficiency 1/(C V)"), strict=True):
        row[0].set(yscale="log", ylabel=label)
        row[1].set(yscale="log")
    axes[2, 0].set(xlabel="trials k, with 7 stages", xticks=TRIALS["ffs"])
    axes[2, 1].set(xlabel="stages n, with k = 3")
    figure.legend(*axes[1, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(
        "For one point at the first interface. Symbols are measured, and lines are forecast.", size="medium"
    )
    figure.savefig(FIGURES / "ffs-efficiency.png", dpi=90)
    print_table(["method", "quantity", "against", "measured over forecast"], rows)

    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    _draw_trial_lengths(axes[0])
    _draw_acceptances(axes[1], axes[2], known)
    figure.savefig(FIGURES / "ffs-trials.png", dpi=90)
    return True


def _draw_trial_lengths(axis: Any) -> None:
    result = _table_run()
    interfaces, slope = np.array(result["interfaces"]), result["efficiency"]["steps_per_distance"]
    for key, distance, colour in (("success", 0.2 + 0 * interfaces, "C0"), ("failure", interfaces + 0.7, "C3")):
        axis.plot(interfaces, [stage[f"{key}_steps"] for stage in result["stages"]], "o", color=colour, label=key)
        axis.plot(interfaces, slope * distance, color=colour)
    axis.set(xlabel="interface", ylabel="steps in a trial", title=f"Trial lengths, and Eq. 6 with S = {slope:.0f}")
    axis.legend(frameon=False)


def _draw_acceptances(coins: Any, dynamics: Any, known: efficiency.StageModel) -> None:
    p, rows = 1e-6 ** (1 / 15), []
    for k, colour in ((2, "C0"), (5, "C1"), (8, "C2")):
        real = [stage["acceptance"] for stage in _sweep_run("rosenbluth", k, 7)["stages"]]
        cases = ((coins, _coin_acceptances(p, k, 15), [p] * 15), (dynamics, real, known.probabilities))
        rows.append([str(k)])
        for axis, measured, probabilities in cases:
            expected = efficiency.acceptances(probabilities, [k] * len(probabilities))
            axis.plot(expected, color=colour)
            axis.plot(measured, "o", color=colour, label=f"k = {k}")
            rows[-1].append(f"{np.abs(np.array(measured) / expected - 1).max():.0%}")
    coins.set(
        xlabel="interface number", ylabel="acceptance", title="Rosenbluth, with coin tosses for trials", ylim=(0, 1.05)
    )
    coins.set(xticks=range(0, 15, 2))
    dynamics.set(xlabel="interface number", title="Rosenbluth, Maier-Stein", ylim=(0, 1.05))
    coins.legend(frameon=False)
    print_table(["trials", "largest gap in acceptance, coin tosses", "Maier-Stein"], rows)


def _coin_block(
    probabilities: list[float], k: int, points: int, chains: list[RosenbluthChain], random: np.random.Generator
) -> np.ndarray:
    """Rosenbluth with coin tosses for trials. For each interface: the paths, their votes, and those accepted."""
    weights, found = np.ones(points), []
    for p, chain in zip(probabilities, chains, strict=True):
        successes = random.binomial(k, p, len(weights))
        found.append((len(weights), *chain.run(Level(None, weights, np.full(len(weights), k), successes), random)))
        weights = (weights * successes)[successes > 0]
    return np.array(found).T


def _coin_acceptances(p: float, k: int, stages: int) -> np.ndarray:
    chains = [RosenbluthChain() for _ in range(stages)]
    paths, _, accepted = _coin_block([p] * stages, k, 2_000_000, chains, np.random.default_rng(1))
    return accepted / paths


def _coin_variances() -> list[list[str]]:
    """Coin tosses have neither landscape variance nor memory, so what gap they show is the formula's own."""
    rows, random, points = [], np.random.default_rng(1), 3000
    for against, sizes in (
        ("trials", [(k, 7) for k in TRIALS["rosenbluth"]]),
        ("stages", [(3, n) for n in STAGES["rosenbluth"]]),
    ):
        ratios = []
        for k, n in sizes:
            p, chains = (
                list(_landscape(_sweep_run("rosenbluth", k, n)).probabilities),
                [RosenbluthChain() for _ in range(n)],
            )
            paths, votes, _ = np.array([_coin_block(p, k, points, chains, random) for _ in range(1000)]).swapaxes(0, 1)
            pulls = (votes / votes.sum(axis=0) - paths / paths.sum(axis=0)).sum(axis=1)
            expected = efficiency.forecast(
                "rosenbluth", efficiency.StageModel(0, [0] * n, p, [0] * n), [k] * n
            ).variance
            ratios.append(f"{k if against == 'trials' else n}: {pulls @ pulls * points * len(pulls) / expected:.2f}")
        rows.append(["rosenbluth, coin tosses", "variance", against, ", ".join(ratios)])
    return rows
