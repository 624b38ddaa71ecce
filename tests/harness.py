"""One statistical test for every move: paths cut from brute-force dynamics must keep their distribution under it.

Each chain starts from a path of its own, so the chains are independent and in equilibrium from the first move on.
"""

import functools
from dataclasses import dataclass

import numpy as np
from support import LANGEVIN, WELL, Rig, changed

from openmm_rare import Study
from openmm_rare._engines.base import Propagate, Until
from openmm_rare._paths.context import MoveContext
from openmm_rare._paths.driver import drive
from openmm_rare._paths.path import Path

DYNAMICS = {
    "langevin": LANGEVIN | {"temperature": 0.4, "steps_per_frame": 6},
    "brownian": WELL["dynamics"] | {"temperature": 0.5, "timestep": 0.002, "steps_per_frame": 15},
    "andersen": LANGEVIN | {"kind": "andersen", "temperature": 0.4, "steps_per_frame": 6},
}
DIMER = {
    "system": {"model": "wca-dimer", "particles": 9, "density": 0.6, "barrier": 2, "width": 0.25},
    "variables": {"r": "distance(0, 1)"},
    "states": {"A": "r < 1.2", "B": "r > 1.55"},
    "sampling": {"order": "r"},
}
IN_A_BATH = {
    "dimer at constant energy": {"kind": "nve", "energy": 9, "timestep": 0.002, "steps_per_frame": 4},
    "dimer with friction": {
        "kind": "langevin",
        "temperature": 0.8,
        "friction": 1,
        "timestep": 0.002,
        "steps_per_frame": 4,
    },
}
LIMIT = 4.0  # standard errors, for the largest of about ten comparisons


@dataclass
class World:
    rig: Rig
    context: MoveContext
    frames: list

    @property
    def classifier(self):
        return self.context.classifier

    def cut(self, stops, belongs):
        """Every piece from one frame that `stops(order, state)` to the next, if it `belongs(order, state)`."""
        found = []
        for path in self.frames:
            order, state = path.order(), path.state()
            marks = np.flatnonzero(stops(order, state))
            moved = (np.diff(marks) > 1) | (np.abs(np.diff(order[marks])) > 0.25)
            spans = zip(marks[:-1][moved].tolist(), (marks[1:][moved] + 1).tolist(), strict=True)
            found += [(path, a, b) for a, b in spans if belongs(order[a:b], state[a:b])]
        return found


@functools.cache
def world(kind):
    settings = DIMER | {"dynamics": IN_A_BATH[kind]} if kind in IN_A_BATH else changed(WELL, dynamics=DYNAMICS[kind])
    rig = Rig(Study.from_settings(**settings), "compiled")
    requests = [Propagate(rig.thermal(), Until(0), 100_000, rig.random.random()) for _ in range(16)]
    frames = [Path.of(segment).cut(1000, 100_000) for segment in rig.segments(*requests)]
    return World(rig, MoveContext(rig.physics.classifier, rig.momenta), frames)


def drawn(spans, count, random, weigh=None):
    """Paths, with chances in proportion to `weigh(order, state)`."""
    chances = np.array([weigh(path.order()[a:b], path.state()[a:b]) for path, a, b in spans], float) if weigh else None
    picks = random.choice(len(spans), count, p=None if chances is None else chances / chances.sum())
    return [spans[pick][0].cut(*spans[pick][1:]) for pick in picks]


def evolved(world, starts, move, rounds, seed=1):
    """Each chain is a list of paths, which `move(paths, random)` changes in place."""
    chains = [list(paths) for paths in starts]

    def chain(paths, random):
        for _ in range(rounds):
            yield from move(paths, random)

    drive(world.rig.engine, [chain(paths, np.random.default_rng([seed, n])) for n, paths in enumerate(chains)])
    return chains


def worst_shift(before, after, length=lambda path: path.length):
    """In standard errors, over the means and quartiles of the length and of the highest order parameter."""
    shifts = []
    for old, new in zip(zip(*before, strict=True), zip(*after, strict=True), strict=True):
        assert np.mean([a is not b for a, b in zip(old, new, strict=True)]) > 0.3, "the move hardly moves"
        for measure in (length, lambda path: max(path.order())):
            a, b = (np.array(list(map(measure, paths)), float) for paths in (old, new))
            changes = [b - a, *((b > mark) * 1.0 - (a > mark) for mark in np.quantile(a, [0.25, 0.5, 0.75]))]
            shifts += [abs(change.mean()) / (change.std() + 1e-12) * np.sqrt(len(change)) for change in changes]
    return max(shifts)
