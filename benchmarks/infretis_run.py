"""infretis on the double well of its own example, in an environment of its own: wire fencing and infinite swapping."""

import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import tomlkit
from harness import WORK

INTERFACES = [-0.99, -0.8, -0.7, -0.6, -0.5, -0.4, -0.3, 1.0]
_TIMESTEP, _KT, _BLOCKS = 0.025, 0.07, 20


def _settings(moves: int) -> dict[str, object]:
    shooting = {"maxlength": 2000, "allowmaxlength": False, "zero_momentum": False, "n_jumps": 4}
    return {
        "runner": {"workers": 1},
        "simulation": {"interfaces": INTERFACES, "steps": moves, "seed": 1, "load_dir": "load"}
        | {"shooting_moves": ["sh"] * 2 + ["wf"] * 6, "tis_set": shooting},
        "engine": {"class": "turtlemd", "engine": "turtlemd", "timestep": _TIMESTEP, "temperature": _KT}
        | {"boltzmann": 1.0, "subcycles": 1, "box": {"periodic": [False]}}
        | {"integrator": {"class": "LangevinInertia", "settings": {"gamma": 0.3, "beta": 1 / _KT}}}
        | {"potential": {"class": "DoubleWell", "settings": {"a": 1.0, "b": 2.0, "c": 0.0}}}
        | {"particles": {"mass": [1.0], "name": ["Z"], "pos": [[-1.0]]}},
        "orderparameter": {"class": "Position", "index": [0, 0], "periodic": False},
        "output": {"data_dir": "./", "screen": 0, "pattern": False, "delete_old": True},
    }


def _write_first_path(folder: Path, number: int) -> None:
    """A frictionless flight that turns just beyond its interface. Path 0 goes the other way, into the reactant."""
    edge, turn = INTERFACES[0], INTERFACES[max(number - 1, 0)] + 0.05
    side, speed = (1 if number else -1), math.sqrt(2 * (turn**4 - 2 * turn**2 - edge**4 + 2 * edge**2))
    frames = [(edge - side * 0.1 * speed * _TIMESTEP, side * speed)]
    while len(frames) < 3 or side * (frames[-1][0] - edge) > 0:
        x, v = frames[-1]
        v += _TIMESTEP / 2 * (4 * x - 4 * x**3)
        x += _TIMESTEP * v
        frames.append((x, v + _TIMESTEP / 2 * (4 * x - 4 * x**3)))
    (folder / "accepted").mkdir(parents=True)
    (folder / "accepted/first.xyz").write_text("".join(f"1\n# Step: 0\nZ {x} 0 0 {v} 0 0\n" for x, v in frames))
    (folder / "order.txt").write_text("# Cycle: 0\n" + "".join(f"{n} {x}\n" for n, (x, _) in enumerate(frames)))
    (folder / "traj.txt").write_text("# Cycle: 0\n" + "".join(f"{n} first.xyz {n} 1\n" for n in range(len(frames))))


def _rate(data: Path) -> tuple[float, float]:
    """The rate by WHAM, and its relative variance from blocks of successive paths. The first tenth is dropped."""
    lines = [line.replace("----", "0").split() for line in data.read_text().splitlines() if not line.startswith("#")]
    rows = np.array(lines[len(lines) // 10 :], dtype=float)
    length, lambda_max, (shares, weights) = rows[:, 1], rows[:, 2], np.split(rows[:, 3:], 2, axis=1)
    counts = np.divide(shares, weights, out=np.zeros_like(shares), where=weights > 0)
    counts *= shares.sum(axis=0) / counts.sum(axis=0)

    def ratio(top: np.ndarray, bottom: np.ndarray) -> tuple[float, np.ndarray]:
        tops, bottoms = (np.array([block.sum() for block in np.array_split(one, _BLOCKS)]) for one in (top, bottom))
        return tops.sum() / bottoms.sum(), tops / tops.sum() - bottoms / bottoms.sum()

    (stay, stay_pull), (out, out_pull) = (ratio(counts[:, n] * (length - 2), counts[:, n]) for n in (0, 1))
    rate, pulls = 1 / (_TIMESTEP * (stay + out)), -(stay * stay_pull + out * out_pull) / (stay + out)
    for number in range(len(INTERFACES) - 1):
        tried = counts[:, 1 : number + 2].sum(axis=1) * (lambda_max >= INTERFACES[number])
        probability, pull = ratio(tried * (lambda_max >= INTERFACES[number + 1]), tried)
        rate, pulls = rate * probability, pulls + pull
    return rate, float(pulls @ pulls) * _BLOCKS / (_BLOCKS - 1)


def measure(moves: int) -> tuple[float, float, float]:
    """The rate, its relative variance, and the CPU seconds of the whole run."""
    environment, folder = WORK / "peers" / "infretis", WORK / "efficiency" / "infretis"
    if not (environment / "bin" / "infretisrun").exists():
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        subprocess.run([environment / "bin" / "pip", "install", "--quiet", "infretis", "turtlemd"], check=True)
    shutil.rmtree(folder, ignore_errors=True)
    for number in range(len(INTERFACES)):
        _write_first_path(folder / "load" / str(number), number)
    (folder / "infretis.toml").write_text(tomlkit.dumps(_settings(moves)))
    with (folder / "output.log").open("w") as log:
        command = [environment / "bin" / "infretisrun", "-i", "infretis.toml"]
        _, status, usage = os.wait4(subprocess.Popen(command, cwd=folder, stdout=log, stderr=log).pid, 0)
    if status:
        raise SystemExit(f"infretis failed: see {folder / 'output.log'}")
    shutil.rmtree(folder / "load")
    return *_rate(folder / "infretis_data.txt"), usage.ru_utime + usage.ru_stime
