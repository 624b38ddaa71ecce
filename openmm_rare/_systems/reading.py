"""Reading a user's files, with errors that say what is wrong with them."""

import gzip
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import openmm as mm

from openmm_rare._errors import InputError
from openmm_rare._systems.encodings import decoded, oddity
from openmm_rare._systems.file_kinds import FileKind, kind_of

_GZIP = b"\x1f\x8b"


def read_bytes(file: Path) -> bytes:
    """Return the contents of a file, which may be gzipped, or raise InputError."""
    try:
        raw = file.read_bytes()
        return gzip.decompress(raw) if raw.startswith(_GZIP) else raw
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {file}: {reason}. Paths are relative to the run file, and use /.") from error


def read_text(file: Path) -> str:
    """Return the decoded text of a file, which may be gzipped, or raise InputError."""
    return decoded(read_bytes(file))


def refuse_other_kinds(file: Path, wanted: FileKind) -> None:
    """Raise InputError if a file is plainly of another kind."""
    if (kind := kind_of(read_bytes(file))) is not None and kind is not wanted:
        raise InputError(f"cannot read {file} as {wanted.value.partition(',')[0]}: it is {kind.value}.")


@contextmanager
def reading(files: Sequence[Path | str], wanted: str) -> Iterator[None]:
    """Turn any error of OpenMM's readers into an InputError that says what the files are, and asks for `wanted`."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ResourceWarning)
            yield
    except InputError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:400].rstrip(".") or type(error).__name__
        causes = "".join(_findings(Path(file)) for file in files)
        raise InputError(f"cannot read {', '.join(map(str, files))} ({reason}).{causes} Give {wanted}.") from error


def _findings(file: Path) -> str:
    """Return sentences on a file's kind and encoding. Most of OpenMM's readers take only plain UTF-8."""
    with suppress(OSError):
        if (raw := file.read_bytes()).startswith(_GZIP):
            return f" {file.name} is gzipped."
        kind, cause = kind_of(raw), oddity(raw)
        encoding = f" {file.name} {cause}: if it is text, save it as plain UTF-8." if cause else ""
        return (f" {file.name} is {kind.value}." if kind else "") + encoding
    return ""


def deserialize(file: Path, kind: type) -> Any:
    """Load an OpenMM object of the given type from an XML file."""
    text, reason = read_text(file), ""
    try:
        loaded = mm.XmlSerializer.deserialize(text)
    except (ValueError, TypeError, mm.OpenMMException) as error:
        loaded, reason = None, f" ({' '.join(str(error).split())[:200]})"
    if not isinstance(loaded, kind):
        raise InputError(
            f"{file} is not a serialized {kind.__name__} that OpenMM can load{reason}.{_findings(file)} "
            "Write it with openmm.XmlSerializer.serialize(), and install the plugin of any force that needs one."
        )
    return loaded
