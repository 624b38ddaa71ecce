"""What a run directory of an earlier release, which holds only a digest of its System, can tell about that System."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import openmm as mm

from openmm_rare._config.job import Job
from openmm_rare._config.options import plain
from openmm_rare._config.runfile import SOURCES
from openmm_rare._storage.manifest import TOPOLOGY, Manifest
from openmm_rare._storage.metadata import TopologyMetadata
from openmm_rare._storage.topology_file import has_atoms_of
from openmm_rare._systems.physics import periodic_box

# The keys of [system] that name files, which may have moved, and the box, which the manifest has
_FILES = {plain(key) for key in (*SOURCES, "structure", "coordinates", "parameters", "includeDir", "box")}
_SAME_CHARMM36 = [["8", minor] for minor in "23456"]  # the releases of OpenMM whose files have the same parameters


def contradictions(job: Job, manifest: Manifest, kept: TopologyMetadata | None) -> Iterator[str]:
    """Yield what the directory records of its System, and the job's System has otherwise."""
    masses = job.topology_metadata.atoms.masses
    if kept is not None and len(kept.atoms.masses) != len(masses):
        yield f"there were {len(kept.atoms.masses)} atoms, and now there are {len(masses)}"
    elif kept is not None:
        for atom in np.flatnonzero(~np.isclose(kept.atoms.masses, masses, 1e-6, 0))[:1]:
            change = f"was {kept.atoms.masses[atom]:g}, and is now {masses[atom]:g}"
            yield f"mass of {job.labels.atom(atom)} (index {atom}) {change}"
        if not np.array_equal(kept.atoms.molecules, job.topology_metadata.atoms.molecules):
            yield "the atoms form other molecules"
    old, new = manifest.box, periodic_box(job.physics.system)
    if old is None or new is None:
        if (old is None) != (new is None):
            yield f"the system is {'no longer' if new is None else 'now'} periodic"
    elif "system.pressure" not in manifest.identity and not np.allclose(old, new, 1e-6, 1e-9):
        yield f"the box was {np.round(old, 6).tolist()} nm, and is now {new.round(6).tolist()} nm"
    before, now = (_options(job, settings) for settings in (manifest.settings, job.settings))
    if {*manifest.settings.get("system", {})} & {*SOURCES} == {*job.settings.get("system", {})} & {*SOURCES}:
        for key in dict.fromkeys([*before, *now]):
            if (was := before.get(key, "not set")) != (is_now := now.get(key, "not set")):
                yield f"system.{_spelling(key, manifest, job)} was {was}, and is now {is_now}"


def is_rebuilt_alike(job: Job, manifest: Manifest, directory: Path) -> bool:
    """Return whether the System is known to be the run's, if nothing contradicts it, though its digest differs.

    Under input rules 1 the digest of CHARMM36 depends on Python's hash seed. With none but OpenMM's own files of
    it, the System follows from the options, the box and the atoms, all of which the directory records.
    """
    names = job.settings.get("system", {}).get("forcefield")
    return (
        manifest.input_rules == 1
        and manifest.inventory is not None
        and isinstance(names, list)
        and "charmm36.xml" in names
        and all(name.startswith(("charmm36.xml", "charmm36/")) for name in names)
        and mm.__version__.split(".")[:2] in _SAME_CHARMM36
        and names == manifest.settings["system"].get("forcefield")
        and _are_openmms_own(job, names)
        and has_atoms_of(directory / TOPOLOGY, job.model.topology)
    )


def energy_evidence(job: Job, manifest: Manifest, kept: TopologyMetadata | None) -> str:
    """Return a remark on the starting structure's energy then and now, if the directory allows that."""
    recorded = dict(manifest.understood).get("potential energy")
    if recorded is None or kept is None or kept.start is None or not np.array_equal(kept.start, job.model.positions):
        return ""
    return f" (the starting structure's energy was {recorded}, and is now {job.start.potential_energy:.6g} kJ/mol)"


def _options(job: Job, settings: dict[str, Any]) -> dict[str, Any]:
    """Return the keys of [system] that decide the System by their values alone."""
    table = settings.get("system", {})
    found = {plain(key): value for key, value in table.items() if plain(key) not in _FILES}
    if "forcefield" in table and _are_openmms_own(job, job.settings["system"].get("forcefield", [])):
        found["forcefield"] = table["forcefield"]
    return found


def _are_openmms_own(job: Job, names: list[str] | str) -> bool:
    listed = [names] if isinstance(names, str) else names
    return not any(job.file.path("system.forcefield", name).is_file() for name in listed)


def _spelling(key: str, manifest: Manifest, job: Job) -> str:
    return next(one for one in [*job.settings["system"], *manifest.settings["system"]] if plain(one) == key)
