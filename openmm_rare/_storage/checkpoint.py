"""A method's state as a NetCDF file: its dataclasses as JSON, and their arrays end to end. Nothing is pickled.

The tags of the dataclasses and the names of their fields are part of the format. `schema.py` says how to change them.
"""

import json
from dataclasses import MISSING, Field, fields
from enum import Enum
from functools import cache
from pathlib import Path
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import netCDF4
import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._errors import RunError
from openmm_rare._frames.disk import DiskFrames, FileRef
from openmm_rare._storage.manifest import FORMAT_VERSION
from openmm_rare._storage.schema import TAG, upgrade
from openmm_rare._tags import stored_classes, tag_of

_BATCH = 2**19  # elements written at once, since each write has a fixed cost


def write_checkpoint(path: Path, state: Any, file_refs: list[FileRef]) -> None:
    """Write `state`, and add the files that it needs to `file_refs`. Raise TypeError for an untagged class."""
    pools: dict[str, list[Array]] = {}
    sizes: dict[str, int] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            kind = value.dtype.name
            pools.setdefault(kind, []).append(value)
            sizes[kind] = sizes.get(kind, 0) + value.size
            return {"array": kind, "start": sizes[kind] - value.size, "shape": value.shape}
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, int | float | str):
            return value
        if isinstance(value, list | tuple):
            return [encode(item) for item in value]
        if isinstance(value, FileRef):
            file_refs.append(value)
        built: type = type(value)
        return {TAG: tag_of(built)} | {field.name: encode(getattr(value, field.name)) for field in stored_fields(built)}

    tree = np.frombuffer(json.dumps(encode(state)).encode(), dtype=np.uint8)
    with netCDF4.Dataset(path, "w") as file:
        file.format_version = FORMAT_VERSION
        for name, arrays in {"tree": [tree], **pools}.items():
            file.createDimension(f"{name}_index", sum(array.size for array in arrays))
            _fill(file.createVariable(name, arrays[0].dtype, (f"{name}_index",), fill_value=False), arrays)


def _fill(variable: Any, arrays: list[Array]) -> None:
    """Write arrays end to end into a NetCDF variable, in batches."""
    batch, start, stop = [], 0, 0
    for number, array in enumerate(arrays, start=1):
        batch.append(array.ravel())
        stop += array.size
        if stop - start >= _BATCH or number == len(arrays):
            variable[start:stop] = np.concatenate(batch)
            batch, start = [], stop


def read_checkpoint(path: Path, kind: type) -> Any:
    """Read a `kind` from a file of any released format. Raise RunError if it holds what this release does not know."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        pools = {name: variable[:] for name, variable in file.variables.items()}
        # The manifest's version would not do: the prepared structure is written once, and outlasts an upgrade.
        version = int(getattr(file, "format_version", 1))
    classes = stored_classes()

    def decode(value: Any, hint: Any) -> Any:
        """Rebuild a value from the JSON tree.

        The tag decides an object's class. The hint only tells a tuple from a list, and an enum from its value.
        """
        if isinstance(value, list):
            container: Any = next((one for one in _options(hint) if get_origin(one) in (list, tuple)), list[Any])
            items = get_args(container)
            if get_origin(container) is list or items[-1] is ...:
                items = items[:1] * len(value)
            return get_origin(container)(decode(*pair) for pair in zip(value, items, strict=True))
        if not isinstance(value, dict):
            enum = _enum(hint)
            return value if value is None or enum is None else enum(value)
        if TAG not in value:
            start, shape = value["start"], value["shape"]
            return pools[value["array"]][start : start + int(np.prod(shape))].reshape(shape).copy()
        if (built := classes.get(tag := value.pop(TAG))) is None:
            raise _unreadable(path, f"an object of the unknown kind '{tag}'")
        hints = _hints(built)
        if unknown := value.keys() - hints.keys():
            raise _unreadable(path, f"a '{tag}' with the unknown field '{min(unknown)}'")
        if missing := required_fields(built) - value.keys():
            raise _unreadable(path, f"a '{tag}' without its field '{min(missing)}'")
        own = {name: decode(item, hints[name]) for name, item in value.items()}
        if built is DiskFrames:
            own["directory"] = path.parent.absolute()
        return built(**own)

    state = decode(upgrade(json.loads(pools["tree"].tobytes()), version), kind)
    if not isinstance(state, kind):
        raise _unreadable(path, f"a '{tag_of(type(state))}' where a '{tag_of(kind)}' belongs")
    return state


@cache
def stored_fields(kind: type) -> tuple[Field[Any], ...]:
    """Return the fields of a dataclass that are written: all but those with the metadata `{"stored": False}`."""
    return tuple(field for field in fields(kind) if field.metadata.get("stored", True))


@cache
def required_fields(kind: type) -> frozenset[str]:
    """Return the names of the stored fields that have no default."""
    return frozenset(
        field.name for field in stored_fields(kind) if field.default is MISSING and field.default_factory is MISSING
    )


@cache
def _hints(kind: type) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {field.name: hints[field.name] for field in stored_fields(kind)}


def _options(hint: Any) -> tuple[Any, ...]:
    return get_args(hint) if get_origin(hint) in (UnionType, Union) else (hint,)


@cache
def _enum(hint: Any) -> type[Enum] | None:
    return next((one for one in _options(hint) if isinstance(one, type) and issubclass(one, Enum)), None)


def _unreadable(path: Path, what: str) -> RunError:
    return RunError(f"{path} holds {what}. Another release may have written it: use that one, or upgrade openmm-rare.")
