"""Transition paths in the AMBER convention for NetCDF, which MDTraj and VMD read, and their topology as a PDB file."""

from collections.abc import Sequence
from pathlib import Path as File
from typing import TYPE_CHECKING, Any

import netCDF4
import numpy as np
from openmm import app, unit
from openmm.app.internal.unitcell import computeLengthsAndAngles

from openmm_rare._model.arrays import Array, in_three_dimensions
from openmm_rare._model.models import Model
from openmm_rare._paths.path import Path

if TYPE_CHECKING:
    import mdtraj

_ANGSTROMS = 10.0  # in a nanometre


def write_topology(file: File, model: Model) -> None:
    """With no unit cell: the trajectories carry the box."""
    with file.open("w") as stream:
        app.PDBFile.writeModel(model.topology, model.positions * unit.nanometer, stream)
        app.PDBFile.writeFooter(model.topology, stream)


def write_paths(file: File, weighted: Sequence[tuple[Path, float]], frame_time: float, box: Array | None) -> None:
    """One path after another. The variable `path` numbers them, and `time` starts again with each."""
    paths, weights = zip(*weighted, strict=True)
    positions = np.concatenate([in_three_dimensions(path.positions()) for path in paths]) * _ANGSTROMS
    # The convention asks for the classic format, and VMD reads no other.
    with netCDF4.Dataset(file, "w", format="NETCDF3_64BIT_OFFSET") as out:
        out.setncatts({"Conventions": "AMBER", "ConventionVersion": "1.0", "program": "openmm-rare"})
        out.programVersion = "1"
        sizes = {"frame": None, "atom": positions.shape[1], "spatial": 3, "cell_spatial": 3, "cell_angular": 3}
        for name, size in (sizes | {"label": 5}).items():
            out.createDimension(name, size)

        def add(name: str, kind: str, dimensions: tuple[str, ...], values: Array, units: str = "") -> None:
            variable = out.createVariable(name, kind, dimensions)
            if units:
                variable.units = units
            columns.append((variable, values))

        columns: list[tuple[Any, Array]] = []
        add("spatial", "S1", ("spatial",), np.array(list("xyz"), "S1"))
        add("coordinates", "f4", ("frame", "atom", "spatial"), positions, "angstrom")
        add("time", "f4", ("frame",), np.concatenate([np.arange(p.length) * frame_time for p in paths]), "picosecond")
        add("path", "i4", ("frame",), np.repeat(np.arange(len(paths)), [path.length for path in paths]))
        add("order", "f8", ("frame",), np.concatenate([path.order() for path in paths]))
        add("weight", "f8", ("frame",), np.repeat(weights, [path.length for path in paths]))
        if box is not None:
            cell = np.tile(computeLengthsAndAngles(box), (len(positions), 1))
            add("cell_spatial", "S1", ("cell_spatial",), np.array(list("abc"), "S1"))
            add("cell_angular", "S1", ("cell_angular", "label"), np.array(list("alphabeta gamma"), "S1").reshape(3, 5))
            add("cell_lengths", "f8", ("frame", "cell_spatial"), cell[:, :3] * _ANGSTROMS, "angstrom")
            add("cell_angles", "f8", ("frame", "cell_angular"), np.degrees(cell[:, 3:]), "degree")
        for variable, values in columns:  # only now: defining a variable after data moves all of the data
            variable[:] = values


def read_paths(file: File, topology_file: File) -> "list[mdtraj.Trajectory]":
    import mdtraj  # slow to import

    frames = mdtraj.load_netcdf(str(file), top=mdtraj.load_pdb(str(topology_file), no_boxchk=True).topology)
    frames.time = np.asarray(frames.time)  # MDTraj hands on netCDF4's masked array
    with netCDF4.Dataset(file) as stored:
        numbers = np.asarray(stored["path"][:])
    return [frames[numbers == number] for number in np.unique(numbers)]


def read_weights(file: File) -> Array:
    """One for each path. Files without the variable hold paths of equal weight."""
    with netCDF4.Dataset(file) as stored:
        stored.set_auto_mask(False)
        firsts = np.unique(stored["path"][:], return_index=True)[1]
        return stored["weight"][:][firsts] if "weight" in stored.variables else np.ones(len(firsts))


def as_trajectory(positions: Array, box: Array | None, topology_file: File) -> "mdtraj.Trajectory":
    import mdtraj  # slow to import

    frames = mdtraj.Trajectory(positions, mdtraj.load_pdb(str(topology_file), no_boxchk=True).topology)
    if box is not None:
        frames.unitcell_vectors = np.tile(box, (len(positions), 1, 1))
    return frames
