"""Run files as people type them: from a TOML file or Python's objects to tables in one spelling."""

import datetime
import os
import re
import reprlib
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from openmm_rare._errors import InputError
from openmm_rare._systems.encodings import UNKNOWN, decoded

_MOST_BYTES = 2**20
_MOST_DEPTH = 20
_USERS_NAMES = ("variables", "states", "channels", "options")  # tables whose keys are not ours
_CHOICES = ("model", "kind", "method", "move", "flux", "path_end", "swapping", "scheme", "free_energy", "resume_system")
_AUTOMATIC = ("interfaces", "trials", "points", "store_every")
_SYNTAX_HINTS = {
    "[\u2018\u2019\u201c\u201d\u201e]": "Use straight quotes.",
    "[\u2212\u2013]": "Use the keyboard's minus sign.",
    r"[^\S \t]|\u200b": "It holds an invisible character, such as a no-break space. Type it anew.",
    r'".*\\': "Write a path with /, or in single quotes.",
    r"=\s*-?\d+,\d": "Write a decimal point, not a comma.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true or false in small letters.",
    r"[=\[,]\s*-?(\.\d|\d+\.(?!\d))": "A decimal point needs a digit on each side.",
}


def read_toml(path: Path) -> dict[str, Any]:
    """Return the normalized tables of a TOML file. Raise InputError, with a hint, if it cannot be read."""
    try:
        with path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
        if len(raw) > _MOST_BYTES:
            raise InputError("this is over 1 MB, too large for a run file. Check the name.")
        return normalized(_parsed(decoded(raw)))
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}.", file=str(path)) from error
    except InputError as error:
        error.file = str(path)
        raise


def _parsed(text: str) -> dict[str, Any]:
    lines = text.split("\n")
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise _too_deep() from None
    except ValueError as error:
        position = re.search(r"at line (\d+)", str(error))
        line = lines[int(position[1]) - 1] if position else text.rstrip("\n").rpartition("\n")[2]
        _refuse_code_page(line, lines)
        hint = next(
            (hint for pattern, hint in _SYNTAX_HINTS.items() if re.search(pattern, line)), "Text values need quotes."
        )
        raise InputError(f"this is not valid TOML: {error}. {hint}") from error
    if UNKNOWN in text:  # in a comment it does no harm
        _refuse_code_page(str(normalized(tables)), lines)
    return tables


def _refuse_code_page(content: str, lines: list[str]) -> None:
    """Raise InputError, naming the line, if `content` holds a character that could not be decoded."""
    if UNKNOWN in content:
        found = [number for number, line in enumerate(lines, start=1) if UNKNOWN in line]
        number = next((number for number in found if UNKNOWN in lines[number - 1].partition("#")[0]), found[0])
        raise InputError(f"line {number} is not UTF-8 text, but of some code page. Save the file as UTF-8.")


def normalized(value: Any, key: str | None = "", depth: int = 0) -> Any:
    """Return `value` in the few types that the settings know, with our own keys and choices in small letters.

    `key` is the key that holds it, or None if that is a name of the user's.
    """
    if depth > _MOST_DEPTH:
        raise _too_deep()
    if isinstance(value, Mapping):
        return _table(value, key, depth)
    if isinstance(value, list | tuple | range):
        return [normalized(item, None, depth + 1) for item in value]
    if isinstance(value, str) and (key in _CHOICES or (key in _AUTOMATIC and value.strip().lower() == "auto")):
        return _choice(value)
    # TOML reads 12:00:00 as a time of day, and OpenMM's quantities print as "2 fs".
    if isinstance(value, os.PathLike | datetime.time) or hasattr(value, "unit"):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _table(table: Mapping[str, Any], name: str | None, depth: int) -> dict[str, Any]:
    ours = name is not None and name not in _USERS_NAMES
    found: dict[str, Any] = {}
    for written, value in table.items():
        key = written.lower() if ours else written
        if name == "system" and re.search("[a-z][A-Z]", written) and key not in ("forcefield", "testsystem"):
            key = written  # one of OpenMM's options
        elif name == "sampling" and isinstance(value, Mapping):
            key = _choice(key)
        _add(found, key, normalized(value, key if ours else None, depth + 1))
    return found


def _choice(text: str) -> str:
    return re.sub(r"[\s_]+", "-", text.strip().lower())


def _add(table: dict[str, Any], key: str, value: Any) -> None:
    """Add a key to a table. A table within may come in two parts, as from [sampling] and [Sampling.tis]."""
    if key not in table:
        table[key] = value
    elif isinstance(value, dict) and isinstance(table[key], dict):
        for inner, item in value.items():
            _add(table[key], inner, item)
    else:
        raise InputError(f"{reprlib.repr(key)} is given twice, in different spellings. Remove one.")


def _too_deep() -> InputError:
    return InputError(f"tables and lists nest more than {_MOST_DEPTH} deep. Check the brackets.")
