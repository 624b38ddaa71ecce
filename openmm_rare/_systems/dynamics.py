"""The equations of motion, and the OpenMM integrator for them."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import openmm as mm

from openmm_rare._cv.molecules import molecule_numbers
from openmm_rare._systems.drift import Drift
from openmm_rare._systems.units import BOLTZMANN

Kind = Literal["nve", "langevin", "brownian", "andersen"]


@dataclass(frozen=True)
class OwnIntegrator:
    """A user's CustomIntegrator, whose velocities are on-step."""

    program: str  # its steps, by which it is known
    xml: str


@dataclass(frozen=True)
class Dynamics:
    """The kind of dynamics and its parameters, in OpenMM's units. `nve` has exactly one of `energy` and `kT`.

    For `andersen`, `friction` is the rate at which a particle collides, and so forgets its velocity.
    """

    kind: Kind
    timestep: float
    steps_per_frame: int = 1
    kT: float | None = None
    energy: float | None = None
    friction: float = 0.0
    constraint_tolerance: float = 1e-5
    drift: Drift | None = None
    own: OwnIntegrator | None = None  # the user's integrator, if it is to be used as it is

    @property
    def frame_time(self) -> float:
        return self.timestep * self.steps_per_frame

    @property
    def inertial(self) -> bool:
        return self.kind != "brownian"

    @property
    def collision_chance(self) -> float:
        """The chance that a particle collides in one step, 1 - exp(-friction dt).

        For any thermostat, it is also the share of its velocity that a particle forgets in a step.
        """
        return -math.expm1(-self.friction * self.timestep)

    def integrator(self, system: mm.System, dimensions: int, seed: int) -> mm.Integrator:
        """Return a new integrator. Unless it is the user's own, its velocities are those of half a step earlier."""
        if self.own is not None:
            integrator = mm.XmlSerializer.deserialize(self.own.xml)
            integrator.setRandomNumberSeed(seed)
        elif self.kind == "nve":
            integrator = mm.VerletIntegrator(self.timestep)
        else:
            assert self.kT is not None
            if dimensions < 3 or self.drift or self.kind == "andersen":
                integrator = self._custom_integrator(system, dimensions, self.kT)
            else:
                build = mm.LangevinMiddleIntegrator if self.inertial else mm.BrownianIntegrator
                integrator = build(self.kT / BOLTZMANN, self.friction, self.timestep)
            integrator.setRandomNumberSeed(seed)
        integrator.setConstraintTolerance(self.constraint_tolerance)
        return integrator

    def _custom_integrator(self, system: mm.System, dimensions: int, kT: float) -> mm.CustomIntegrator:
        """Rebuild OpenMM's steps with a drift, with collisions, or with no noise along axes that the model lacks."""
        particles = system.getNumParticles()
        force, definitions = ("drift", f"; {self.drift.per_dof}") if self.drift else ("f", "")
        integrator = mm.CustomIntegrator(self.timestep)
        integrator.addPerDofVariable("free", 0)
        integrator.setPerDofVariableByName(
            "free", [mm.Vec3(*(float(axis < dimensions) for axis in range(3)))] * particles
        )
        if self.kind == "andersen":
            self._add_collision_steps(integrator, system, f"{force}/m{definitions}", kT)
        elif self.inertial:
            kept = math.exp(-self.friction * self.timestep)
            integrator.addComputePerDof("v", f"v + dt*{force}/m{definitions}")
            integrator.addComputePerDof("x", "x + 0.5*dt*v")
            integrator.addComputePerDof("v", f"{kept!r}*v + sqrt({kT * (1 - kept**2)!r}/m)*gaussian*free")
            integrator.addComputePerDof("x", "x + 0.5*dt*v")
        else:
            mobility = self.timestep / self.friction
            step = f"x + {mobility!r}*{force}/m + sqrt({2 * kT * mobility!r}/m)*gaussian*free"
            integrator.addComputePerDof("x", step + definitions)
        return integrator

    def _add_collision_steps(self, integrator: mm.CustomIntegrator, system: mm.System, push: str, kT: float) -> None:
        """Add the middle scheme with Andersen's collisions in place of the friction, which is symmetric in time.

        Atoms that constraints tie together must collide together, or the constraints would cool them. So a group's
        uniform deviate, `lot`, comes from its number and two deviates that all share. Any two groups' are independent.
        """
        integrator.addPerDofVariable("group", 0)
        integrator.setPerDofVariableByName("group", [mm.Vec3(n, n, n) for n in _constrained_groups(system)])
        integrator.addPerDofVariable("unconstrained", 0)
        for name in ("offset", "stride"):
            integrator.addGlobalVariable(name, 0)
            integrator.addComputeGlobal(name, "uniform")
        integrator.addComputePerDof("v", f"v + dt*{push}")
        integrator.addConstrainVelocities()
        integrator.addComputePerDof("x", "x + 0.5*dt*v")
        hit = f"hit=step({self.collision_chance!r} - lot + floor(lot)); lot=offset + group*stride"
        integrator.addComputePerDof("v", f"(1 - hit)*v + hit*sqrt({kT!r}/m)*gaussian*free; {hit}")
        integrator.addComputePerDof("x", "x + 0.5*dt*v")
        integrator.addComputePerDof("unconstrained", "x")
        integrator.addConstrainPositions()
        integrator.addComputePerDof("v", "v + (x - unconstrained)/dt")


def _constrained_groups(system: mm.System) -> list[float]:
    """Return, for each particle, a number that it shares with those that constraints tie it to."""
    pairs = [system.getConstraintParameters(index)[:2] for index in range(system.getNumConstraints())]
    return molecule_numbers(system.getNumParticles(), np.array(pairs, dtype=np.int32)).astype(float).tolist()
