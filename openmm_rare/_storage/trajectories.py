"""Transition paths in the AMBER convention for NetCDF, which MDTraj and VMD read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path as File
from typing import TYPE_CHECKING, Any

import netCDF4
import numpy as np
from openmm.app.internal.unitcell import computeLengthsAndAngles

from openmm_rare._arrays import Array, in_three_dimensions
from openmm_rare._errors import damaged
from openmm_rare._paths.path import Path
from openmm_rare._storage.topology_file import read_topology

if TYPE_CHECKING:
    import mdtraj

ANGSTROMS = 10.0  # in a nanometre
_CHUNK_BYTES = 2**24


def write_paths(
    file: File,
    weighted: Sequence[tuple[Path, float, int]],
    frame_time: float,
    box: Array | None,
    atoms: Sequence[int] | None,
    stride: int,
) -> None:
    """Write paths, each given with its weight and route, one after another into one trajectory.

    It keeps every `stride`-th frame and the last. The variable `path` numbers the paths, and `time` starts again with
    each.
    """
    paths, weights, routes = zip(*weighted, strict=True)
    picks = [np.unique([*range(0, path.length, stride), path.length - 1]) for path in paths]
    lengths = [len(frames) for frames in picks]
    # The convention asks for the classic format, and VMD reads no other.
    with netCDF4.Dataset(file, "w", format="NETCDF3_64BIT_OFFSET") as out:
        out.set_fill_off()
        out.setncatts({"Conventions": "AMBER", "ConventionVersion": "1.0", "program": "openmm-rare"})
        out.programVersion = "1"
        count = len(atoms or paths[0].snapshot(0).positions)
        sizes = {"frame": None, "atom": count, "spatial": 3, "cell_spatial": 3, "cell_angular": 3, "label": 5}
        for name, size in sizes.items():
            out.createDimension(name, size)

        def add(name: str, kind: str, dimensions: tuple[str, ...], values: Array, units: str = "") -> None:
            variable = out.createVariable(name, kind, dimensions)
            if units:
                variable.units = units
            columns.append((variable, values))

        columns: list[tuple[Any, Array]] = []
        add("spatial", "S1", ("spatial",), np.array(list("xyz"), "S1"))
        out.createVariable("coordinates", "f4", ("frame", "atom", "spatial")).units = "angstrom"
        add("time", "f4", ("frame",), np.concatenate(picks) * frame_time, "picosecond")
        add("path", "i4", ("frame",), np.repeat(np.arange(len(paths)), lengths))
        orders = [path.order()[frames] for path, frames in zip(paths, picks, strict=True)]
        add("order", "f8", ("frame",), np.concatenate(orders))
        add("weight", "f8", ("frame",), np.repeat(weights, lengths))
        add("route", "i4", ("frame",), np.repeat(routes, lengths))
        if box is not None:
            cell = np.tile(computeLengthsAndAngles(box), (sum(lengths), 1))
            add("cell_spatial", "S1", ("cell_spatial",), np.array(list("abc"), "S1"))
            add("cell_angular", "S1", ("cell_angular", "label"), np.array(list("alphabeta gamma"), "S1").reshape(3, 5))
            add("cell_lengths", "f8", ("frame", "cell_spatial"), cell[:, :3] * ANGSTROMS, "angstrom")
            add("cell_angles", "f8", ("frame", "cell_angular"), np.degrees(cell[:, 3:]), "degree")
        for variable, values in columns:  # only now: defining a variable after data moves all of the data
            variable[:] = values
        written = 0
        for path, frames in zip(paths, picks, strict=True):
            for positions in _picked(path, frames):
                kept = positions if atoms is None else positions[:, atoms]
                out["coordinates"][written : written + len(kept)] = in_three_dimensions(kept) * ANGSTROMS
                written += len(kept)


def _picked(path: Path, frames: Array) -> Iterator[Array]:
    """Yield the positions of some frames of a path, a few at a time."""
    start = 0
    for positions in path.stretches():
        if len(rows := frames[(start <= frames) & (frames < start + len(positions))] - start):
            yield positions[rows]
        start += len(positions)


@dataclass(frozen=True)
class StoredPath:
    """One path in a trajectory file: `length` frames from the frame `first` on."""

    file: File
    first: int
    length: int
    weight: float
    route: int = -1  # -1 if no routes were known

    def readings(self) -> tuple[Array, Array]:
        """Return the time and the order parameter of each frame."""
        with netCDF4.Dataset(self.file) as stored:
            stored.set_auto_mask(False)
            rows = slice(self.first, self.first + self.length)
            return stored["time"][rows], stored["order"][rows]

    def stretches(self) -> Iterator[tuple[Array, Array]]:
        """Yield positions in nm and their times, a few frames at a time."""
        with netCDF4.Dataset(self.file) as stored:
            stored.set_auto_mask(False)
            size, stop = max(1, _CHUNK_BYTES // (12 * len(stored.dimensions["atom"]))), self.first + self.length
            for start in range(self.first, stop, size):
                rows = slice(start, min(start + size, stop))
                yield stored["coordinates"][rows] * np.float32(1 / ANGSTROMS), stored["time"][rows]


def list_paths(file: File) -> list[StoredPath]:
    """Return the paths in a trajectory file. Without the variable `weight`, they have equal weights."""
    with netCDF4.Dataset(file) as stored:
        stored.set_auto_mask(False)
        _, firsts, lengths = np.unique(stored["path"][:], return_index=True, return_counts=True)
        weights = stored["weight"][:][firsts] if "weight" in stored.variables else np.ones(len(firsts))
        routes = stored["route"][:][firsts] if "route" in stored.variables else np.full(len(firsts), -1)
    columns = (column.tolist() for column in (firsts, lengths, weights, routes))
    return [StoredPath(file, *row) for row in zip(*columns, strict=True)]


def as_trajectory(
    positions: Array, box: Array | None, topology_file: File, topology: "mdtraj.Topology | None" = None
) -> "mdtraj.Trajectory":
    """Return positions in nm as an MDTraj trajectory. Give `topology` if `topology_file` has already been read."""
    import mdtraj  # slow to import

    if (topology := topology or read_topology(topology_file)).n_atoms != positions.shape[1]:
        raise damaged(topology_file)
    frames = mdtraj.Trajectory(positions, topology)
    if box is not None:
        frames.unitcell_vectors = np.tile(box, (len(positions), 1, 1))
    return frames
