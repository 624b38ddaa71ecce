"""What was understood of a run file, as `openmm-rare check` prints it and the report keeps it."""

import math

import numpy as np
from openmm.app.internal.unitcell import computeLengthsAndAngles

from openmm_rare._config.forces import energies_by_force, nonbonded_settings
from openmm_rare._config.job import Job
from openmm_rare._methods.registry import BRUTE_FORCE
from openmm_rare._presentation.text import aligned, warning_lines
from openmm_rare._systems.physics import periodic_box

Rows = list[tuple[str, str]]
_HEAVY_HYDROGEN = 1.1  # dalton


def description(job: Job) -> str:
    """Return what `openmm-rare check` prints: the rows of `understood`, and any warnings."""
    valid = "The run file is valid. These values are for the starting structure at rest."
    seeds = [("initial path", text) for text in job.seeds.examine()]
    return "\n".join([aligned(understood(job) + seeds), valid, *warning_lines(job.warnings + job.sampling.notes)])


def understood(job: Job) -> Rows:
    """Return the system and its physics, the method, the atoms that expressions name, and the starting values."""
    physics, start = job.physics, job.start
    reactant, products = physics.classifier.states[0], physics.classifier.states[1 : 1 + physics.classifier.products]
    energy_unit = "" if job.physics.reduced else " kJ/mol"
    constraints = physics.system.getNumConstraints()
    destination = " or ".join(products) or "wherever paths stay"
    energies = energies_by_force(physics, start.positions) if physics.system.getNumForces() > 1 else []
    return [
        ("system", f"{physics.atoms} particle(s) in {physics.dimensions}D, {constraints} constraint(s)"),
        *([] if physics.reduced else _molecule(job)),
        ("dynamics", f"{physics.dynamics.kind}, a frame every {physics.dynamics.frame_time:g} {job.time_unit}"),
        ("method", f"{_method(job)}, from {reactant} to {destination}"),
        *([("move", job.sampling.user_move.name)] if job.sampling.user_move else []),
        *([("search over", ", ".join(one.name for one in job.candidates))] if job.candidates else []),
        *(_atoms(job) if physics.atoms > 1 else []),
        ("potential energy", f"{start.potential_energy:.6g}{energy_unit}"),
        *(("  of which", f"{energy:.6g} from {name}") for name, energy in energies),
        *((f"variable {name}", f"{value:.6g}") for name, value in start.variables.items()),
        ("state", start.state or f"none: the run will first try to relax the structure into {reactant}"),
    ]


def _method(job: Job) -> str:
    sampling = job.sampling
    return f"{sampling.section.method} ({BRUTE_FORCE} or {sampling.method})" if sampling.automatic else sampling.method


def _molecule(job: Job) -> Rows:
    """Return the box, the nonbonded settings, the constraints, and each difference from the files."""
    system, labels = job.physics.system, job.labels
    rows = [("box", "none: the system is not periodic")]
    if (box := periodic_box(system)) is not None:
        *lengths, alpha, beta, gamma = computeLengthsAndAngles(box)
        angles = ", ".join(f"{math.degrees(angle):.4g}" for angle in (alpha, beta, gamma))
        rows = [("box", f"{' x '.join(f'{length:.5g}' for length in lengths)} nm, at {angles} degrees")]
    rows += [("nonbonded", text) for text in nonbonded_settings(system)]
    pairs = np.array([system.getConstraintParameters(n)[:2] for n in range(system.getNumConstraints())], dtype=int)
    in_water = labels.water[pairs.reshape(-1, 2)].all(axis=1)
    hydrogens = labels.elements.where("H".__eq__)
    to_hydrogen = hydrogens[pairs.reshape(-1, 2)].any(axis=1) & ~in_water
    counts = {"in water": in_water, "of bonds to hydrogen": to_hydrogen, "of other pairs": ~(in_water | to_hydrogen)}
    rows.append(
        ("constraints", ", ".join(f"{mask.sum()} {kind}" for kind, mask in counts.items() if mask.any()) or "none")
    )
    if (heaviest := job.physics.masses[hydrogens].max(initial=0)) > _HEAVY_HYDROGEN:
        rows.append(("hydrogens", f"heavy, up to {heaviest:.4g} amu, which changes the dynamics"))
    return rows + [("note", text) for text in job.source.remarks.notes]


def _atoms(job: Job) -> Rows:
    """Return the atoms of every index and selection."""
    rows = [("index", f"{atom} is {job.labels.atom(atom)}") for atom in job.indices]
    for text, atoms in job.selections.items():
        rows.append(("selection", f"'{text}' is {job.labels.describe(atoms)}"))
        if (shifts := job.fixed_images.get(text)) is not None:
            own = job.model.positions[atoms] + shifts
            spans = (f"{axis} {along.min():.3g} to {along.max():.3g}" for axis, along in zip("xyz", own.T, strict=True))
            rows.append(("", f"extended, in fixed periodic images: {', '.join(spans)}"))
    return rows
