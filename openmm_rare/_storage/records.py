"""A table of records as a NetCDF file, with a variable for each column."""

from collections.abc import Mapping
from enum import IntEnum
from pathlib import Path

import netCDF4
import numpy as np

from openmm_rare._model.arrays import Array


def write_records(path: Path, records: Array, codes: Mapping[str, type[IntEnum]]) -> None:
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("record", len(records))
        for name in records.dtype.names or ():
            variable = file.createVariable(
                name, records.dtype[name], ("record",), compression="zlib", complevel=1, fill_value=False
            )
            variable[:] = records[name]
            if name in codes:  # the CF convention for coded values
                variable.flag_values = np.array(list(codes[name]), dtype=records.dtype[name])
                variable.flag_meanings = " ".join(code.name.lower() for code in codes[name])


def read_records(path: Path) -> Array:
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        columns = [(name, variable.dtype) for name, variable in file.variables.items()]
        records = np.empty(len(file.dimensions["record"]), dtype=columns)
        for name, variable in file.variables.items():
            records[name] = variable[:]
    return records
