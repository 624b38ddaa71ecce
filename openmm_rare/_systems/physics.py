"""Everything that an engine needs, and what follows from the System: masses, box and conserved quantities."""

import copy
import math
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import openmm as mm
from openmm import unit

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import FrameClassifier
from openmm_rare._cv.coordinate import Coordinate
from openmm_rare._cv.molecules import bonds, molecule_numbers
from openmm_rare._cv.torsions import parts_that_turn
from openmm_rare._errors import InputError
from openmm_rare._systems.dynamics import Dynamics
from openmm_rare._systems.remarks import Remarks

SMALL = 200  # atoms. Up to here, more replicas are cheap and paths stay in memory
LARGE = 1000  # atoms. From here on threads pay, a Context is dear, and the Reference platform has no chance
_MOST_SOLVENT_MOLECULES = 8  # of the commonest size, that can be part of a solute
_HEAVIEST_HYDROGEN = 4.5  # dalton, with repartitioned masses
NONBONDED_METHODS = ("NoCutoff", "CutoffNonPeriodic", "CutoffPeriodic", "Ewald", "PME", "LJPME")  # by number


@dataclass(frozen=True, eq=False)
class Physics:
    """All that an engine needs: the System, its dynamics, and the classifier of its frames."""

    system: mm.System
    dimensions: int
    dynamics: Dynamics
    classifier: FrameClassifier
    reduced: bool = False  # whether the system is in reduced units
    coordinate: Coordinate | None = None  # the order parameter, for a method that pushes on it

    @cached_property
    def atoms(self) -> int:
        return self.system.getNumParticles()

    @cached_property
    def masses(self) -> Array:
        """The masses in dalton, of shape (atoms, 1)."""
        return np.array([[self.system.getParticleMass(i).value_in_unit(unit.dalton)] for i in range(self.atoms)])

    @cached_property
    def half_kick(self) -> Array:
        """dt / 2m, which turns a force into half a step's change of velocity. Massless particles do not move."""
        half_kick = self.dynamics.timestep / 2 / np.where(self.masses > 0, self.masses, np.inf)
        return np.repeat(half_kick, self.dimensions, axis=1)  # NumPy is slow to broadcast along so short an axis

    @cached_property
    def inverse_masses(self) -> Array:
        """1 / m, of shape (atoms, 1), with 0 for a massless particle."""
        return 1 / np.where(self.masses > 0, self.masses, np.inf)

    @cached_property
    def constrained(self) -> bool:
        return self.system.getNumConstraints() > 0

    @cached_property
    def solute(self) -> Array | None:
        """The atoms whose positions the classifier reads, and those that constraints tie to them.

        The solvent is left out if much of it is read, as by a coordination. None if their velocities cannot be
        changed on their own, or if they are much of the system.
        """
        kernel = self.classifier.kernel
        turning = self.conserves_angular_momentum and self.dynamics.kT is None
        if self.classifier.uses_velocities or turning or not self.dynamics.inertial:
            return None
        pairs = [self.system.getConstraintParameters(n)[:2] for n in range(self.system.getNumConstraints())]
        groups = molecule_numbers(self.atoms, np.array(pairs, dtype=np.int32))
        inputs = [atom for atom, _ in kernel.position_inputs]
        read = np.unique([*inputs, *(atom for measure in kernel.measured for atom in measure.atoms_read)]).astype(int)
        molecules = molecule_numbers(self.atoms, bonds(self.system))
        sizes = np.bincount(molecules)
        of_solvent = sizes[molecules[read]] == np.bincount(sizes).argmax()
        if len(np.unique(molecules[read[of_solvent]])) > _MOST_SOLVENT_MOLECULES:
            read = read[~of_solvent]
        atoms = np.flatnonzero(np.isin(groups, groups[read]))
        return atoms if 0 < len(atoms) <= self.atoms / 3 and self.masses[atoms].all() else None

    @cached_property
    def solvated(self) -> bool:
        """Whether the solute is in a periodic box with much else, which can relax around it at a temperature.

        That takes a Context in which the solute has no mass. Your own integrator would not suit it, and a plugin's
        force may depend on the masses.
        """
        dynamics = self.dynamics
        if self.atoms <= SMALL or dynamics.kT is None or dynamics.drift or dynamics.own:
            return False
        plain = all(map(_is_built_in, self.system.getForces()))
        return plain and self.system.usesPeriodicBoundaryConditions() and self.solute is not None

    @cached_property
    def torsions(self) -> list[tuple[int, int, Array]]:
        """The bonds about which Monte Carlo can turn a part of a molecule, each with the atoms of the lighter part.

        There are none in a periodic or large system, where neighbours are in the way, and none without a temperature.
        """
        free = self.atoms <= SMALL and self.dimensions == 3 and not self.system.usesPeriodicBoundaryConditions()
        if not (free and self.masses.all()) or self.dynamics.kT is None or self.classifier.uses_velocities:
            return []
        return parts_that_turn(bonds(self.system), self.masses[:, 0] > _HEAVIEST_HYDROGEN)

    @property
    def frame_bytes(self) -> int:
        """The size of one frame's positions and velocities."""
        return 16 * self.atoms * self.dimensions

    @cached_property
    def conserves_momentum(self) -> bool:
        pinned = any(not self.system.isVirtualSite(int(i)) for i in np.flatnonzero(self.masses == 0))
        anchored = pinned or any(sees_coordinates(force) for force in self.system.getForces())
        return self.dynamics.kind == "nve" and not anchored

    @cached_property
    def conserves_angular_momentum(self) -> bool:
        return self.conserves_momentum and self.dimensions > 1 and not self.system.usesPeriodicBoundaryConditions()


