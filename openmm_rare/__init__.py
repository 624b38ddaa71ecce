"""Rate constants and transition paths of rare events, on OpenMM.

The public interface is the names in `__all__`, here and in the modules `moves`, `ensembles` and `testing`.
Everything else is private and may change.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from openmm_rare._errors import InputError, RunError
    from openmm_rare._results.run import Result, Run
    from openmm_rare._runner.study import Study
    from openmm_rare._statistics.errors import Estimate
    from openmm_rare._systems.forces import double_well_force, potential_force, wca_force
    from openmm_rare._systems.models import Model, lj_cluster, particle_in_potential, tagged_particle, wca_dimer

__all__ = [
    "Estimate",
    "InputError",
    "Model",
    "Result",
    "Run",
    "RunError",
    "Study",
    "double_well_force",
    "lj_cluster",
    "particle_in_potential",
    "potential_force",
    "tagged_particle",
    "wca_dimer",
    "wca_force",
]

# HDF5 can open no file where flock fails, as on some Lustre and NFS mounts. It reads this once, when it is loaded.
# A run needs no such locks: it never changes a file, and has a lock of its own.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")

# Searched in this order on first use, so that importing the package, in a worker or for --help, loads nothing heavy.
_MODULES = ("_errors", "_statistics.errors", "_results.run", "_systems.forces", "_systems.models", "_runner.study")


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("openmm-rare")
    for module_name in _MODULES if name in __all__ else ():
        if hasattr(module := import_module(f"{__name__}.{module_name}"), name):
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
