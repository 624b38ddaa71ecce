"""Trajectories that a run file names: a file in any format that MDTraj reads, or the paths of another run."""

from pathlib import Path
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.images import toward_start
from openmm_rare._cv.molecules import bonds, made_whole, molecule_centres, molecule_numbers
from openmm_rare._errors import InputError, RunError
from openmm_rare._results.run import Run
from openmm_rare._systems.file_kinds import FileKind, kind_of, trajectory_format
from openmm_rare._systems.models import Model
from openmm_rare._systems.physics import periodic_box
from openmm_rare._systems.remarks import Remarks

_BOX_TOLERANCE = 2e-3  # relative. Some formats keep few digits
_MOST_SCALED = 0.1
_HEAD = 4096  # bytes, by which a file is told


def load_trajectories(source: Path, model: Model, extended: list[list[int]], remarks: Remarks) -> tuple[Array, ...]:
    """Return the positions of each trajectory in a file or a run directory, of shape (frames, atoms, dimensions).

    `extended` has the atoms of each group that keeps the periodic images of the starting structure.
    """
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
    return fitted_trajectories(found, source, model, extended, remarks)


def fitted_trajectories(
    found: list[Any], source: Path, model: Model, extended: list[list[int]], remarks: Remarks
) -> tuple[Array, ...]:
    """Return the positions of MDTraj's trajectories from `source`, in the model's box and with whole molecules."""
    box = periodic_box(model.system)
    for frames in found:
        if frames.n_atoms != len(model.positions):
            raise InputError(
                f"{source} has {frames.n_atoms} atoms, and the system {len(model.positions)}. Give all of them."
            )
        if not (len(frames) and np.isfinite(frames.xyz).all()):
            raise InputError(f"{source} has no frames, or coordinates that are not finite. Repair it.")
    pairs = bonds(model.system, model.topology)
    molecules = molecule_numbers(len(model.positions), pairs)
    trajectories = []
    for frames in found:
        positions, cells = np.array(frames.xyz[..., : model.dimensions], dtype=float), frames.unitcell_vectors
        change = 0.0 if box is None or cells is None else np.abs(cells - box).max() / box.max()
        if box is not None and change > _BOX_TOLERANCE:
            positions = _scaled(positions, cells, box, pairs, molecules, source)
            remarks.note(f"the frames of {source.name} are scaled to the system's box, by up to {change:.1%}")
        positions = made_whole(positions, pairs, box)  # other programs often save molecules in pieces
        for atoms in extended if model.dimensions == 3 else ():
            assert box is not None
            positions = toward_start(positions, model.positions, np.array(atoms), molecules, box)
        trajectories.append(positions)
    return tuple(trajectories)


def _scaled(positions: Array, cells: Array, box: Array, pairs: Array, molecules: Array, source: Path) -> Array:
    """Return frames at constant pressure in the fixed `box`. As under a barostat, each molecule moves as a whole."""
    axes, scaled = positions.shape[-1], []
    for frame, cell in zip(positions, cells.astype(float), strict=True):
        # The same lattice may be given by other vectors, so take those that are nearest to the system's.
        steps = np.rint(box @ np.linalg.pinv(cell))
        if abs(abs(np.linalg.det(steps)) - 1) > 0.5 or np.abs(steps @ cell - box).max() > _MOST_SCALED * box.max():
            raise InputError(
                f"the box in {source} is not the system's, even within {_MOST_SCALED:.0%}. Give a trajectory of "
                "this system, or start from a structure with its box."
            )
        whole = made_whole(frame, pairs, cell := steps @ cell)
        centres, numbers = molecule_centres(whole, molecules)
        stretch = np.linalg.solve(cell, box)[:axes, :axes]
        scaled.append(whole + (centres @ stretch - centres)[numbers])
    return np.array(scaled)


def _read(file: Path, model: Model) -> Any:
    import mdtraj  # slow to import

    own_topology = file.name.lower().removesuffix(".gz").endswith((".pdb", ".gro", ".h5", ".cif", ".pdbx", ".mol2"))
    start = b""
    try:
        with file.open("rb") as stream:
            name = trajectory_format(start := stream.read(_HEAD))
        if own_topology and not name:
            return mdtraj.load(str(file))
        load = getattr(mdtraj, f"load_{name}") if name else mdtraj.load
        return load(str(file), top=mdtraj.Topology.from_openmm(model.topology))
    except Exception as error:  # each of MDTraj's readers has errors of its own
        reason = " ".join(str(error).split())[:300]
        found = kind_of(start)
        kind = f" It is {found.value}." if found and found is not FileKind.TRAJECTORY else ""
        raise InputError(
            f"MDTraj cannot read {file} as a trajectory of {len(model.positions)} atoms: {reason}{kind}"
        ) from error
