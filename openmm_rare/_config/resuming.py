"""What an invocation runs with: a new manifest, or the directory's own with the job restored to its stored inputs."""

import secrets
from pathlib import Path
from typing import NamedTuple

from openmm_rare._config.code_digest import digest
from openmm_rare._config.initial_path import INITIAL_PATH
from openmm_rare._config.job import Job
from openmm_rare._config.restoring import Restoration, openmm_texts
from openmm_rare._config.runfile import flatten
from openmm_rare._errors import InputError
from openmm_rare._storage.manifest import Manifest


class Invocation(NamedTuple):
    """The job and the manifest to run with."""

    job: Job
    manifest: Manifest
    unstored: dict[str, str]  # by name, the XML that the directory has yet to store


def begin_or_resume(job: Job, directory: Path, existing: Manifest | None) -> Invocation:
    """Return what to run in a directory with this manifest, or none. Raise InputError if its samples rule the job out.

    Nothing is written.
    """
    if existing is None or not existing.md_steps:  # with no samples there is nothing to protect
        job.seeds.examine()
        return _begin(job, directory, existing)
    restoration = Restoration(job, directory, existing)
    job, manifest = restoration.checked_job(), restoration.manifest
    if job.seed not in (None, manifest.seed):
        raise InputError(f"the run in {directory} has seed {manifest.seed}. Use that, or give another --out.", "seed")
    if manifest.paths and manifest.path_atoms != job.kept_atoms:
        message = f"the paths in {directory} hold other atoms. Restore it, or give another --out."
        raise InputError(message, "output.atoms")
    if flatten(job.settings).get(INITIAL_PATH) != flatten(manifest.settings).get(INITIAL_PATH):
        job.seeds.examine()  # what the run began with may be gone by now, but not what is newly given
    manifest.settings = job.settings
    return Invocation(job, manifest, restoration.unstored)


def _begin(job: Job, directory: Path, existing: Manifest | None) -> Invocation:
    """Return a new run. It takes over a structure that is being prepared, and its System, if they are the job's."""
    seed = secrets.randbits(31) if job.seed is None else job.seed
    fresh = Manifest(
        seed=seed, settings=job.settings, identity=job.identity, origin=_origin(job), input_rules=job.file.input_rules
    )
    if existing is not None and existing.start:
        restoration = Restoration(job, directory, existing)
        try:
            restored = restoration.job()
        except InputError:
            return Invocation(job, fresh, openmm_texts(job))
        if (origin := _origin(restored)) == existing.origin:
            own = {name: getattr(restoration.manifest, name) for name in ("start", "commits", "openmm", "warnings")}
            manifest = fresh.model_copy(update=own | {"identity": restored.identity, "origin": origin})
            return Invocation(restored, manifest, restoration.unstored)
    return Invocation(job, fresh, openmm_texts(job))


def _origin(job: Job) -> str:
    """Return a digest of all that a prepared structure depends on."""
    keys = {key: value for key, value in job.identity.items() if not key.startswith(("sampling.", "channels."))}
    return digest(repr(sorted(keys.items())).encode() + (job.start.positions.round(4) + 0.0).tobytes())
