"""What `check` shows of a run file."""

from openmm_rare._config.job import Job
from openmm_rare._presentation.text import aligned, warning_lines


def description(job: Job) -> str:
    """Return what `openmm-rare check` prints: the system, the method, the starting structure and any warnings."""
    physics, start = job.physics, job.start
    reactant, products = physics.classifier.states[0], physics.classifier.states[1 : 1 + physics.classifier.products]
    energy_unit = "" if job.physics.reduced else " kJ/mol"
    constraints = physics.system.getNumConstraints()
    destination = " or ".join(products) or "wherever paths stay"
    rows = [
        ("system", f"{physics.atoms} particle(s) in {physics.dimensions}D, {constraints} constraint(s)"),
        ("dynamics", f"{physics.dynamics.kind}, a frame every {physics.dynamics.frame_time:g} {job.time_unit}"),
        ("method", f"{job.sampling.section.method}, from {reactant} to {destination}"),
        *([("move", job.sampling.user_move.name)] if job.sampling.user_move else []),
        *([("search over", ", ".join(one.name for one in job.candidates))] if job.candidates else []),
        ("potential energy", f"{start.potential_energy:.6g}{energy_unit}"),
        *((f"variable {name}", f"{value:.6g}") for name, value in start.variables.items()),
        ("state", start.state or f"none: the run will first try to relax the structure into {reactant}"),
    ]
    valid = "The run file is valid. These values are for the starting structure at rest."
    return "\n".join([aligned(rows), valid, *warning_lines(job.warnings + job.sampling.notes)])
