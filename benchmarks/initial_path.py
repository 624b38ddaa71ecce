"""Prints the figures of docs/initial-path.md: python benchmarks/initial_path.py [--seed N] [--error E] [OPTIONS]

Alanine dipeptide starts from a trajectory that is steered the wrong way round, through phi = pi. Then other runs start
from that run's directory, and stop once their set-up is over. Runs are kept in runs/initial_path, so
the command resumes.
"""

import argparse
import math
import warnings
from pathlib import Path
from typing import Any

import mdtraj
import numpy as np
import openmm as mm
from harness import WORK, machine, print_table
from openmm import app, unit

from openmm_rare import InputError, Run, Study

PUBLISHED = "(8.8 +- 1.1)e-7"
STRUCTURE = Path(__file__).resolve().parent.parent / "systems" / "alanine.pdb"
PHI, PRODUCT = (4, 6, 8, 14), 1.1
STAGES, STEPS = 200, 50  # of the steering
CHANGES: dict[str, dict[str, Any]] = {
    "`tis` in place of `retis`": {"sampling.method": "tis"},
    "a smaller product": {"states.B": "d < 0.3"},
    "a smaller reactant": {"states.A": "d > 2.5"},
}


def steer(file: Path, seed: int) -> None:
    """Write a trajectory in which a spring drags phi downward, through -pi, into the product."""
    pdb = app.PDBFile(str(STRUCTURE))
    system = app.ForceField("amber99sbildn.xml").createSystem(pdb.topology, constraints=app.HBonds)
    spring = mm.CustomTorsionForce("1000*(1 - cos(theta - centre))")
    spring.addGlobalParameter("centre", start := -2.5)
    spring.addTorsion(*PHI)
    system.addForce(spring)
    integrator = mm.LangevinMiddleIntegrator(300, 5, 0.002)
    integrator.setRandomNumberSeed(seed)
    context = mm.Context(system, integrator, mm.Platform.getPlatformByName("Reference"))
    context.setPositions(pdb.positions)
    mm.LocalEnergyMinimizer.minimize(context)
    frames = []
    for centre in np.linspace(start, PRODUCT - 2 * math.pi, STAGES):
        context.setParameter("centre", centre)
        integrator.step(STEPS)
        frames.append(context.getState(getPositions=True).getPositions(asNumpy=True).value_in_unit(unit.nanometer))
    mdtraj.Trajectory(np.array(frames), mdtraj.Topology.from_openmm(pdb.topology)).save(str(file))


def steps(run: Run, tables: tuple[str, ...], phase: int = 0) -> int:
    """Return the steps of one phase, in those of the tables that the run has."""
    total = 0
    for table in tables:
        try:
            records = run.records(table)
        except InputError:
            continue
        total += int(records["steps"][records["phase"] == phase].sum())
    return total


def set_up(run: Run) -> list[str]:
    return [f"{steps(run, tables):.2g}" for tables in (("search", "search_md"), ("flux", "moves", "transfers"))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--error", type=float, default=0.25)
    parser.add_argument("--platform", default="auto")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--copies", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    (folder := WORK / "initial_path" / str(options.seed)).mkdir(parents=True, exist_ok=True)

    def run(name: str, seed: Path, stop: dict[str, float], changes: dict[str, Any]) -> Run:
        overrides = {"seed": options.seed, "sampling.initial_path": seed, "stop": stop, "output.report": False}
        study = Study.from_file("alanine-300k", overrides | changes)
        return study.run(folder / name, platform=options.platform, workers=options.workers, copies=options.copies)

    if not (steered := folder / "steered.dcd").exists():
        steer(steered, options.seed)
    first = run("steered", steered, {"relative_error": options.error}, {})
    result = first.result
    crossings = [f"{route['share']['value']:.0%} at {route['crossing']}" for route in result["routes"]]
    row = [str(result.rate), PUBLISHED, str(result.converged), "; ".join(crossings), f"{result['md_steps']:.2g}"]
    print(machine())
    print_table(["rate", "published", "converged", "routes", "steps"], [row])

    rows = [["none: from the trajectory", *set_up(first)]]
    for number, (label, changes) in enumerate(CHANGES.items()):
        budget = 20_000
        while not steps(
            later := run(f"change-{number}", first.directory, {"md_steps": budget}, changes), ("moves",), 1
        ):
            budget = later.result["md_steps"] + 20_000
        rows.append([label, *set_up(later)])
    print_table(["change", "search", "first paths"], rows)


if __name__ == "__main__":
    main()
