"""Prints the tables of docs/speed.md. Run it on a quiet machine: python benchmarks/speed.py [PART ...]

The parts are steps, ffs, workers, memory and start. All of them take about a quarter of an hour.
"""

import shutil
import sys
from collections.abc import Callable

import baselines
import openmm as mm
from harness import WORK, Measured, machine, print_table, run

MAIN_SECONDS = 75  # of a run on a platform that suits the system
OTHER_SECONDS = 15


def product(
    protocol: str, platform: str, workers: int = 1, temperature: float | None = None, **stop: object
) -> Measured:
    """A whole run in a new directory: start-up, first paths, burn-in, production and storage."""
    out = WORK / "speed" / f"{protocol}-{platform}"
    shutil.rmtree(out, ignore_errors=True)
    rules = {"stop.relative_error": 1e-4} | {f"stop.{key}": value for key, value in stop.items()}
    if temperature is not None:
        rules["dynamics.temperature"] = temperature
    return run(protocol, out, ["--platform", platform, "--workers", str(workers), "--seed", "1"], rules)


def warm_cache(protocol: str) -> None:
    product(protocol, "compiled", md_steps=1)


def steps() -> None:
    cases = [
        baselines.dimer("dimer-high-tis", 1.24, 1.74, 25, 0.7, 15, 0.5),
        baselines.dimer("dimer-low-tis", 1.25, 1.5, 9, 0.6, 6, 0.25),
        baselines.alanine(),
    ]
    installed = [mm.Platform.getPlatform(n).getName() for n in range(mm.Platform.getNumPlatforms())]
    columns = []
    for case in cases:
        costs = {"plain loop": baselines.plain_loop(case)}
        costs |= {f"bare OpenMM, {name}": baselines.bare(case, name) for name in ("CPU", "Reference")}
        is_model = case.steps_per_frame == 1
        if is_model:
            warm_cache(case.protocol)
        for platform in [*(["compiled"] if is_model else []), *installed]:
            full = platform in (("compiled", "CPU") if is_model else ("Reference",))
            measured = product(case.protocol, platform, wall_time=f"{MAIN_SECONDS if full else OTHER_SECONDS} s")
            costs[f"openmm-rare, {platform}"] = measured.cpu_seconds / max(measured.result["md_steps"], 1)
        with_paths = WORK / "speed" / f"{case.protocol}-{'compiled' if is_model else 'Reference'}"
        costs["OpenPathSampling"] = baselines.open_path_sampling(case, with_paths)
        columns.append(costs)

    def cell(costs: dict[str, float], name: str) -> str:
        return f"{costs[name] * 1e6:.3g} ({costs['plain loop'] / costs[name]:.3g}x)" if name in costs else ""

    print("CPU microseconds for one MD step, and the speed relative to the plain loop:\n")
    print_table(["", *(case.protocol for case in cases)], [[n, *(cell(c, n) for c in columns)] for n in columns[0]])
    fastest = min(cost for name, cost in columns[-1].items() if name.startswith("bare"))
    print(f"Alanine dipeptide costs {columns[-1]['openmm-rare, Reference'] / fastest:.2f} times bare OpenMM.\n")


def ffs() -> None:
    warm_cache("maier-stein-ffs")
    rows = []
    for scheme in ("ffs", "branched-growth", "rosenbluth"):
        bare, cells = baselines.maier_stein_loop(), []
        for stop in ({"relative_error": 0.01}, {"md_steps": 1e9}):
            measured = product(f"maier-stein-{scheme}", "compiled", **stop)
            cost = measured.cpu_seconds / measured.result["md_steps"]
            cells.append(f"{cost * 1e9:.0f} ({cost / bare:.2f}x) in {measured.cpu_seconds:.1f} s")
        rows.append([scheme, f"{bare * 1e9:.1f}", *cells])
    print("CPU nanoseconds for one step of the Maier-Stein system, and the cost relative to the bare loop:\n")
    print_table(["method", "bare compiled loop", "whole run to 1%", "whole run of 1e9 steps"], rows)


def workers() -> None:
    warm_cache("dimer-high-tis")
    rows = []
    for protocol, platform in (("dimer-high-tis", "CPU"), ("dimer-high-tis", "compiled"), ("alanine-tis", "Reference")):
        runs = [product(protocol, platform, count, wall_time="45 s") for count in (1, 2)]
        one, two = (measured.result["md_steps"] / measured.wall_seconds for measured in runs)
        rows.append([protocol, platform, f"{one:.3g}", f"{two:.3g}", f"{two / one:.2f}"])
    print("MD steps in a second of wall time:\n")
    print_table(["protocol", "platform", "one worker", "two workers", "ratio"], rows)


def memory() -> None:
    """The double well makes records fastest. It is warmed here, so that the short runs too are mostly production."""
    warm_cache("double-well-tis")
    rows = []
    for platform, short in (("compiled", 1.2e7), ("Reference", 6e6)):
        runs = [product("double-well-tis", platform, temperature=0.3, md_steps=n) for n in (short, 10 * short)]
        rows.append([platform, f"{short:.2g}", *(f"{measured.peak_megabytes:.0f}" for measured in runs)])
    print("Peak resident memory in MB of double-well-tis at a temperature of 0.3, with one worker:\n")
    print_table(["platform", "MD steps", "that run", "one 10 times longer"], rows)


def start() -> None:
    warm_cache("dimer-high-tis")
    seconds = product("dimer-high-tis", "auto", md_steps=1).wall_seconds
    print(f"With the code cached, a run of dimer-high-tis that stops at once takes {seconds:.1f} s.\n")


PARTS: dict[str, Callable[[], None]] = {part.__name__: part for part in (steps, ffs, workers, memory, start)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - PARTS.keys():
        raise SystemExit(f"no part {', '.join(unknown)}; choose from {', '.join(PARTS)}")
    print(machine(), end="\n\n")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
