"""A System from GROMACS molecules, under the options of OpenMM's `createSystem`."""

from math import cos, radians, sqrt
from typing import Any, NamedTuple

import openmm as mm
from openmm import app, unit

from openmm_rare._systems.formats.gromacs.bonded import BondedForces
from openmm_rare._systems.formats.gromacs.molecules import Molecule, Pair, Term, ordered
from openmm_rare._systems.formats.gromacs.nonbonded import Blocks, nonbonded_forces
from openmm_rare._systems.formats.gromacs.parameters import Parameters

_CONSTRAINABLE = (1, 2, 3, 4)  # functions of [ bonds ]
_CUTOFF = 1.0 * unit.nanometer


class SystemBuilder(NamedTuple):
    """What `create_system` takes in the place of OpenMM's GromacsTopFile."""

    blocks: Blocks
    parameters: Parameters
    topology: app.Topology

    def createSystem(
        self,
        nonbondedMethod: Any = app.NoCutoff,
        nonbondedCutoff: Any = _CUTOFF,
        constraints: Any = None,
        rigidWater: bool = False,
        ewaldErrorTolerance: float = 0.0005,
        removeCMMotion: bool = True,
        hydrogenMass: Any = None,
        switchDistance: Any = None,
        useDispersionCorrection: bool = True,
    ) -> mm.System:
        """Build the System. The file's own constraints always hold, and `rigidWater` adds to them."""
        system = mm.System()
        if (box := self.topology.getPeriodicBoxVectors()) is not None:
            system.setDefaultPeriodicBoxVectors(*box)
        for force in nonbonded_forces(self.blocks, self.parameters):
            if not isinstance(force, mm.CustomBondForce):
                _set_range(force, nonbondedMethod, nonbondedCutoff, switchDistance, useDispersionCorrection)
            if isinstance(force, mm.NonbondedForce):
                force.setEwaldErrorTolerance(ewaldErrorTolerance)
            system.addForce(force)
        bonded = BondedForces(system)
        for molecule, offsets in self.blocks:
            lengths, terms = constrained(molecule, constraints, rigidWater)
            masses = _masses(molecule, None if molecule.is_water and len(lengths) == 3 else hydrogenMass)
            for offset in offsets:
                for mass in masses:
                    system.addParticle(mass)
                for (first, second), length in lengths.items():
                    system.addConstraint(offset + first, offset + second, length)
                for site in molecule.sites:
                    system.setVirtualSite(offset + site.atom, site.at(offset))
            bonded.add(terms + molecule.dihedrals + molecule.maps, offsets)
        if removeCMMotion:
            system.addForce(mm.CMMotionRemover())
        return system


def constrained(molecule: Molecule, constraints: Any, rigid_water: bool) -> tuple[dict[Pair, float], list[Term]]:
    """Return the lengths of a molecule's constraints, and the bonds and angles that stay flexible."""
    lengths, flexible = dict(molecule.constraints), []
    rigid = rigid_water and molecule.is_water
    for term in molecule.bonds:
        wanted = rigid or constraints in (app.AllBonds, app.HAngles)
        wanted |= constraints is app.HBonds and any(map(molecule.is_hydrogen, term.atoms))
        if wanted and term.function in _CONSTRAINABLE and all(molecule.atoms[atom].mass for atom in term.atoms):
            lengths.setdefault(ordered(term.atoms), term.values[0])
        else:
            flexible.append(term)
    for term in molecule.angles:
        hydrogens = sum(map(molecule.is_hydrogen, term.atoms[::2]))
        on_oxygen = molecule.elements[term.atoms[1]] is app.element.oxygen
        wanted = rigid or (constraints is app.HAngles and (hydrogens == 2 or (hydrogens == 1 and on_oxygen)))
        a, b = lengths.get(ordered(term.atoms[:2])), lengths.get(ordered(term.atoms[1:]))
        if wanted and a and b:
            lengths.setdefault(ordered(term.atoms), sqrt(a * a + b * b - 2 * a * b * cos(radians(term.values[0]))))
        else:
            flexible.append(term)
    return lengths, flexible


def _masses(molecule: Molecule, hydrogen_mass: Any) -> list[float]:
    """Return the masses, after each hydrogen has taken what it needs for `hydrogen_mass` from its heavy atom."""
    masses = [atom.mass for atom in molecule.atoms]
    if hydrogen_mass is None:
        return masses
    for link in molecule.links:
        heavy, hydrogen = sorted(link, key=molecule.is_hydrogen)
        if molecule.is_hydrogen(hydrogen) and molecule.elements[heavy] not in (None, app.element.hydrogen):
            moved = hydrogen_mass.value_in_unit(unit.dalton) - masses[hydrogen]
            masses[hydrogen] = hydrogen_mass.value_in_unit(unit.dalton)
            masses[heavy] -= moved
            if masses[heavy] <= 0:
                name = f"{molecule.atoms[heavy].name} of {molecule.name}"
                raise ValueError(f"hydrogenMass leaves {name} no mass. Lower it")
    return masses


def _set_range(force: Any, method: Any, cutoff: Any, switch: Any, correction: bool) -> None:
    if isinstance(force, mm.NonbondedForce):
        force.setNonbondedMethod(getattr(mm.NonbondedForce, repr(method)))
        force.setUseDispersionCorrection(correction)
    elif method is app.LJPME:
        raise ValueError('LJPME needs combination rule 2 and no [ nonbond_params ]. Use nonbondedMethod = "PME"')
    else:
        periodic = method not in (app.NoCutoff, app.CutoffNonPeriodic)
        force.setNonbondedMethod(getattr(mm.CustomNonbondedForce, "CutoffPeriodic" if periodic else repr(method)))
        force.setUseLongRangeCorrection(correction and periodic)
    force.setCutoffDistance(cutoff)
    if switch is not None:
        force.setUseSwitchingFunction(True)
        force.setSwitchingDistance(switch)