def _is_built_in(force: mm.Force) -> bool:
    """Return whether a force is one of OpenMM's own, and holds no others that are not."""
    if isinstance(force, mm.CustomCVForce):
        return all(_is_built_in(force.getCollectiveVariable(n)) for n in range(force.getNumCollectiveVariables()))
    name = type(force).__name__
    return type(force) is getattr(mm, name, None) and name not in ("Force", "ATMForce")


def periodic_box(system: mm.System) -> Array | None:
    """Return the box vectors as rows, in nm, or None if the system is not periodic."""
    if not system.usesPeriodicBoundaryConditions():
        return None
    return np.array([edge.value_in_unit(unit.nanometer) for edge in system.getDefaultPeriodicBoxVectors()])


def refuse_long_cutoffs(system: mm.System) -> None:
    """Raise InputError if a periodic force's cutoff is over half of the box."""
    box = periodic_box(system)
    half = math.inf if box is None else box.diagonal().min() / 1.999999  # as in OpenMM
    for force in system.getForces():
        periodic = hasattr(force, "getCutoffDistance") and force.usesPeriodicBoundaryConditions()
        if periodic and (cutoff := force.getCutoffDistance().value_in_unit(unit.nanometer)) > half:
            raise InputError(
                f"the cutoff of {cutoff:g} nm is over half of the box, which is {2 * half:.3g} nm at its thinnest. "
                "Shorten the cutoff, or add solvent."
            )


def sees_coordinates(force: mm.Force, axes: str = "xyz") -> bool:
    """Return whether a force's energy names absolute coordinates, as a wall or a positional restraint does."""
    expressions = []
    if isinstance(force, mm.CustomCVForce):
        inner = (force.getCollectiveVariable(i) for i in range(force.getNumCollectiveVariables()))
        return any(sees_coordinates(variable, axes) for variable in inner)
    if isinstance(force, mm.CustomGBForce):
        expressions += [force.getComputedValueParameters(i)[1] for i in range(force.getNumComputedValues())]
        expressions += [force.getEnergyTermParameters(i)[0] for i in range(force.getNumEnergyTerms())]
    elif isinstance(
        force,
        mm.CustomExternalForce | mm.CustomCompoundBondForce | mm.CustomCentroidBondForce | mm.CustomManyParticleForce,
    ):
        expressions.append(force.getEnergyFunction())
    return any(re.search(rf"\b[{axes}]\d*\b", expression) for expression in expressions)


def copy_of(system: mm.System) -> mm.System:
    """Return a copy of a user's System. Raise InputError if OpenMM cannot serialize it, which is how it copies."""
    try:
        return copy.deepcopy(system)
    except mm.OpenMMException as error:
        raise InputError(
            f"OpenMM cannot serialize the System, which workers and the run directory need: {str(error).rstrip('.')}. "
            "A PythonForce's function must be at the top level of a file, and a plugin must support XmlSerializer."
        ) from error


def for_path_sampling(system: mm.System, remarks: Remarks) -> mm.System:
    """Return a copy without centre-of-mass motion removal, which edits velocities and is no part of the dynamics.

    Raise InputError for Drude particles, and for a barostat or an AndersenThermostat that may not be dropped.
    """
    system = copy_of(system)
    for index in reversed(range(system.getNumForces())):
        name = type(system.getForce(index)).__name__
        if name == "CMMotionRemover":
            remarks.note("dropped the CMMotionRemover, which is no part of the dynamics")
        elif "Barostat" in name:
            why = (
                f"the system holds a {name}, whose volume moves are not dynamics. A run keeps the structure's box, "
                "or the one that system.equilibrate and system.pressure find."
            )
            remarks.drop("barostat", f"the {name}: the box is fixed", why)
        elif name == "AndersenThermostat":
            why = 'the system holds an AndersenThermostat, whose place dynamics.kind = "andersen" takes.'
            remarks.drop("thermostat", "the AndersenThermostat", why)
        elif name == "DrudeForce":
            raise InputError("Drude particles need a thermostat of their own, which no path keeps. Use fixed charges.")
        else:
            continue
        system.removeForce(index)
    return system
