"""What the integrator of a user's Simulation says about the dynamics, and whether its paths can be reversed."""

import math
import re
from typing import Any

import openmm as mm
from openmm import unit

from openmm_rare._errors import InputError
from openmm_rare._systems.dynamics import OwnIntegrator
from openmm_rare._systems.units import BOLTZMANN

_BUILT_IN = {
    mm.VerletIntegrator: "nve",
    mm.LangevinMiddleIntegrator: "langevin",
    mm.LangevinIntegrator: "langevin",
    mm.BrownianIntegrator: "brownian",
}
# Those of OpenMM and openmmtools whose step is a symmetric splitting. They end it with on-step velocities.
_SYMMETRIC = {
    **dict.fromkeys(("VelocityVerletIntegrator", "MTSIntegrator"), "nve"),
    **dict.fromkeys(("LangevinIntegrator", "BAOABIntegrator", "GeodesicBAOABIntegrator", "VVVRIntegrator"), "langevin"),
    "MTSLangevinIntegrator": "langevin",
}
_REMEDY = "Use LangevinMiddleIntegrator, VerletIntegrator or BrownianIntegrator."


def integrator_settings(integrator: mm.Integrator, system: mm.System) -> dict[str, Any]:
    """Return the fields of `Dynamics` that an integrator fixes. Raise InputError if it may not be reversible."""
    settings = {
        "timestep": integrator.getStepSize().value_in_unit(unit.picosecond),
        "constraint_tolerance": integrator.getConstraintTolerance(),
    }
    if type(integrator) not in _BUILT_IN:
        return settings | _custom(integrator, system, settings["timestep"])
    settings["kind"] = _BUILT_IN[type(integrator)]
    if settings["kind"] != "nve":
        settings["kT"] = BOLTZMANN * integrator.getTemperature().value_in_unit(unit.kelvin)
        settings["friction"] = integrator.getFriction().value_in_unit(unit.picosecond**-1)
    return settings


def _custom(integrator: mm.Integrator, system: mm.System, timestep: float) -> dict[str, Any]:
    name, package = type(integrator).__name__, type(integrator).__module__.partition(".")[0]
    if "NoseHoover" in name:
        raise InputError(f"a {name} has chain variables, which paths do not carry. {_REMEDY}")
    if name not in _SYMMETRIC or package not in ("openmm", "openmmtools"):
        raise InputError(f"paths of a {name} are not known to be reversible in time. {_REMEDY}")
    splitting: list[str] = []
    if package == "openmmtools" and _SYMMETRIC[name] == "langevin":
        if not hasattr(integrator, "_splitting"):
            raise InputError(f"this release of openmmtools does not tell the splitting of a {name}. {_REMEDY}")
        splitting = integrator._splitting.upper().split()
    if splitting != splitting[::-1]:
        raise InputError(
            f"the splitting {' '.join(splitting)} does not read the same backward, or has a Metropolis test. "
            'Use a symmetric one, such as "V R O R V".'
        )
    if any(map(system.isVirtualSite, range(system.getNumParticles()))):
        raise InputError(f"a {name} takes forces before the virtual sites have moved, and so heats up. {_REMEDY}")
    groups = {group for step in _steps(integrator) for group in re.findall(r"\bf(\d*)\b", step[2])}
    if "" not in groups and not {str(group) for group in force_groups(system)} <= groups:
        raise InputError("the integrator's steps leave out a force group. Give each one a step, or remove its forces.")

    own = own_integrator(integrator)
    settings = {"kind": _SYMMETRIC[name], "own": own}
    if settings["kind"] == "langevin":  # a is the share of the velocity that each of the noise steps keeps
        noise_steps = own.program.count("gaussian")
        settings["friction"] = -math.log(integrator.getGlobalVariableByName("a")) * noise_steps / timestep
        settings["kT"] = integrator.getGlobalVariableByName("kT")
    return settings


def own_integrator(integrator: mm.CustomIntegrator) -> OwnIntegrator:
    """Return a CustomIntegrator's steps and its XML."""
    program = "; ".join(" ".join(map(str, step)) for step in _steps(integrator))
    return OwnIntegrator(program, mm.XmlSerializer.serialize(integrator))


def _steps(integrator: mm.CustomIntegrator) -> list[Any]:
    return [integrator.getComputationStep(index) for index in range(integrator.getNumComputations())]


def force_groups(system: mm.System) -> set[int]:
    """Return the force groups that the system uses, with that of any reciprocal space."""
    groups = {force.getForceGroup() for force in system.getForces()}
    nonbonded = (force for force in system.getForces() if isinstance(force, mm.NonbondedForce))
    return groups | {force.getReciprocalSpaceForceGroup() for force in nonbonded} - {-1}
