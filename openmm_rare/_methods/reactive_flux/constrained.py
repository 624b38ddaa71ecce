"""The mean force: Langevin dynamics with the order parameter held at fixed values, the nodes.

It steps in NumPy and asks the engine only for forces, so it is the same on every platform.
"""

import math
from dataclasses import dataclass

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._errors import RunError
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.momenta import Momenta
from openmm_rare._systems.physics import Physics
from openmm_rare._tags import stored

STEPS = 100  # in a cycle
_SAMPLE_EVERY = 5
_NUDGE = 1e-5  # of the positions, for a central difference


@stored("reactive_flux.constrained_state")
@dataclass(frozen=True, eq=False)
class ConstrainedState:
    """A structure for each node, with the velocities of half a step earlier."""

    positions: Array
    velocities: Array


def _dot(first: Array, second: Array) -> Array:
    return (first * second).sum(axis=(-2, -1), keepdims=True)


def constrained_md(
    state: ConstrainedState,
    nodes: Array,
    friction: float,
    physics: Physics,
    momenta: Momenta,
    random: np.random.Generator,
) -> Routine[tuple[ConstrainedState, Array, Array]]:
    """Run one cycle of constrained dynamics, which also pulls structures that are off their nodes onto them.

    For each node it returns the sum of the weights H^(-1/2), where H = sum |dq/dr|^2 / m, and the weighted sum of the
    slope of ln(density). The weight undoes the constraint's preference for places where the surfaces lie close.
    """
    assert physics.coordinate is not None and physics.dynamics.kT is not None
    read, mobility = physics.coordinate.read, physics.inverse_masses
    kT, dt = physics.dynamics.kT, physics.dynamics.timestep
    kept, tolerance = math.exp(-friction * dt), 1e-7 * np.ptp(nodes)
    x, v = state.positions.copy(), state.velocities.copy()
    order, gradient = read(x)
    weights, slopes = np.zeros(len(nodes)), np.zeros(len(nodes))
    for step, target in enumerate(np.linspace(order, nodes, STEPS + 1)[1:]):
        forces, normal = momenta.forces(x), mobility * gradient
        metric = _dot(gradient, normal)
        if step % _SAMPLE_EVERY == 0:
            weight = metric.ravel() ** -0.5
            weights += weight
            slopes += weight * (_divergence(x, physics, random) + _dot(normal / metric, forces).ravel() / kT)
            yield []
        early = v + dt * mobility * forces
        v = kept * early + np.sqrt(kT * (1 - kept**2) * mobility) * random.standard_normal(x.shape)
        early, v = (part - _dot(gradient, part) / metric * normal for part in (early, v))
        x += dt / 2 * (early + v)
        for _ in range(30):  # SHAKE, by Newton's method
            order, gradient = read(x)
            if np.abs(order - target).max() < tolerance:
                break
            shift = (order - target)[:, None, None] / _dot(gradient, normal) * normal
            x -= shift
            v -= shift / dt
        else:
            raise RunError(
                "the order parameter could not be held fixed, for it has a kink or the dynamics blew up. "
                'Lower dynamics.timestep, or use free_energy = "umbrella".'
            )
    return ConstrainedState(x, v), weights, slopes


def _divergence(positions: Array, physics: Physics, random: np.random.Generator) -> Array:
    """Return the Jacobian term div g, where g = (dq/dr) / (m H) is the displacement that raises q by one.

    It is the change of g along one random direction, whose mean is the divergence (Hutchinson's estimator). That takes
    two gradients, however many atoms q has.
    """
    assert physics.coordinate is not None
    signs = random.choice((-1.0, 1.0), positions.shape)
    gradients = physics.coordinate.read(np.array([positions + _NUDGE * signs, positions - _NUDGE * signs]))[1]
    normals = physics.inverse_masses * gradients
    ahead, behind = normals / _dot(gradients, normals)
    return _dot(signs, ahead - behind).ravel() / (2 * _NUDGE)
