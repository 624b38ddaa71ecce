"""A statistical test of detailed balance, for any move.

Paths that are cut from plain dynamics are in equilibrium. A move that keeps detailed balance leaves them so, and one
that does not shifts their length, their highest order parameter or their energy.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._errors import InputError, suggest
from openmm_rare._paths.context import Move, MoveContext
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.ensembles.tis import TisEnsemble
from openmm_rare._paths.moves.user import UserMove
from openmm_rare._paths.path import Path
from openmm_rare._runner.move_runner import MoveRunner
from openmm_rare._runner.study import Study

__all__ = ["check_detailed_balance"]

_LIMIT = 4.0  # standard errors. By Student's law a right move exceeds it in at most 1 test of 500
_TRAJECTORIES = 64  # independent ones. The errors come from the scatter between them
_WARM_UP, _FRAMES, _MOST_FRAMES = 1024, 512, 2**20  # of each
_NVE_THINNING = 8
_LEAST_CHANGED = 0.2  # of the paths
_WELL: dict[str, Any] = {
    "system": {"potential": "x^4 - 2*x^2 + 2*(y - x/2)^2", "start": [-1.0, -0.5]},
    "states": {"A": "x < -0.9", "B": "x > 0.9"},
    "sampling": {"order": "x"},
}
_WELL_INTERFACE = -0.6
_DYNAMICS = {
    "langevin": {"timestep": 0.025, "temperature": 0.4, "friction": 1, "steps_per_frame": 6},
    "andersen": {"timestep": 0.025, "temperature": 0.4, "friction": 1, "steps_per_frame": 6},
    "brownian": {"timestep": 0.002, "temperature": 0.5, "friction": 1, "steps_per_frame": 15},
    "nve": {"timestep": 0.025, "temperature": 0.4, "steps_per_frame": 6},
}


def check_detailed_balance(
    move: Move,
    system: str | Study = "langevin",
    *,
    interface: float | None = None,
    paths: int = 4000,
    moves: int = 8,
    kick_size: float = 0.7,
    platform: str = "auto",
    seed: int = 0,
) -> dict[str, float]:
    """Raise AssertionError if `move` does not leave the paths of a TIS ensemble in equilibrium.

    `system` is "langevin", "andersen", "brownian" or "nve", for one particle in a double well in the plane (x, y) with
    the order parameter x. It may also be a `Study`, with an `interface` that plain dynamics reaches often. About so
    many `paths` get so many `moves` each: more of either find a smaller fault. Returns the shift of each quantity
    that was compared, in standard errors.
    """
    if paths < 4 * _TRAJECTORIES or moves < 1:
        raise InputError(f"the test needs at least {4 * _TRAJECTORIES} paths, and one move for each.")
    if isinstance(system, str):
        if system not in _DYNAMICS:
            raise InputError(f"there is no system '{system}'. {suggest(system, _DYNAMICS)}")
        system = Study.from_settings(**_WELL, dynamics={"kind": system} | _DYNAMICS[system])
        interface = _WELL_INTERFACE if interface is None else interface
    elif interface is None:
        raise InputError("with a Study of your own, give an interface that plain dynamics reaches often.")
    runner = MoveRunner(system, platform=platform, seed=seed)
    ensemble = TisEnsemble(runner.classifier, interface)
    before, origins = _equilibrium_paths(runner, ensemble, paths)
    context, checked = replace(runner.context, kick_size=kick_size), UserMove(move)

    outcomes: Counter[str] = Counter()

    def chain(path: Path, random: np.random.Generator) -> Routine[Path]:
        for _ in range(moves):
            trial = yield from checked(path, ensemble, context, random)
            outcomes[trial.outcome.name] += 1
            path = trial.path or path
        return path

    after = runner._run_all(list(map(chain, before, runner.random.spawn(len(before)))))
    old, new = (_quantities(sample, context) for sample in (before, after))
    # A time reversal or a copy changes none of the quantities, and so proves nothing.
    changed = np.any(
        [~np.isclose(old[name], new[name]) for name in ("length", "highest order parameter")], axis=0
    ).mean()
    if changed < _LEAST_CHANGED:
        shares = ", ".join(f"{count / outcomes.total():.0%} {name}" for name, count in outcomes.most_common())
        raise AssertionError(
            f"Only {changed:.0%} of the paths changed, which is too few to judge the move by. The outcomes were "
            f"{shares}. If that is as you meant it, raise `moves`."
        )
    shifts = dict(_shifts(old, new, origins))
    if abs(shifts[worst := max(shifts, key=lambda name: abs(shifts[name]))]) > _LIMIT:
        raise AssertionError(
            f"The move does not keep detailed balance: it shifts the {worst} by {shifts[worst]:+.1f} standard errors."
        )
    return shifts


def _equilibrium_paths(runner: MoveRunner, ensemble: TisEnsemble, count: int) -> tuple[list[Path], Array]:
    """Return about `count` paths from plain dynamics, and the trajectory that each came from.

    A pilot sets the trajectories' length. Ending each at a number of paths would favour short ones.
    """

    def excursions(frames: int) -> list[list[Path]]:
        streams = runner.random.spawn(_TRAJECTORIES)
        return runner._run_all([runner._excursions(ensemble, math.inf, frames, one, _WARM_UP) for one in streams])

    # Without noise, the excursions between two draws of the velocities share one energy, so most are left out.
    wanted = count * (_NVE_THINNING if runner.context.momenta.physics.dynamics.kind == "nve" else 1)
    frames = _FRAMES
    while (found := sum(map(len, groups := excursions(frames)))) < 0.8 * wanted:
        frames = math.ceil(frames * wanted / max(found, 3))
        if frames > _MOST_FRAMES:
            raise InputError("plain dynamics reaches this too seldom for the test. Lower it.", "interface")
    pairs = [(path, origin) for origin, group in enumerate(groups) for path in group]
    picks = runner.random.permutation(len(pairs))[:count]
    return [pairs[pick][0] for pick in picks], np.array([pairs[pick][1] for pick in picks])


def _quantities(paths: list[Path], context: MoveContext) -> dict[str, Array]:
    return {
        "length": np.array([path.length for path in paths], dtype=float),
        "highest order parameter": np.array([path.lambda_max for path in paths]),
        "energy": np.array([context.energy(path.snapshot(path.length // 2)) for path in paths]),
    }


def _shifts(old: dict[str, Array], new: dict[str, Array], origins: Array) -> Iterator[tuple[str, float]]:
    """Yield the change in each quantity's mean, and in the share of paths above each quartile, in standard errors."""
    for name in old:
        changes = {f"mean {name}": new[name] - old[name]}
        for word, mark in zip(("lower", "middle", "upper"), np.quantile(old[name], [0.25, 0.5, 0.75]), strict=True):
            changes[f"{word} quartile of the {name}"] = (new[name] > mark).astype(float) - (old[name] > mark)
        for label, change in changes.items():
            residuals = np.bincount(origins, change - change.mean())
            error = math.sqrt(residuals @ residuals * _TRAJECTORIES / (_TRAJECTORIES - 1))
            yield label, float(change.sum() / error) if error else 0.0
