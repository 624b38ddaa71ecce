"""The state in a run's checkpoint: the current paths, and the trees that are still growing."""

from collections.abc import Mapping
from importlib import import_module
from pathlib import Path as File
from typing import TypeVar

from openmm_rare._errors import InputError
from openmm_rare._paths.path import Path
from openmm_rare._sampling.contract import MethodState
from openmm_rare._sampling.records import INSIDE
from openmm_rare._storage.checkpoint import read_checkpoint
from openmm_rare._storage.manifest import Manifest

_T = TypeVar("_T")


def read_state(directory: File, manifest: Manifest) -> MethodState | None:
    """Return the method's committed state, or None if it has not begun."""
    import_module("openmm_rare._methods.registry")  # which tags the classes of every method, and is slow to import
    if manifest.checkpoint is None:
        return None
    return read_checkpoint(manifest.checkpoint.verified(directory), MethodState)


def current_path(directory: File, manifest: Manifest, ensemble: int | str, replica: int) -> Path:
    """Return the path that a replica holds in an ensemble, with all its frames in memory."""
    state = read_state(directory, manifest)
    held = [paths for unit in (state.work_units if state else []) if (paths := by_label(unit.current_paths()))]
    if not held:
        message = "this run has no current paths. The TIS and TPS methods have them, from their burn-in on."
        raise InputError(message, file=str(directory))
    if replica not in range(len(held)):
        raise InputError(f"the replicas are numbered from 0 to {len(held) - 1}.", "replica")
    if ensemble not in held[replica]:
        raise InputError(f"there is no ensemble {ensemble!r}. Choose from: {list(held[replica])}.", "ensemble")
    return held[replica][ensemble].copy(in_memory=True)


def by_label(by_number: Mapping[int, _T]) -> dict[int | str, _T]:
    """Return a mapping from ensembles' numbers in the records, with "0-" in place of that of [0-]."""
    return {"0-" if number == INSIDE else number: value for number, value in by_number.items()}
