"""The tests of the three folders that a run writes to: its own, the temporary one, and the cache of compiled code."""

import os
import shutil
import tempfile
from pathlib import Path

from openmm_rare._doctor.findings import Finding, fault, note
from openmm_rare._doctor.mounts import LOCAL, MEMORY, NETWORK, file_system
from openmm_rare._doctor.writing import ELSEWHERE, examine_writing
from openmm_rare._storage.manifest import LOCK

_TOO_LITTLE, _FOR_PATHS, _FOR_TRIALS = 1e9, 20e9, 5e9  # bytes
_TEMPORARY = ("/tmp", "/var/tmp", "/dev/shm", "/private/tmp")
_LOCAL_DISK = "For a large system, set TMPDIR to a disk of the node's own, with room."


def run_directory(subject: str, directory: Path) -> list[Finding]:
    """Return the findings on the place of a run directory, which need not exist."""
    directory = directory.resolve()
    try:
        folder = _nearest(directory)
        with tempfile.TemporaryDirectory(prefix=".openmm-rare-doctor-", dir=_beside_if_empty(folder)) as scratch:
            kind, free = file_system(folder), shutil.disk_usage(folder).free
            return [
                _room(subject, f"{directory} {_described(kind, free)}", free),
                *examine_writing(subject, Path(scratch), timed=free >= _TOO_LITTLE),
                *_sharing(subject, directory, kind),
            ]
    except OSError as error:
        return [fault(subject, f"cannot write to {directory}: {error.strerror or error}", ELSEWHERE)]


def temporary_directory(subject: str) -> list[Finding]:
    """Return the findings on the temporary directory, to which long trials of a large system go."""
    try:
        folder = Path(tempfile.gettempdir()).resolve()
    except OSError as error:
        return [fault(subject, str(error), "Set TMPDIR to a folder that you may write to.")]
    kind, free, named = file_system(folder), shutil.disk_usage(folder).free, os.environ.get("TMPDIR")
    doubts = {
        f"TMPDIR={named} cannot be written": bool(named and Path(named).resolve() != folder),
        "long trials would go over the network": kind in NETWORK,
        "long trials would count against the job's memory": kind in MEMORY,
        "long trials may not fit": free < _FOR_TRIALS,
    }
    text = "; ".join([f"{folder} {_described(kind, free)}", *(doubt for doubt, holds in doubts.items() if holds)])
    return [note(subject, text, _LOCAL_DISK) if any(doubts.values()) else Finding(subject, text)]


def code_cache(subject: str) -> list[Finding]:
    """Return the findings on where the compiled engine keeps its code, without making that folder."""
    from openmm_rare._engines.compiled.cache import wanted_cache_directory  # Numba is slow to import

    try:
        directory = wanted_cache_directory()
        with tempfile.TemporaryFile(dir=_nearest(directory.resolve()), buffering=0) as file:
            file.write(bytes(2**20))
    except (OSError, RuntimeError) as error:
        text = f"it cannot be written, so small models are compiled at every start: {error}"
        return [note(subject, text, "Set OPENMM_RARE_CACHE to a folder that you may write to.")]
    return [Finding(subject, f"{directory} can be written")]


def _nearest(path: Path) -> Path:
    """Return the path if it exists, and else the nearest one above it that does."""
    return next(place for place in (path, *path.parents) if place.exists())


def _beside_if_empty(folder: Path) -> Path:
    """Return where to test a folder. A run would refuse to start in an empty one while it holds the test's files."""
    alike = folder.parent.stat().st_dev == folder.stat().st_dev
    if not (alike and all(os.access(place, os.R_OK | os.W_OK | os.X_OK) for place in (folder, folder.parent))):
        return folder
    return folder.parent if all(entry.name == LOCK for entry in folder.iterdir()) else folder


def _described(kind: str | None, free: float) -> str:
    return f"({f'{kind}, ' if kind else ''}{free / 1e9:,.1f} GB free)"


def _room(subject: str, text: str, free: float) -> Finding:
    if free < _TOO_LITTLE:
        return fault(subject, f"{text} is all but full", "Make room, or choose another place.")
    if free < _FOR_PATHS:
        return note(subject, f"{text} has little room", "The paths of a solvated system take 10 GB or more.")
    return Finding(subject, text)


def _sharing(subject: str, directory: Path, kind: str | None) -> list[Finding]:
    """Return a finding if the directory is temporary, or on a cluster looks like one that other nodes do not see."""
    if kind in NETWORK:
        return []
    on_cluster = any(map(os.environ.get, ("SLURM_JOB_ID", "PBS_JOBID"))) or any(map(shutil.which, ("sbatch", "qsub")))
    folders = [*_TEMPORARY, *filter(None, [os.environ.get("TMPDIR")])]
    temporary = kind in MEMORY or any(directory.is_relative_to(Path(folder).resolve()) for folder in folders)
    if on_cluster and (temporary or kind in LOCAL):
        text = "it looks local to this node. Workers on other nodes, or the next job, would not find the run"
        return [(fault if temporary else note)(subject, text, "Choose a place that all the nodes share.")]
    if temporary:
        return [note(subject, "it is temporary, and may be emptied", "Keep a long run somewhere else.")]
    return []
