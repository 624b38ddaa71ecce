"""Reactive flux against Kramers' formula, exact free energies and TIS, and its three schemes against each other."""

import math
from typing import Any

import numpy as np
import openmm as mm
from harness import FIGURES, WORK, print_table, run
from openmm import app

from openmm_rare import Result, Run, Study, double_well_force, lj_cluster
from openmm_rare._engines.choice import choose
from openmm_rare._methods.reactive_flux.barrier import Barrier
from openmm_rare._methods.reactive_flux.shots import CURVES, shoot_pairs
from openmm_rare._paths.context import MoveContext
from openmm_rare._paths.driver import drive
from openmm_rare._paths.momenta import Momenta

_OWN = "sampling.reactive-flux"
_SCHEMES = ("surface", "steady-state", "matched")
_SALVO = 4000
_EARLY = 0.64  # a time that every shot on the tagged particle lasts


def _run(name: str, protocol: str, settings: dict[str, object], seed: int = 1) -> Result:
    """Runs that are compared need different seeds, or they would share their chains."""
    options = ["--platform", "compiled", "--seed", str(seed)]
    return Result(run(protocol, WORK / "validation" / name, options, settings).result)


def _shown(entry: dict[str, Any]) -> str:
    return f"{entry['value']:.4g} ± {entry['stderr'] / entry['value']:.1%}"


def _gap(first: dict[str, Any], second: dict[str, Any]) -> float:
    return (first["value"] - second["value"]) / math.hypot(first["stderr"], second["stderr"])


def _kappas(friction: float, timestep: float, wanted: slice, precision: float) -> tuple[np.ndarray, np.ndarray]:
    """Salvos from the top of a parabola of frequency 1, until the wanted estimators have the precision."""
    dynamics = {"kind": "langevin", "timestep": timestep, "temperature": 1, "friction": friction}
    job = Study.from_settings(
        system={"potential": "-x^2/2", "start": [-3.5]},
        dynamics=dynamics,
        states={"A": "x < -3", "B": "x > 3"},
        sampling={"method": "reactive-flux", "order": "x"},
    )._job
    problem, physics, random = job.problem(1), job.physics, np.random.default_rng(1)
    engine = choose(physics, job.start.positions, "compiled", 1, None).engine(physics, 1)
    context, unused, salvos = MoveContext(physics.classifier, Momenta(physics, engine), True), np.zeros(2), []
    barrier, times = Barrier("surface", unused, 0, 0, 1, unused, unused), np.array([problem.max_frames])

    def run_batch() -> Any:
        sums = yield from shoot_pairs(
            np.zeros((1, 1, 1)), np.zeros(_SALVO, int), times, barrier, problem, context, random
        )
        salvos.append(np.append(sums.changes.sum(axis=0), sums.effective) / sums.norm)

    while True:
        drive(engine, [run_batch() for _ in range(20)])
        values, errors = np.mean(salvos, axis=0), np.std(salvos, axis=0, ddof=1) / math.sqrt(len(salvos))
        if (errors / values)[wanted].max() <= precision:
            return values[wanted], errors[wanted]


def kramers() -> bool:
    """The first three estimators need many shots, and the last a step in which friction does little."""
    rows, agreed = [], True
    for friction in (0.5, 2, 5, 10, 20):
        exact = math.sqrt(1 + friction**2 / 4) - friction / 2
        parts = (
            _kappas(friction, min(0.05, 0.25 / friction), slice(3), 0.012),
            _kappas(friction, min(0.05, 0.05 / friction), slice(3, 4), 0.01),
        )
        values, errors = (np.concatenate(part) / exact for part in zip(*parts, strict=True))
        rows.append(
            [f"{friction}", f"{exact:.4f}", *(f"{a:.3f} ± {b:.3f}" for a, b in zip(values, errors, strict=True))]
        )
        agreed &= bool(np.abs(values - 1).max() <= 0.03)
    print_table(["friction", "Kramers' kappa", *CURVES, "effective_positive_flux"], rows)
    return agreed


def surfaces() -> bool:
    found = {
        place: _run(f"flux-surface{place}", "double-well-reactive-flux", {f"{_OWN}.surface": place}, seed)
        for seed, place in enumerate((-0.3, 0.0, 0.2), start=1)
    }
    rows = [[f"{place}", *(_shown(one[key]) for key in ("tst_rate", "kappa", "rate"))] for place, one in found.items()]
    print_table(["surface", "TST rate", "kappa", "rate"], rows)
    return all(abs(_gap(one["rate"], found[0.0]["rate"])) <= 3 for one in found.values())


def square_barrier() -> bool:
    """Eq. 117: k = D P(q*) / width. The flat top is 50 mean free paths wide, and the width is that of exp(V / kT)."""
    settings = {"system.potential": "4*(tanh(20*(x + 1)) - tanh(20*(x - 1))) + 20*max(abs(x) - 1.6, 0)^2"}
    settings |= {"system.start": [-1.5], "states.A": "x < -1.2", "states.B": "x > 1.2", f"{_OWN}.scheme": "matched"}
    dynamics = {"dynamics.temperature": 1, "dynamics.friction": 25, "dynamics.timestep": 0.004}
    rate = _run("flux-square", "double-well-reactive-flux", settings | dynamics | {"stop.relative_error": 0.025})[
        "rate"
    ]
    x = np.linspace(-3, 0, 30_001)
    energy = 4 * (np.tanh(20 * (x + 1)) - np.tanh(20 * (x - 1))) + 20 * np.maximum(-x - 1.6, 0) ** 2
    width = 2 * np.trapezoid(np.exp(energy - 8)[x > -1.2], x[x > -1.2])
    exact = math.exp(-8) / np.trapezoid(np.exp(-energy), x) / (25 * width)
    gap = _gap(rate, {"value": exact, "stderr": 0})
    print(f"Square barrier: {_shown(rate)}, and Eq. 117 gives {exact:.4g} ({gap:+.1f}).\n")
    return abs(gap) <= 3


