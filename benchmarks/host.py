"""What the host adds to a GPU's time: python benchmarks/host.py [MINUTES [WORKERS ...]]. It needs a quiet machine.

RETIS runs from its start on the device of stand_in.py, at 25 steps a frame. All workers share that one device, and 0
leaves their number to the run.
Bare is the time that the stand-in takes for the same number of steps in one call.
"""

import shutil
import sys
import threading
import time
from pathlib import Path

import numpy as np
import stand_in
from harness import WORK, machine, print_table

from openmm_rare import Study
from openmm_rare._sampling.records import Phase, is_shot


class Written(threading.Thread):
    """Adds up the sizes of all the files that appear in a directory."""

    def __init__(self, directory: Path) -> None:
        super().__init__(daemon=True)
        self.directory, self.sizes, self.done = directory, {}, threading.Event()

    def run(self) -> None:
        while not self.done.wait(1.0):
            self.look()
        self.look()

    def look(self) -> None:
        for file in self.directory.rglob("*"):
            try:
                status = file.stat()
            except FileNotFoundError:
                continue
            if file.is_file() and file.suffix != ".partial":
                self.sizes[file, status.st_ino] = status.st_size


def bare_step() -> float:
    simulation = stand_in.build()
    begun = time.perf_counter()
    simulation.integrator.step(4000)
    return (time.perf_counter() - begun) / 4000


def measured(minutes: float, workers: int | None) -> list[str]:
    study = Study.from_settings(
        seed=1,
        system={"python": f"{stand_in.__file__}:build"},
        dynamics={"steps_per_frame": 25},
        variables={"q": "distance(0, 1) - 10"},
        states={"A": "q < -0.42", "B": "q > 0.42"},
        sampling={"method": "retis", "order": "q"},
        output={"report": False},
        stop={"wall_time": f"{minutes} min", "relative_error": 0.25},
    )
    shutil.rmtree(out := WORK / "host" / str(workers), ignore_errors=True)
    bare, written, marks = bare_step(), Written(out), {}

    def note(result: object) -> None:
        if result.get("replicas") and not marks:  # the first paths are there
            written.look()
            marks.update(time=time.perf_counter(), steps=result["md_steps"], bytes=sum(written.sizes.values()))

    written.start()
    begun = time.perf_counter()
    done = study.run(out, platform="Reference", workers=workers, progress=note)
    ended, steps = time.perf_counter(), done.result["md_steps"]
    written.done.set()
    written.join()
    total, moves = sum(written.sizes.values()), done.records("moves")
    shots = moves[is_shot(moves) & (moves["phase"] != Phase.PREPARATION)]
    cells = [f"{(ended - begun) / (steps * bare):.3f}", f"{total / 1e6 / (ended - begun):.1f}"]
    if marks:
        seconds = ended - marks["time"]
        cells += [
            f"{seconds / ((steps - marks['steps']) * bare):.3f}",
            f"{(total - marks['bytes']) / 1e6 / seconds:.1f}",
        ]
        cells += [f"{np.mean(shots['frames']):.0f}", f"{np.mean(shots['steps']) / 25:.0f}"]
    rate = done.result.rate
    return [
        f"{done.result['workers']}{'' if workers else ', by the timing'}",
        f"{(ended - begun) / 60:.1f}",
        *cells,
        str(rate),
    ]


if __name__ == "__main__":
    print(machine(), end="\n\n")
    minutes, counts = float(sys.argv[1]) if sys.argv[1:] else 30.0, list(map(int, sys.argv[2:])) or [0, 1]
    head = ["workers", "minutes", "over bare", "MB/s", "after the first paths", "MB/s", "frames of a path", "of a move"]
    print_table([*head, "rate"], [measured(minutes, workers or None) for workers in counts])
