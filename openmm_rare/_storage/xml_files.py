"""OpenMM's XML as gzipped files."""

import gzip
import zlib
from pathlib import Path

from openmm_rare._errors import damaged

_LEVEL = 3  # of compression. Higher ones take much longer, for files that are hardly smaller


def write_xml(path: Path, text: str) -> None:
    path.write_bytes(gzip.compress(text.encode(), _LEVEL, mtime=0))


def read_xml(path: Path) -> str:
    try:
        return gzip.decompress(path.read_bytes()).decode()
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise damaged(path) from error
