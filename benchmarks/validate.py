"""Makes the tables and figures of docs/validation.md: python benchmarks/validate.py [CASE ...]

A name stands for all cases that begin with it. Some studies print a table or draw figures of their own. Everything runs
under runs/validation and resumes from there, so delete that directory to start afresh. The exit status is 1 if a value
misses its precision or disagrees with its reference.
"""

import math
import sys
from dataclasses import dataclass, field, replace

import ffs_theory
import nested
import path_analysis
import reactive_flux
from harness import WORK, machine, print_table, run


@dataclass(frozen=True)
class Reference:
    key: str  # of result.json
    precision: float  # that our own value must reach
    value: float | None = None
    stderr: float = 0.0


@dataclass(frozen=True)
class Case:
    protocol: str
    platform: str
    references: list[Reference]
    overrides: dict[str, object] = field(default_factory=dict)


def high(precision: float) -> list[Reference]:
    return [
        Reference("rate", precision, 5.9e-13, 0.2e-13),
        Reference("crossing_probability", precision, 4.9e-12, 0.1e-12),
    ]


def low(precision: float) -> list[Reference]:
    return [
        Reference("rate", precision, 6.90e-5, 0.06e-5),
        Reference("crossing_probability", precision, 2.96e-4, 0.02e-4),
        Reference("flux", 0.02, 0.2334, 0.0003),
    ]


def maier_stein(precision: float) -> list[Reference]:
    return [
        Reference("rate", precision, 3.87e-3, 0.03e-3),
        Reference("crossing_probability", precision, 4.501e-3, 0.007e-3),
    ]


HIGH_FLUX = Reference("flux", 0.02, 0.1196, 0.0005)
CASES = {
    "dimer-high-compiled": Case("dimer-high-tis", "compiled", [*high(0.05), HIGH_FLUX]),
    "dimer-low-compiled": Case("dimer-low-tis", "compiled", low(0.05)),
    "dimer-high-cpu": Case("dimer-high-tis", "CPU", high(0.15)),
    # The flux is a small part of that run. With B just beyond the first interface it is most of the work.
    "dimer-high-flux-cpu": Case("dimer-high-tis", "CPU", [HIGH_FLUX], {"states.B": "r > 1.26"}),
    "dimer-low-cpu": Case("dimer-low-tis", "CPU", low(0.15)),
    "alanine-700k": Case("alanine-tis", "auto", [Reference("rate", 0.1, 3.55e-3, 0.16e-3)]),
    "alanine-300k": Case("alanine-300k", "auto", [Reference("rate", 0.25, 8.8e-7, 1.1e-7)]),
    "double-well-retis": Case("double-well-retis", "compiled", [Reference("rate", 0.02, 2.54e-7, 0.08e-7)]),
    "dimer-high-retis": Case("dimer-high-retis", "compiled", [*high(0.05), replace(HIGH_FLUX, precision=0.05)]),
    "alanine-retis": Case("alanine-retis", "auto", [Reference("rate", 0.1, 3.55e-3, 0.16e-3)]),
    "double-well-pptis": Case(
        "double-well-pptis", "compiled", [Reference("rate", 0.02, 3.918e-5), Reference("reverse_rate", 0.03, 3.918e-5)]
    ),
    "double-well-time-tis": Case("double-well-time-tis", "compiled", [Reference("rate", 0.1, 2.54e-7, 0.08e-7)]),
    "dimer-low-tps-rate": Case("dimer-low-tps-rate", "compiled", [Reference("rate", 0.1, 7.03e-5, 0.09e-5)]),
    "dimer-high-tps-rate": Case("dimer-high-tps-rate", "compiled", [Reference("rate", 0.1, 5.8e-13, 0.1e-13)]),
    "alanine-ffs": Case("alanine-ffs", "auto", [Reference("rate", 0.1, 3.55e-3, 0.16e-3)]),
    "alanine-reactive-flux": Case("alanine-reactive-flux", "auto", [Reference("rate", 0.1, 3.55e-3, 0.16e-3)]),
    **{
        f"maier-stein-{scheme}-{platform.lower()}": Case(f"maier-stein-{scheme}", platform, maier_stein(precision))
        for platform, precision in (("compiled", 0.01), ("CPU", 0.03))
        for scheme in ("ffs", "branched-growth", "rosenbluth")
    },
    "maier-stein-direct": Case("maier-stein-ffs", "compiled", maier_stein(0.01)[:1], {"sampling.method": "direct"}),
}


def validate(name: str, case: Case) -> list[list[str]]:
    """Runs until every value has its precision. The stop never looks at a reference value."""
    target = case.references[0].precision
    for _ in range(10):
        options = ["--platform", case.platform, "--seed", "1"]
        result = run(
            case.protocol, WORK / "validation" / name, options, case.overrides | {"stop.relative_error": target}
        ).result
        errors = {
            key: result[key]["stderr"] / result[key]["value"] for key in ("rate", *(one.key for one in case.references))
        }
        if (excess := max(errors[wanted.key] / wanted.precision for wanted in case.references)) <= 1:
            break
        target = errors["rate"] / (1.02 * excess)

    rows = []
    for wanted in case.references:
        found = result[wanted.key]
        reference, deviation = "none", 0.0
        if wanted.value is not None:
            reference = f"{wanted.value:.4g}" + (f" ± {wanted.stderr:.1g}" if wanted.stderr else "")
            deviation = (found["value"] - wanted.value) / math.hypot(found["stderr"], wanted.stderr)
        verdict = "ok" if abs(deviation) <= 3 and errors[wanted.key] <= wanted.precision else "FAILS"
        cost = f"{result['md_steps']:.2g} steps, {result['cpu_seconds']:.0f} s" if not rows else ""
        ours = f"{found['value']:.4g} ± {errors[wanted.key]:.1%}"
        shown = f"{deviation:+.1f}" if wanted.value else ""
        rows.append([name if not rows else "", wanted.key.replace("_", " "), ours, reference, shown, verdict, cost])
    return rows


STUDIES = {  # each returns whether it agrees
    "ffs-table": ffs_theory.table,
    "ffs-figures": ffs_theory.figures,
    "activation-energy": path_analysis.activation_energy,
    "equilibrium-constant": path_analysis.equilibrium_constant,
    "free-energy": path_analysis.free_energy,
    "nested-two-channels": nested.two_channels,
    "nested-seven-discs": nested.seven_discs,
    "nested-condensation": nested.condensation,
    "flux-kramers": reactive_flux.kramers,
    "flux-surfaces": reactive_flux.surfaces,
    "flux-square-barrier": reactive_flux.square_barrier,
    "flux-isolated-dimer": reactive_flux.isolated_dimer,
    "flux-dimer-in-bath": reactive_flux.dimer_in_bath,
    "flux-tagged-particle": reactive_flux.tagged_particle,
}

if __name__ == "__main__":
    names = [*CASES, *STUDIES]
    if unknown := [word for word in sys.argv[1:] if not any(name.startswith(word) for name in names)]:
        raise SystemExit(f"no case {', '.join(unknown)}; choose from {', '.join(names)}")
    chosen = [name for name in names if name.startswith(tuple(sys.argv[1:]) or "")]
    print(machine(), end="\n\n")
    if table := [row for name in chosen if name in CASES for row in validate(name, CASES[name])]:
        head = ["case", "quantity", "openmm-rare", "reference", "standard errors apart", "", "cost (CPU time)"]
        print_table(head, table)
    agreed = [STUDIES[name]() for name in chosen if name in STUDIES]
    sys.exit(any("FAILS" in row for row in table) or not all(agreed))
