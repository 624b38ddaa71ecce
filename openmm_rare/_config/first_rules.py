"""Resuming a run that began under input rules 1, which read some files and selections differently."""

import math
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from openmm_rare._config.job import Job
from openmm_rare._config.stored_system import stored_system
from openmm_rare._errors import InputError
from openmm_rare._storage.store import existing_run

_ENERGY_TOLERANCE, _VALUE_TOLERANCE = 2e-5, 1e-6  # relative. The CPU platform adds up forces in single precision


def began_under_first_rules(directory: Path) -> bool:
    """Return whether a directory holds samples that were made under input rules 1."""
    manifest = existing_run(directory)
    return manifest is not None and manifest.md_steps > 0 and manifest.input_rules == 1


def under_rules_of(job: Job, directory: Path) -> Job:
    """Return the job as the run in `directory` reads its files, with a warning where they mean something else now."""
    if not began_under_first_rules(directory):
        if job.file.input_rules == 1:
            raise InputError("this is only for resuming a run that began under those rules. Remove it.", "input_rules")
        return job
    as_it_was = job.under_rules(1)
    try:
        differences = _differences(as_it_was, job.under_rules(2))
    except InputError as error:
        differences = [f"this release refuses its input ({str(error).rstrip('.')})"]
    if not differences:
        return as_it_was
    warning = (
        "This run goes on as the release that began it read its files, which is not what they mean now: "
        f"{'; '.join(differences)}. Compare with `openmm-rare check`, and start a new run if that is what you meant."
    )
    remarks = as_it_was.source.remarks  # from which a prepared job takes its warnings anew
    source = replace(as_it_was.source, remarks=replace(remarks, warnings=[warning, *remarks.warnings]))
    return replace(as_it_was, source=source, warnings=[warning, *as_it_was.warnings])


def _differences(old: Job, new: Job) -> list[str]:
    """Return how the atoms, the variables and the physics of one run file differ between the two sets of rules."""
    found = []
    for text, atoms in old.selections.items():
        if atoms != (now := new.selections.get(text, atoms)):
            labels = new.labels
            found.append(f"'{text}' is {labels.describe(atoms)} in the run, and now {labels.describe(now)}")
    found += [f"'{text}' now keeps its periodic images" for text in new.fixed_images]
    for name, value in old.start.variables.items():
        if not math.isclose(value, later := new.start.variables[name], rel_tol=_VALUE_TOLERANCE, abs_tol=1e-6):
            found.append(f"{name} starts at {value:.6g} in the run, and now at {later:.6g}")
    before, after = old.start.potential_energy, new.start.potential_energy
    if not math.isclose(before, after, rel_tol=_ENERGY_TOLERANCE, abs_tol=1e-6):
        found.append(f"the potential energy starts at {before:.6g} in the run, and now at {after:.6g}")
    constraints = [job.physics.system.getNumConstraints() for job in (old, new)]
    if constraints[0] != constraints[1]:
        found.append(f"the run has {constraints[0]} constraints, and now there are {constraints[1]}")
    if not np.allclose(old.physics.masses, new.physics.masses):
        found.append("the masses differ")
    if not found and old.source.serialized and new.source.serialized and old.source.serialized != new.source.serialized:
        tree = ElementTree.fromstring(old.source.serialized.xml)
        found += stored_system(tree, new.model.system, new.source.serialized.xml, new.labels, False).own.differences
    return found
