"""Files that are either whole or absent, whenever the process dies."""

import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from openmm_rare._errors import RunError, damaged, unwritable
from openmm_rare._frames.disk import sync

PARTIAL = ".partial"


@contextmanager
def written_whole(path: Path, durable: bool = True) -> Iterator[Path]:
    """Yield a temporary name to write to, then rename that file to `path`, and sync it if it is to be `durable`."""
    temporary = path.with_name(path.name + PARTIAL)
    try:
        path.parent.mkdir(exist_ok=True)
        yield temporary
        if durable:
            sync(temporary)
        temporary.replace(path)
        if durable:
            sync(path.parent)
    except RunError:  # from reading what was to be written
        raise
    except (OSError, RuntimeError) as error:  # netCDF4 reports a full disk as a RuntimeError
        raise unwritable(path, error) from error
    finally:
        temporary.unlink(missing_ok=True)


def write_json(path: Path, content: Any) -> None:
    with written_whole(path) as temporary:
        temporary.write_text(json.dumps(content, indent=1, allow_nan=False) + "\n", encoding="utf-8")


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise damaged(path) from error


def checksum(path: Path) -> int:
    """Return the CRC-32 of a file."""
    total = 0
    with path.open("rb") as file:
        while chunk := file.read(2**20):
            total = zlib.crc32(chunk, total)
    return total
