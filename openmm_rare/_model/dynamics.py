"""The equations of motion, and the OpenMM integrator for them."""

import math
from dataclasses import dataclass
from typing import Literal

import openmm as mm

from openmm_rare._model.drift import Drift
from openmm_rare._model.units import BOLTZMANN

Kind = Literal["nve", "langevin", "brownian"]


@dataclass(frozen=True)
class Dynamics:
    """All in OpenMM's units. `nve` has exactly one of `energy` and `kT`."""

    kind: Kind
    timestep: float
    steps_per_frame: int = 1
    kT: float | None = None
    energy: float | None = None
    friction: float = 0.0
    constraint_tolerance: float = 1e-5
    drift: Drift | None = None

    @property
    def frame_time(self) -> float:
        return self.timestep * self.steps_per_frame

    @property
    def inertial(self) -> bool:
        return self.kind != "brownian"

    def integrator(self, particles: int, dimensions: int, seed: int) -> mm.Integrator:
        """A new integrator. With inertia it holds the velocity of half a step before the positions."""
        if self.kind == "nve":
            integrator = mm.VerletIntegrator(self.timestep)
        else:
            assert self.kT is not None
            if dimensions < 3 or self.drift:
                integrator = self._custom_integrator(particles, dimensions, self.kT)
            else:
                build = mm.LangevinMiddleIntegrator if self.inertial else mm.BrownianIntegrator
                integrator = build(self.kT / BOLTZMANN, self.friction, self.timestep)
            integrator.setRandomNumberSeed(seed)
        integrator.setConstraintTolerance(self.constraint_tolerance)
        return integrator

    def _custom_integrator(self, particles: int, dimensions: int, kT: float) -> mm.CustomIntegrator:
        """The same steps as OpenMM's own integrators, with a drift, or no noise along the axes that the model lacks."""
        force, definitions = ("drift", f"; {self.drift.per_dof}") if self.drift else ("f", "")
        integrator = mm.CustomIntegrator(self.timestep)
        integrator.addPerDofVariable("free", 0)
        integrator.setPerDofVariableByName(
            "free", [mm.Vec3(*(float(axis < dimensions) for axis in range(3)))] * particles
        )
        if self.inertial:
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
