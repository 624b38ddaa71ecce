"""The systems on which platforms are tested."""

import pickle
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import openmm as mm
from openmm import app, unit

from openmm_rare._arrays import Array
from openmm_rare._cv.regions import build_classifier
from openmm_rare._cv.variables import Variables
from openmm_rare._engines.base import Snapshot
from openmm_rare._engines.choice import Setup
from openmm_rare._paths.momenta import Momenta
from openmm_rare._systems.dynamics import Dynamics
from openmm_rare._systems.models import wca_dimer
from openmm_rare._systems.physics import Physics, periodic_box
from openmm_rare._systems.units import BOLTZMANN

_STEPS_PER_FRAME = 25
_PME = (2.92, 48, 48, 40)  # alpha in 1/nm, and the grid. Left to themselves, platforms round the grid differently


@dataclass(frozen=True)
class Specimen:
    """A system at constant energy, and a thermal start with its forces and energy from the Reference platform."""

    physics: Physics
    start: Snapshot
    energy: float


def protein() -> bytes:
    """Return the pickled `Specimen` of villin in water, with PME and constraints. Its files come with OpenMM."""
    structure = app.PDBFile(str(Path(app.__file__).parent / "data" / "test.pdb"))
    system = app.ForceField("amber99sb.xml", "tip3p.xml").createSystem(
        structure.topology, nonbondedMethod=app.PME, constraints=app.HBonds, removeCMMotion=False
    )
    for force in system.getForces():
        if isinstance(force, mm.NonbondedForce):
            force.setPMEParameters(*_PME)
    context = mm.Context(system, mm.VerletIntegrator(1.0), mm.Platform.getPlatformByName("Reference"))
    context.setPositions(structure.positions)
    context.applyConstraints(1e-8)  # the file has three decimals
    positions = context.getState(getPositions=True).getPositions(asNumpy=True).value_in_unit(unit.nanometer)
    return _pickled(system, positions, 300 * BOLTZMANN)


def model() -> bytes:
    """Return the pickled `Specimen` of a dimer in a bath, for the platforms that run only small systems."""
    dimer = wca_dimer(particles=27, density=0.3, dimensions=3)
    displaced = dimer.positions + 0.02 * np.random.default_rng(0).standard_normal(dimer.positions.shape)
    return _pickled(dimer.system, displaced, 1.0)  # at the minimum there would be no forces to compare


def _pickled(system: mm.System, positions: Array, kT: float) -> bytes:
    variables = Variables({}, len(positions), 3, periodic_box(system))
    classifier = build_classifier(variables, {"A": "distance(0, 1) < 0.01"}, 0, variables.number("distance(0, 1)"))
    physics = Physics(system, 3, Dynamics("nve", 0.002, _STEPS_PER_FRAME, kT=kT), classifier)
    engine = Setup("Reference", copies=1, workers=1).engine(physics, seed=0)
    (velocities,) = Momenta(physics, engine).maxwell(positions[None], np.random.default_rng(0))
    return pickle.dumps(Specimen(physics, *engine.probe.inspect(Snapshot(positions, velocities))))
