"""What the benchmarks share: running the command line as a user would, and printing tables."""

import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import openmm

WORK = Path(__file__).resolve().parent.parent / "runs"
FIGURES = WORK.parent / "docs" / "figures"


@dataclass(frozen=True)
class Measured:
    """One invocation, from the interpreter's start to its exit."""

    result: dict[str, Any]
    wall_seconds: float
    cpu_seconds: float
    peak_megabytes: float


def run(protocol: str, out: Path, options: Sequence[str], overrides: Mapping[str, object]) -> Measured:
    command = [sys.executable, "-m", "openmm_rare", "run", protocol, "--out", str(out), *options]
    for key, value in {"output.report": False, **overrides}.items():
        command += ["--set", f"{key}={json.dumps(value)}"]
    out.parent.mkdir(parents=True, exist_ok=True)
    begun = time.monotonic()
    with out.with_suffix(".log").open("w") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{protocol} failed: see {out.with_suffix('.log')}")
    result = json.loads((out / "result.json").read_text())
    return Measured(result, time.monotonic() - begun, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


def print_table(head: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    for row in (head, ["---"] * len(head), *rows):
        print(f"| {' | '.join(row)} |")
    print(flush=True)


def machine() -> str:
    versions = f"Python {platform.python_version()}, OpenMM {openmm.__version__}"
    return f"{os.cpu_count()} cores ({platform.machine()}), {versions}"
