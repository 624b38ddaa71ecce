"""The folder `states`: frames that do not fit in memory, and the trees that are kept. Workers write here."""

import secrets
from pathlib import Path

import netCDF4
import numpy as np

from openmm_rare._engines.frames import phase_space
from openmm_rare._engines.spool import Shelved, Spool
from openmm_rare._errors import damaged
from openmm_rare._model.arrays import Array, in_three_dimensions
from openmm_rare._paths.tree import STATE_COLUMNS, Tree
from openmm_rare._storage.files import checksum, written_whole


class StateFolder:
    """A file counts only once the manifest lists it. Once its task is over, it is removed if it is not."""

    def __init__(self, directory: Path, spooling: bool = False) -> None:
        self._directory, self._suffix = directory.absolute(), "0"
        self.spool = Spool(self._directory) if spooling else None

    def begin(self, ticket: int) -> None:
        """Names end in the task's ticket, after a number that tells a lost worker's files from its stand-in's."""
        self._suffix = f"{secrets.randbits(32)}-{ticket}"
        if self.spool is not None:
            self.spool.suffix = self._suffix

    def put(self, label: str, frames: Array) -> Shelved:
        name = f"states/frames-{label}-{self._suffix}.nc"
        with written_whole(self._directory / name) as temporary, netCDF4.Dataset(temporary, "w") as file:
            file.createDimension("frame", frames.shape[0])
            file.createDimension("column", frames.shape[1])
            file.createVariable("frames", "f8", ("frame", "column"), fill_value=False)[:] = frames
        return Shelved(name, checksum(self._directory / name), len(frames))

    def get(self, shelved: Shelved, start: int, stop: int) -> Array:
        try:
            with netCDF4.Dataset(self._directory / shelved.name) as file:
                file.set_auto_mask(False)
                return file["frames"][start:stop]
        except OSError as error:
            raise damaged(self._directory / shelved.name) from error

    def put_tree(self, tree: Tree) -> Shelved:
        name, table = f"states/tree-{tree.cycle}-{tree.replica}-{self._suffix}.nc", tree.table()
        with written_whole(self._directory / name) as temporary, netCDF4.Dataset(temporary, "w") as file:
            file.createDimension("index", len(table))
            file.createDimension("spatial", 3)
            for column in STATE_COLUMNS.names or ():
                file.createVariable(column, table[column].dtype, ("index",), fill_value=False)[:] = table[column]
            if tree.box is not None:
                file.createDimension("vector", 3)
                file.createVariable("box", "f8", ("vector", "spatial"))[:] = tree.box
            start = 0
            for frames in tree.chunks(self):
                phase = phase_space(frames, tree.dimensions)
                if not start:
                    file.createDimension("atom", phase.shape[2])
                    for column in ("positions", "velocities"):
                        file.createVariable(column, "f8", ("index", "atom", "spatial"), fill_value=False)
                for number, column in enumerate(("positions", "velocities")):
                    file[column][start : start + len(frames)] = in_three_dimensions(phase[:, number])
                start += len(frames)
        return Shelved(name, checksum(self._directory / name), len(table))


def read_tree_table(path: Path) -> Array:
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        table = np.empty(len(file.dimensions["index"]), STATE_COLUMNS)
        for column in STATE_COLUMNS.names or ():
            table[column] = file[column][:]
    return table


def read_tree_state(path: Path, index: int) -> tuple[Array, Array, Array | None]:
    """Positions, velocities and box."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        return file["positions"][index], file["velocities"][index], file["box"][:] if "box" in file.variables else None