def make_dimer() -> app.Simulation:
    system = mm.System()
    for mass in (1, 5):
        system.addParticle(mass)
    system.addForce(double_well_force(6, 0.5, periodic=False))
    integrator = mm.LangevinMiddleIntegrator(1 / 0.00831446261815324, 1, 0.005)  # a kT of 1
    made = app.Simulation(lj_cluster(2).topology, system, integrator, mm.Platform.getPlatformByName("Reference"))
    made.context.setPositions(np.array([[0, 0, 0], [1.12, 0, 0]]))
    return made


def isolated_dimer() -> bool:
    rows, worst = [], 0.0
    for dimensions in (2, 3):
        tables = {"system": {"dimensions": dimensions}, "states": {"A": "r < 1.2", "B": "r > 2"}, "seed": 1}
        tables |= {"variables": {"r": "distance(0, 1)"}, "stop": {"md_steps": 40_000_000}}
        sampling = {"method": "reactive-flux", "order": "r", "reactive-flux": {"free_energy": "mean-force"}}
        out = WORK / "validation" / f"flux-dimer-{dimensions}d"
        Study.from_simulation(make_dimer(), sampling=sampling, **tables).run(out, platform="compiled")
        rows.append([f"{dimensions}"])
        for profile in (Run(out).result[key] for key in ("umbrella_free_energy", "free_energy")):
            r = np.array(profile["order"])[:, None] + profile["bin_width"] * np.linspace(-0.45, 0.45, 10)
            density = r ** (dimensions - 1) * np.exp(-6 * (1 - ((r - 2 ** (1 / 6) - 0.5) / 0.5) ** 2) ** 2)
            misses = profile["value"] + np.log(density.mean(axis=1))
            worst = max(worst, miss := np.abs(misses - misses.mean()).max())
            rows[-1].append(f"{miss:.3f}")
    print_table(["dimensions", "largest miss in kT, windows", "mean force"], rows)
    return worst <= 0.05


def dimer_in_bath() -> bool:
    cases = {
        "reactive-flux": {},
        "mean-force": {f"{_OWN}.free_energy": "mean-force"},
        "tis": {"sampling.method": "tis"},
    }
    found = {
        name: _run(f"flux-bath-{name}", "dimer-reactive-flux", settings, seed)
        for seed, (name, settings) in enumerate(cases.items(), start=1)
    }
    gaps = {name: _gap(one["rate"], found["tis"]["rate"]) for name, one in found.items()}
    rows = [[name, _shown(one["rate"]), f"{gaps[name]:+.1f}", f"{one['md_steps']:.2g}"] for name, one in found.items()]
    print_table(["dimer in the bath", "rate", "standard errors from TIS", "steps"], rows)
    return max(map(abs, gaps.values())) <= 3


def tagged_particle() -> bool:
    """The schemes get the same steps, and the noise of kappa is scaled to equal numbers of steps in shots."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    wide = {
        "system.frequency": 1.1,
        "system.length": 12.8,
        "system.particles": 52,
        "variables.s": "position_x(0) - 6.4",
    }
    wide |= {"states.A": "s < -4", "states.B": "s > 4", "stop.md_steps": 6e7}
    rows, agreed, stop = [], True, {"stop.relative_error": 0.01, "stop.md_steps": 2e7}
    for axis, (name, settings) in zip(axes, {"narrow": stop, "wide": stop | wide}.items(), strict=True):
        found = [
            _run(
                f"flux-tagged-{name}-{scheme}",
                "tagged-particle-reactive-flux",
                settings | {f"{_OWN}.scheme": scheme},
                seed,
            )
            for seed, scheme in enumerate(_SCHEMES, start=1)
        ]
        for scheme, one in zip(_SCHEMES, found, strict=True):
            curve, kappa = one["kappa_curves"]["positive_flux"], one["kappa"]
            axis.errorbar(curve["time"], curve["value"], curve["stderr"], label=scheme)
            noise = kappa["stderr"] / kappa["value"] * math.sqrt(one["shot_steps"] / 1e7)
            early = np.interp(_EARLY, curve["time"], curve["stderr"]) * math.sqrt(one["shots"] / 1000)
            rows.append([name, scheme, _shown(one["rate"]), _shown(kappa), f"{early:.3f}", f"{noise:.1%}"])
            agreed &= all(abs(_gap(one[key], found[0][key])) <= 3 for key in ("rate", "kappa"))
        axis.set(xscale="log", xlabel="time", ylabel="kappa(t)", title=f"The {name} barrier", ylim=(0, 0.5))
    axes[0].legend(frameon=False)
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / "tagged-particle.png", dpi=90)
    print_table(
        ["barrier", "scheme", "rate", "kappa", f"noise of kappa({_EARLY}) in 1000 shots", "of kappa in 1e7 steps"], rows
    )
    return agreed
