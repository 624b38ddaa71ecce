"""A method's state as a NetCDF file: its dataclasses as JSON, and their arrays end to end. Nothing is pickled.

The names of the dataclasses and of their fields are part of the format. A new field needs a default.
"""

import json
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cache
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import netCDF4
import numpy as np

from openmm_rare._engines.spool import Shelved, Spooled
from openmm_rare._model.arrays import Array

_BATCH = 2**19  # elements written at once, since each write has a fixed cost


def write_checkpoint(path: Path, state: Any, shelved: list[Shelved]) -> None:
    """`shelved` receives the files that the state refers to."""
    pools: dict[str, list[Array]] = {}
    sizes: dict[str, int] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            kind = value.dtype.name
            pools.setdefault(kind, []).append(value)
            sizes[kind] = sizes.get(kind, 0) + value.size
            return {"array": kind, "start": sizes[kind] - value.size, "shape": value.shape}
        if isinstance(value, Shelved):
            shelved.append(value)
        if is_dataclass(value):
            names = [field.name for field in fields(value) if field.metadata.get("stored", True)]
            return {"type": type(value).__name__} | {name: encode(getattr(value, name)) for name in names}
        if isinstance(value, list | tuple):
            return [encode(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    tree = np.frombuffer(json.dumps(encode(state)).encode(), dtype=np.uint8)
    with netCDF4.Dataset(path, "w") as file:
        for name, arrays in {"tree": [tree], **pools}.items():
            file.createDimension(f"{name}_index", sum(array.size for array in arrays))
            _fill(file.createVariable(name, arrays[0].dtype, (f"{name}_index",), fill_value=False), arrays)


def _fill(variable: Any, arrays: list[Array]) -> None:
    batch, start, stop = [], 0, 0
    for number, array in enumerate(arrays, start=1):
        batch.append(array.ravel())
        stop += array.size
        if stop - start >= _BATCH or number == len(arrays):
            variable[start:stop] = np.concatenate(batch)
            batch, start = [], stop


def read_checkpoint(path: Path, kind: type) -> Any:
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        pools = {name: variable[:] for name, variable in file.variables.items()}

    def decode(value: Any, hint: Any) -> Any:
        options = get_args(hint) if isinstance(hint, UnionType) else (hint,)
        if isinstance(value, list):
            container = next(option for option in options if get_origin(option) in (list, tuple))
            return get_origin(container)(decode(item, get_args(container)[0]) for item in value)
        if not isinstance(value, dict):
            return hint(value) if isinstance(hint, type) and issubclass(hint, Enum) else value
        if "array" in value:
            start, shape = value["start"], value["shape"]
            return pools[value["array"]][start : start + int(np.prod(shape))].reshape(shape).copy()
        built = next(option for option in (Spooled, *options) if option.__name__ == value["type"])
        own: dict[str, Any] = {
            name: decode(item, _hints(built)[name]) for name, item in value.items() if name != "type"
        }
        if built is Spooled:
            own["directory"] = path.parent.absolute()
        return built(**own)

    return decode(json.loads(pools["tree"].tobytes()), kind)


@cache
def _hints(kind: type) -> dict[str, Any]:
    return get_type_hints(kind)
