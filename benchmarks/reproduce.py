"""Checks that a change alters no seeded result: python benchmarks/reproduce.py OTHER_CHECKOUT [CASE ...]

Every method runs on the compiled engine in this checkout and in the other. The records must agree bit for bit, and so
must every entry of result.json that the other checkout has. The other's runs are kept in runs/reproduce: remove them
to time both in the same run.
"""

import hashlib
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

from harness import WORK, machine, print_table
from planar import HARD

WELL = {"system": {"potential": "x^4 - 2*x^2", "start": [-1.0]}, "states": {"A": "x < -0.9", "B": "x > 0.9"}}
LANGEVIN = WELL | {"dynamics": {"kind": "langevin", "timestep": 0.05, "temperature": 0.25, "friction": 1}}
CANONICAL = WELL | {"dynamics": {"kind": "nve", "timestep": 0.05, "temperature": 0.3}}
MICROCANONICAL = WELL | {"dynamics": {"kind": "nve", "timestep": 0.05, "energy": 3}}
PLANE = HARD["slow-gate"].tables(1)
NESTED = {"live_paths": 32, "replicas": 4, "shots": 6, "lowest_temperature": 0.1, "reference_temperature": 0.4}

# The system, the method, its own table, further keys of [sampling], and the step limit
CASES = {
    "direct": (LANGEVIN, "direct", {}, {}, 2e6),
    "tis": (LANGEVIN, "tis", {"flux": "improved"}, {}, 3e6),
    "tis-cbmc": (LANGEVIN, "tis", {"move": "cbmc", "path_end": "interface"}, {"interfaces": [-0.8, -0.4]}, 2e6),
    "tis-nve": (CANONICAL, "tis", {}, {}, 2e6),
    "retis": (LANGEVIN, "retis", {}, {}, 3e6),
    "retis-jets": (LANGEVIN, "retis", {"move": "jets", "swapping": "neighbours"}, {"interfaces": [-0.5]}, 2e6),
    "retis-nve": (CANONICAL, "retis", {}, {}, 2e6),
    "pptis": (LANGEVIN, "pptis", {"move": "one-way"}, {}, 1e6),
    "time-tis": (LANGEVIN, "time-tis", {"durations": [40, 100]}, {}, 4e6),
    "tps": (LANGEVIN, "tps", {}, {}, 3e6),
    "tps-fixed": (LANGEVIN, "tps", {"length": 160}, {}, 4e6),
    "tps-rate": (LANGEVIN, "tps-rate", {"length": 200, "window_lengths": [80]}, {}, 4e6),
    "nested-tps": (MICROCANONICAL, "nested-tps", NESTED, {}, 2e6),
    "committor": (LANGEVIN, "committor", {"structures": "transitions", "count": 8}, {}, 3e6),
    "reactive-flux": (LANGEVIN, "reactive-flux", {"scheme": "matched", "free_energy": "mean-force"}, {}, 3e6),
    "ffs": (LANGEVIN, "ffs", {}, {}, 8e6),
    "branched-growth": (LANGEVIN, "branched-growth", {}, {}, 8e6),
    "rosenbluth": (LANGEVIN, "rosenbluth", {}, {}, 8e6),
    "retis-sub-basins": (PLANE, "retis", {}, {}, 1.4e7),
    "tis-sub-basins": (PLANE, "tis", {}, {}, 1.4e7),
}
VARYING = ("cpu_seconds", "wall_seconds", "forecast")


def outcome(case: str) -> dict[str, object]:
    """Run a case with the package that is imported, and return its result, digests of its records, and its CPU time."""
    from openmm_rare import Study

    tables, method, own, more, steps = CASES[case]
    sampling = {"order": "x", "method": method, method: own, "search": tables is PLANE} | more
    settings = tables | {"seed": 1, "sampling": sampling, "stop": {"md_steps": steps}, "output": {"report": False}}
    study = Study.from_settings(**settings)
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings(action="ignore"):
        begun = time.process_time()
        run = study.run(out, platform="compiled", workers=1)
        seconds = time.process_time() - begun
        found = {key: value for key, value in run.result.items() if key not in VARYING}
        for table in json.loads(Path(out, "manifest.json").read_text())["records"]:
            rows = sorted(row.tobytes() for row in run.records(table))  # tasks may hand them back in any order
            found[f"records/{table}"] = hashlib.sha256(b"".join(rows)).hexdigest()
    return {"found": found, "seconds": seconds}


def outcomes(checkout: Path, cases: list[str]) -> dict[str, dict]:
    """Return `outcome` for each case, from a process that imports the package of `checkout`."""
    command, path = [sys.executable, __file__, "--child", *cases], {"PYTHONPATH": str(checkout)}
    return json.loads(subprocess.run(command, env=os.environ | path, stdout=subprocess.PIPE, check=True).stdout)


def kept_outcomes(checkout: Path, cases: list[str]) -> dict[str, dict]:
    file = WORK / "reproduce" / f"{checkout.name}.json"
    known = json.loads(file.read_text()) if file.exists() else {}
    if missing := [case for case in cases if case not in known]:
        known |= outcomes(checkout, missing)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(known))
    return known


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    chosen = sys.argv[2:] or list(CASES)
    if sys.argv[1] == "--child":
        print(json.dumps({case: outcome(case) for case in chosen}))
        sys.exit()
    print(machine(), "\n")
    before, after = kept_outcomes(Path(sys.argv[1]).resolve(), chosen), outcomes(WORK.parent, chosen)
    changed = {
        case: [key for key, value in before[case]["found"].items() if after[case]["found"].get(key) != value]
        for case in chosen
    }
    rows = [
        [case, ", ".join(changed[case]) or "nothing", f"{after[case]['seconds'] / before[case]['seconds']:.2f}"]
        for case in chosen
    ]
    ratio = sum(after[case]["seconds"] for case in chosen) / sum(before[case]["seconds"] for case in chosen)
    print_table(["case", "differs in", "CPU time, over the other's"], [*rows, ["all", "", f"{ratio:.2f}"]])
    sys.exit(any(changed.values()))
