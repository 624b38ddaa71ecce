"""Prints the cluster figures of docs/speed.md: python benchmarks/cluster.py

It starts a Dask scheduler with two worker processes on loopback. To stand in for a GPU, which takes its time and leaves
the cores free, a variable sleeps at every frame.
"""

import os
import shutil
import signal
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from distributed import Client, LocalCluster
from exact import brownian_rate
from harness import WORK, machine, print_table

from openmm_rare import Result, Run, Study
from openmm_rare._methods.retis import method as retis

KT = 0.3
SECONDS = 100
FRAME_SECONDS = {"retis": 0.004, "ffs": 0.002}


def paced(positions: np.ndarray, box: None) -> float:
    if pause := float(os.environ.get("FRAME_SECONDS", 0)):
        time.sleep(pause)
    return positions[0, 0]


def run(method: str, address: str, stop: dict[str, Any], progress: Callable[[Result], object] | None) -> Run:
    study = Study.from_settings(
        seed=1,
        system={"potential": "x^4 - 2*x^2", "start": [-1.0]},
        dynamics={"kind": "brownian", "timestep": 0.002, "temperature": KT, "friction": 1, "steps_per_frame": 5},
        variables={"q": paced},
        states={"A": "q < -0.9", "B": "q > 0.9"},
        sampling={"method": method, "order": "q", method: {"replicas": 4}},
        stop=stop,
        cluster={"scheduler": address, "asynchronous": True},
    )
    return study.run(WORK / "cluster" / method, platform="Reference", workers=2, copies=1, progress=progress)


def right_rate(method: str, client: Client) -> list[str]:
    """A worker is killed in mid-task once there is a rate. The coordinator's time includes the scheduler's."""
    killed, marks = [], []

    def watch(result: Result) -> None:
        if result.rate and "scheduling" in result:
            marks.append((time.process_time(), result["scheduling"]["tasks"]))
            if not killed and (working := [worker for worker, keys in client.processing().items() if keys]):
                os.kill(processes[working[0]], signal.SIGKILL)
                killed.append(working[0])

    processes = client.run(os.getpid)
    result = run(method, client.scheduler.address, {"relative_error": 0.1 if method == "retis" else 0.05}, watch).result
    rate, (seconds, tasks) = result.rate, np.subtract(marks[-1], marks[0])
    assert rate is not None
    gap = (rate.value - brownian_rate(KT)) / rate.stderr
    found = f"{rate.value:.4f} ± {rate.relative_error:.1%} ({gap:+.1f})"
    return [found, str(result["scheduling"]["redone"]), f"{tasks / seconds:.0f}" if method == "retis" else ""]


def busy(method: str, client: Client) -> list[str]:
    """The same run, extended."""
    client.run(_set_pace, FRAME_SECONDS[method])
    done = run(method, client.scheduler.address, {"wall_time": f"{SECONDS} s"}, None)
    client.run(_set_pace, 0)
    last = done.result["scheduling"]
    moves = done.records("moves" if method == "retis" else "trials")
    steps = moves["steps"][(moves["phase"] == 2) & (moves["steps"] > 0)]
    spread = f"{np.quantile(steps, 0.05):.0f} to {steps.max()}"
    return [
        spread,
        f"{last['busy_seconds'] / last['tasks']:.2f}",
        f"{last['busy_seconds'] / last['present_seconds']:.1%}",
    ]


def _set_pace(seconds: float) -> None:
    os.environ["FRAME_SECONDS"] = str(seconds)


if __name__ == "__main__":
    retis._fewest_steps_of_a_task = lambda workers: 0  # each move is to be a task, as for long paths
    print(machine(), f"\nThe exact rate is {brownian_rate(KT):.4f}.\n")
    shutil.rmtree(WORK / "cluster", ignore_errors=True)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **local) as cluster,
        Client(cluster) as client,
    ):
        rows = [[method, *right_rate(method, client), *busy(method, client)] for method in FRAME_SECONDS]
    head = ["rate (standard errors off)", "tasks redone", "tasks in a CPU second of the coordinator"]
    print_table(["method", *head, "steps of a move or batch", "seconds of a task", "workers busy"], rows)
