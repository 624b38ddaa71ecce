"""The trees of stored states that a run keeps, each as a NetCDF file in the folder `states`. Workers write them."""

from pathlib import Path

import netCDF4
import numpy as np

from openmm_rare._arrays import Array, in_three_dimensions
from openmm_rare._frames.disk import FileRef, SpillDirectory
from openmm_rare._frames.layout import phase_space
from openmm_rare._paths.tree import STATE_COLUMNS, Tree
from openmm_rare._storage.files import checksum, written_whole


def write_tree(tree: Tree, files: SpillDirectory) -> FileRef:
    """Write the states of a finished tree, with their positions and velocities, to a new file."""
    name, table = f"states/tree-{tree.cycle}-{tree.replica}-{files.suffix}.nc", tree.table()
    with written_whole(files.directory / name) as temporary, netCDF4.Dataset(temporary, "w") as file:
        file.createDimension("index", len(table))
        file.createDimension("spatial", 3)
        for column in STATE_COLUMNS.names or ():
            file.createVariable(column, table[column].dtype, ("index",), fill_value=False)[:] = table[column]
        if tree.box is not None:
            file.createDimension("vector", 3)
            file.createVariable("box", "f8", ("vector", "spatial"))[:] = tree.box
        start = 0
        for frames in tree.chunks(files):
            phase = phase_space(frames, tree.dimensions)
            if not start:
                file.createDimension("atom", phase.shape[2])
                for column in ("positions", "velocities"):
                    file.createVariable(column, "f8", ("index", "atom", "spatial"), fill_value=False)
            for number, column in enumerate(("positions", "velocities")):
                file[column][start : start + len(frames)] = in_three_dimensions(phase[:, number])
            start += len(frames)
    return FileRef(name, checksum(files.directory / name), len(table))


def read_tree_table(path: Path) -> Array:
    """Return the table of a tree's states, without their positions and velocities."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        table = np.empty(len(file.dimensions["index"]), STATE_COLUMNS)
        for column in STATE_COLUMNS.names or ():
            table[column] = file[column][:]
    return table


def read_tree_state(path: Path, index: int) -> tuple[Array, Array, Array | None]:
    """Return the positions, the velocities and the box of one state of a tree."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        return file["positions"][index], file["velocities"][index], file["box"][:] if "box" in file.variables else None
