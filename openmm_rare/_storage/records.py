"""A table of records as a NetCDF file, with a variable for each column. It is written and read in chunks."""

from collections.abc import Iterable, Iterator, Mapping
from enum import IntEnum
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from openmm_rare._arrays import Array

_CHUNK = 2**15  # records
_CHUNK_BYTES = 2**22
_AXES = ("record", "atom", "spatial")  # of a column that holds coordinates


def _chunk(kind: np.dtype[Any]) -> int:
    """Return the number of records in a chunk."""
    return max(1, min(_CHUNK, _CHUNK_BYTES // kind.itemsize))


def write_records(path: Path, chunks: Iterable[Array], count: int, codes: Mapping[str, type[IntEnum]]) -> None:
    """Write `count` records, given in chunks. `codes` has the enum of each column that holds coded values."""
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("record", count)
        start = 0
        for records in chunks:
            for name in records.dtype.names or ():
                if name not in file.variables:
                    _define(file, name, records[name], min(count, _chunk(records.dtype)), codes.get(name))
                file[name][start : start + len(records)] = records[name]
            start += len(records)


def _define(file: netCDF4.Dataset, name: str, like: Array, chunk: int, codes: type[IntEnum] | None) -> None:
    for axis, size in zip(_AXES[1:], like.shape[1:], strict=False):
        if axis not in file.dimensions:
            file.createDimension(axis, size)
    packing: dict[str, Any] = {"compression": "zlib", "complevel": 1, "chunksizes": (chunk,)} if like.ndim == 1 else {}
    variable = file.createVariable(name, like.dtype, _AXES[: like.ndim], fill_value=False, **packing)
    variable.set_var_chunk_cache(size=16 * _CHUNK)  # the default would hold the whole column
    if codes is not None:  # the CF convention for coded values
        variable.flag_values = np.array(list(codes), dtype=like.dtype)
        variable.flag_meanings = " ".join(code.name.lower() for code in codes)


def read_records(path: Path) -> Iterator[Array]:
    """Yield a file's records in chunks, as structured arrays."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        count, columns = len(file.dimensions["record"]), file.variables
        for variable in columns.values():
            variable.set_var_chunk_cache(size=16 * _CHUNK)
        kind = np.dtype([(name, column.dtype, column.shape[1:]) for name, column in columns.items()])
        for start in range(0, count, _chunk(kind)):
            records = np.empty(min(_chunk(kind), count - start), kind)
            for name, variable in columns.items():
                records[name] = variable[start : start + len(records)]
            yield records
