"""Brownian motion in a plane: hard and random landscapes, and exact rates by means that are not the package's."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

HALF_PLANES = {"A": "x < -0.9", "B": "x > 0.9"}
_HIGHEST = 60.0  # kT above the minimum, beyond which cells are left out


@dataclass(frozen=True)
class Plane:
    """One particle of unit mass at unit friction."""

    potential: str
    kT: float
    starts: tuple[tuple[float, float], ...]  # seeds take them in turn
    states: dict[str, str] = field(default_factory=HALF_PLANES.copy)
    order: str | None = "x"
    timestep: float = 0.002

    def tables(self, seed: int) -> dict[str, Any]:
        """Return the tables of a run file, without a method or a stop rule."""
        return {
            "seed": seed,
            "system": {"potential": self.potential, "start": list(self.starts[(seed - 1) % len(self.starts)])},
            "dynamics": {"kind": "brownian", "timestep": self.timestep, "temperature": self.kT, "friction": 1},
            "states": self.states,
            "sampling": {"order": self.order} if self.order else {},
        }

    def exact_rate(self, spacing: float = 0.02, reach: float = 3.0) -> float:
        """Return the rate from A to B, from the committor on a square grid.

        Neighbouring cells are joined with the conductance (kT / h^2) sqrt(p_a p_b), where p = exp(-V / kT). The
        committor q is the potential of that network, and the rate is its current over the sum of p (1 - q).
        """
        centres = np.arange(-reach + spacing / 2, reach, spacing)
        x, y = np.meshgrid(centres, centres, indexing="ij")
        energy = evaluate(self.potential, x, y) / self.kT
        kept = energy < energy.min() + _HIGHEST
        numbers = np.where(kept, np.cumsum(kept).reshape(kept.shape) - 1, -1)
        pairs = np.hstack([[side[:-1].ravel(), side[1:].ravel()] for side in (numbers, numbers.T)])
        first, second = pairs[:, (pairs >= 0).all(axis=0)]
        density = np.exp(energy.min() - energy[kept])
        conductance = self.kT / spacing**2 * np.sqrt(density[first] * density[second])
        links = sparse.csr_array((conductance, (first, second)), shape=(len(density),) * 2)
        steps = sparse.diags_array(1 / (links + links.T).sum(axis=1)) @ (links + links.T)

        in_a, in_b = (evaluate(self.states[name], x, y)[kept] for name in "AB")
        free, committor = np.flatnonzero(~in_a & ~in_b), in_b.astype(float)
        laplacian = sparse.eye_array(len(free)) - steps[free][:, free]
        committor[free] = spsolve(sparse.csc_array(laplacian), (steps @ committor)[free])
        return float(conductance @ (committor[first] - committor[second]) ** 2 / (density @ (1 - committor)))


def evaluate(expression: str, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Evaluate one of this file's own expressions."""
    return eval(expression.replace("^", "**"), {"x": x, "y": y, "exp": np.exp, "tanh": np.tanh})


HARD = {
    "easy": Plane("(x^2 - 1)^2 + 2*y^2", 0.07, ((-1.0, 0.0),)),
    # The lower barrier comes early and the higher one late, so the wrong route is ahead for most of the way.
    "two-routes": Plane(
        "(x^2 - 1)^2*(1 + tanh(3*y)*(0.125 + 0.62*tanh(x))) + (0.15 + 1.2*exp(-4*x^2))*(y^2 - 1)^2",
        0.05,
        ((-1.0, 1.0), (-1.0, -1.0)),
    ),
    # The reactant has two sub-basins, of which one reacts far faster.
    "slow-gate": Plane("(x^2 - 1)^2*(1.1 + 0.25*tanh(3*y)) + 0.6*(y^2 - 1)^2", 0.1, ((-1.0, 1.0), (-1.0, -1.0))),
    # The valley runs backward in x.
    "switchback": Plane(
        "(y^2 - 1)^2 + (x - 2*y^3 + y)^2",
        0.07,
        ((-1.0, -1.0),),
        {"A": "(x + 1)^2 + (y + 1)^2 < 0.04", "B": "(x - 1)^2 + (y - 1)^2 < 0.04"},
        timestep=0.001,
    ),
    # A deep well lies halfway.
    "intermediate": Plane("(x^2 - 1)^2 - 0.7*exp(-12*x^2) + 2*y^2", 0.05, ((-1.0, 0.0),)),
}


def random_plane(number: int) -> Plane:
    """Draw a wall with one to three passes, up to two ridges and up to three wells, and an order parameter or none.

    The passes differ in height, and in how early they come. The first ridge runs from the reactant to the product,
    and may cut the reactant into sub-basins. The order parameter is x, turned by up to 50 degrees.
    """
    random, kT = np.random.default_rng([number, 2026]), 0.08
    passes = random.permutation([-1.1, 0.0, 1.1])[: random.integers(1, 4)]
    cuts = [
        f"{random.uniform(0.45, 0.8):.3f}*(1 + {random.uniform(-0.6, 0.6):.3f}*tanh(2*x))"
        f"*exp(-{random.uniform(4, 8):.3f}*(y - {place + random.uniform(-0.15, 0.15):.3f})^2)"
        for place in passes
    ]
    terms = [f"(x^2 - 1)^2*(1.7 - {' - '.join(cuts)})", f"0.04*y^6 + {random.uniform(-0.08, 0.08):.3f}*y"]
    if random.random() < 0.6:
        terms.append(f"{random.uniform(2, 7) * kT:.3f}*exp(-10*(y - {random.uniform(-0.7, 0.7):.3f})^2)")
    if random.random() < 0.5:
        (x, y), turn = random.uniform((-0.6, -1.2), (0.6, 1.2)), random.uniform(0, math.pi)
        across = f"{math.cos(turn):.3f}*(x - {x:.3f}) + {math.sin(turn):.3f}*(y - {y:.3f})"
        terms.append(f"{random.uniform(2, 6) * kT:.3f}*exp(-12*({across})^2 - 2*((x - {x:.3f})^2 + (y - {y:.3f})^2))")
    for x, y, depth in random.uniform((-1.2, -1.3, 1), (1.2, 1.3, 4), (random.integers(4), 3)):
        terms.append(f"(-{depth * kT:.3f})*exp(-10*((x - {x:.3f})^2 + (y - {y:.3f})^2))")
    turn = math.radians(random.uniform(-50, 50))
    order = f"{math.cos(turn):.3f}*x + {math.sin(turn):.3f}*y" if random.random() < 0.6 else None
    potential = " + ".join(terms).replace("- -", "+ ").replace("+ -", "- ")
    return Plane(potential, kT, ((-1.0, round(random.uniform(-1.2, 1.2), 2)),), order=order)
