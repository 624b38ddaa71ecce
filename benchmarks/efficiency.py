"""Prints the tables of docs/efficiency.md: python benchmarks/efficiency.py [PART ...]

The parts are langevin, brownian, dimer, flux and infretis. Together they take most of an hour on one core.
"""

import math
import shutil
import sys
from contextlib import suppress
from dataclasses import dataclass

import infretis_run
from harness import WORK, machine, print_table, run

from openmm_rare import Result, Study

SHOOT = {"move": "shoot"}
ROWS: dict[str, tuple[str, dict[str, object]]] = {
    "retis": ("retis", {}),
    "retis, 2 subpaths": ("retis", {"subpaths": 2}),
    "retis, 8 subpaths": ("retis", {"subpaths": 8}),
    "retis, neighbour swaps": ("retis", {"swapping": "neighbours"}),
    "retis, no swaps": ("retis", {"swapping": "none"}),
    "retis, shoot": ("retis", SHOOT),
    "retis, shoot, neighbour swaps": ("retis", SHOOT | {"swapping": "neighbours"}),
    "retis, shoot, no swaps": ("retis", SHOOT | {"swapping": "none"}),
    "tis": ("tis", {}),
    "tis, no swaps": ("tis", {"exchange": False}),
    "tis, one-way": ("tis", {"move": "one-way"}),
    "tis, cbmc": ("tis", {"move": "cbmc"}),
    "tis, jets": ("tis", {"move": "jets"}),
    "pptis": ("pptis", {}),
    "pptis, no swaps": ("pptis", {"exchange": False}),
    "time-tis": ("time-tis", {}),
    "ffs": ("ffs", {}),
    "branched-growth": ("branched-growth", {}),
    "rosenbluth": ("rosenbluth", {}),
}
PROBLEMS = {  # the protocol, the seconds of production, and the rows
    "langevin": ("double-well-retis", 25, list(ROWS)),
    "brownian": ("double-well-tis", 20, [name for name in ROWS if "cbmc" not in name and "neighbour" not in name]),
    "dimer": ("dimer-high-tis", 120, ["retis", "tis", "tis, cbmc"]),
}


@dataclass(frozen=True)
class Production:
    result: Result
    seconds: float
    steps: int


class _EnoughError(Exception):
    pass


def produce(protocol: str, seconds: float, settings: dict[str, object]) -> Production:
    """Runs on one core until production has had its time. What comes before is paid once, so it is left out."""
    out, seen = WORK / "efficiency" / "run", []
    shutil.rmtree(out, ignore_errors=True)

    def watch(result: Result) -> None:
        if "first_kept_cycle" not in result:
            seen[:] = [result]
        seen.append(result)
        if result["cpu_seconds"] - seen[0]["cpu_seconds"] > seconds:
            raise _EnoughError

    rules = {"seed": 1, "stop.relative_error": 1e-4, "stop.wall_time": f"{6 * seconds} s", "output.paths": 0}
    with suppress(_EnoughError):
        Study.from_file(protocol, rules | settings).run(out, platform="compiled", workers=1, progress=watch)
    return Production(seen[-1], *(seen[-1][key] - seen[0][key] for key in ("cpu_seconds", "md_steps")))


def methods(problem: str) -> None:
    protocol, seconds, names = PROBLEMS[problem]
    rows = []
    for name in names:
        method, own = ROWS[name]
        found = produce(protocol, seconds, {"sampling.method": method, f"sampling.{method}": own})
        warning = "; ".join(text.split(":")[0].split(",")[0].lower() for text in found.result.warnings)
        if (rate := found.result.rate) is None:
            rows.append([name, "none", "", "", warning])
        else:
            costs = (f"{rate.relative_error**2 * cost:.2g}" for cost in (found.seconds, found.steps))
            rows.append([name, f"{rate.value:.3g} ± {rate.relative_error:.1%}", *costs, warning])
        print(*rows[-1], file=sys.stderr)
    print_table([protocol, "rate", "variance x CPU seconds", "variance x steps", "warnings"], rows)


def flux() -> None:
    """With B next to A, nearly all the work is the flux's. Both estimates of a row come from one trajectory."""
    rows = []
    cases = {"Langevin well": ("double-well-retis", "x > -0.85"), "dimer": ("dimer-high-tis", "r > 1.25")}
    for name, (protocol, product) in cases.items():
        settings: dict[str, object] = {"sampling.method": "tis", "states.B": product, "sampling.interfaces": "auto"}
        plain, both = (
            produce(protocol, 20, settings | {"sampling.tis.flux": kind}) for kind in ("counted", "improved")
        )
        counted, improved = (both.result.estimate(f"{kind}_flux") for kind in ("counted", "improved"))
        shown = (f"{one.value:.4g} ± {one.relative_error:.2%}" for one in (counted, improved))
        slower = both.seconds / both.steps / (plain.seconds / plain.steps)
        rows.append([name, *shown, f"{(improved.stderr / counted.stderr) ** 2:.2f}", f"{slower:.1f}"])
    print_table(["", "counted", "improved", "variance, improved over counted", "cost of a step, likewise"], rows)


def infretis() -> None:
    """Whole runs of both programs, start-up included, on the states of infretis' example."""
    rate, variance, seconds = infretis_run.measure(moves=2500)
    rows = [["infretis", f"{rate:.3g} ± {math.sqrt(variance):.0%}", f"{seconds:.0f}", f"{variance * seconds:.3g}", "1"]]
    shutil.rmtree(out := WORK / "efficiency" / "against-infretis", ignore_errors=True)
    options = ["--platform", "compiled", "--workers", "1", "--seed", "1"]
    ours = run("double-well-retis", out, options, {"states.A": "x < -0.99", "stop.relative_error": 0.025})
    found = Result(ours.result).rate
    product = found.relative_error**2 * ours.cpu_seconds
    cells = (f"{ours.cpu_seconds:.0f}", f"{product:.3g}", f"{variance * seconds / product:.0f}")
    rows.append(["openmm-rare, retis", f"{found.value:.3g} ± {found.relative_error:.1%}", *cells])
    print_table(["", "rate", "CPU seconds", "variance x CPU seconds", "relative efficiency"], rows)


if __name__ == "__main__":
    parts = [*PROBLEMS, "flux", "infretis"]
    if unknown := set(sys.argv[1:]) - set(parts):
        raise SystemExit(f"no part {', '.join(unknown)}; choose from {', '.join(parts)}")
    print(machine(), end="\n\n")
    for part in sys.argv[1:] or parts:
        methods(part) if part in PROBLEMS else {"flux": flux, "infretis": infretis}[part]()
