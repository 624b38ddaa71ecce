"""A System's forces in words: their nonbonded settings, and their energies."""

import copy
from collections.abc import Iterator

import openmm as mm
from openmm import unit

from openmm_rare._arrays import Array, in_three_dimensions
from openmm_rare._engines.openmm.context import Device, potential_energy
from openmm_rare._systems.physics import LARGE, NONBONDED_METHODS, Physics

_GROUPS = 32


def nonbonded_settings(system: mm.System) -> Iterator[str]:
    """Yield the method, cutoff, switching and dispersion correction of each force that has a nonbonded method."""
    for force in system.getForces():
        if not hasattr(force, "getNonbondedMethod"):
            continue
        number = force.getNonbondedMethod()
        method = next((name for name in NONBONDED_METHODS if getattr(force, name, None) == number), "other")
        parts = [method]
        if method != "NoCutoff" and hasattr(force, "getCutoffDistance"):
            parts.append(f"cutoff {force.getCutoffDistance().value_in_unit(unit.nanometer):g} nm")
            if _has(force, "getUseSwitchingFunction"):
                parts.append(
                    f"potential switched from {force.getSwitchingDistance().value_in_unit(unit.nanometer):g} nm"
                )
            corrected = _has(force, "getUseDispersionCorrection") or _has(force, "getUseLongRangeCorrection")
            if corrected and force.usesPeriodicBoundaryConditions():
                parts.append("dispersion correction")
        yield f"{force.getName()}: {', '.join(parts)}"


def _has(force: mm.Force, getter: str) -> bool:
    return hasattr(force, getter) and getattr(force, getter)()


def evaluating_device(physics: Physics) -> Device:
    """Return the device that evaluates the starting structure, which is never a GPU."""
    return Device("Reference" if physics.atoms < LARGE else "CPU")


def energies_by_force(physics: Physics, positions: Array) -> list[tuple[str, float]]:
    """Return the name and the energy of each force. Those beyond OpenMM's last force group share one entry."""
    system = copy.deepcopy(physics.system)
    names = [force.getName() for force in system.getForces()]
    for index, force in enumerate(system.getForces()):
        force.setForceGroup(min(index, _GROUPS - 1))
        if isinstance(force, mm.NonbondedForce):
            force.setReciprocalSpaceForceGroup(-1)
    if len(names) > _GROUPS:
        names[_GROUPS - 1 :] = ["all other forces"]
    context = evaluating_device(physics).context(system, mm.VerletIntegrator(0.001))
    context.setPositions(in_three_dimensions(positions))
    return [(name, potential_energy(context.getState(energy=True, groups={n}))) for n, name in enumerate(names)]
