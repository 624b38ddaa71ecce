"""Trajectories that a run file names: a file in any format that MDTraj reads, or the paths of another run."""

from pathlib import Path
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.molecules import bonds, made_whole
from openmm_rare._errors import InputError, RunError
from openmm_rare._results.run import Run
from openmm_rare._systems.models import Model
from openmm_rare._systems.physics import periodic_box

_BOX_TOLERANCE = 2e-3  # relative. Some formats keep few digits


def load_trajectories(source: Path, model: Model) -> tuple[Array, ...]:
    """Return the positions of each trajectory in a file or a run directory, of shape (frames, atoms, dimensions)."""
    if not source.exists():
        raise InputError(f"there is no file or run directory {source}. Check the path.")
    if source.is_dir():
        try:
            found = Run(source).paths()
        except (InputError, RunError) as error:
            raise InputError(str(error)) from error
        if not found:
            raise InputError(f"the run in {source} has kept no paths. Let it run longer, or give another.")
    else:
        found = [_read(source, model)]
    box = periodic_box(model.system)
    for frames in found:
        if frames.n_atoms != len(model.positions):
            raise InputError(
                f"{source} has {frames.n_atoms} atoms, and the system {len(model.positions)}. Give all of them."
            )
        if not (len(frames) and np.isfinite(frames.xyz).all()):
            raise InputError(f"{source} has no frames, or coordinates that are not finite. Repair it.")
        cells = frames.unitcell_vectors
        if box is not None and cells is not None and np.abs(cells - box).max() > _BOX_TOLERANCE * box.max():
            raise InputError(
                f"the box in {source} is not the system's. Give a trajectory at the system's fixed volume."
            )
    pairs = bonds(model.system, model.topology)  # other programs often save molecules in pieces
    return tuple(made_whole(np.array(frames.xyz[..., : model.dimensions], dtype=float), pairs, box) for frames in found)


def _read(file: Path, model: Model) -> Any:
    import mdtraj  # slow to import

    own_topology = file.name.lower().removesuffix(".gz").endswith((".pdb", ".gro", ".h5", ".cif", ".pdbx", ".mol2"))
    try:
        return mdtraj.load(str(file), **({} if own_topology else {"top": mdtraj.Topology.from_openmm(model.topology)}))
    except Exception as error:  # each of MDTraj's readers has errors of its own
        reason = " ".join(str(error).split())[:300]
        raise InputError(
            f"MDTraj cannot read {file} as a trajectory of {len(model.positions)} atoms: {reason}"
        ) from error
