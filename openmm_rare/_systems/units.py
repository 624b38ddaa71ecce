"""Quantities as users type them, converted once to OpenMM's units: nm, ps, kJ/mol, dalton and bar."""

import math
import re
import unicodedata
from typing import Literal

from openmm_rare._errors import InputError

BOLTZMANN = 0.00831446261815324  # kJ/mol/K

Dimension = Literal["time", "rate", "temperature", "energy", "length", "mass", "pressure", "concentration"]

_TIMES = {"fs": 1e-3, "ps": 1.0, "ns": 1e3, "us": 1e6, "μs": 1e6}
_TIMES |= {"femtosecond": 1e-3, "picosecond": 1.0, "nanosecond": 1e3, "microsecond": 1e6}
_UNITS: dict[Dimension, dict[str, float]] = {
    "time": _TIMES,
    "rate": {f"/{name}": 1 / size for name, size in _TIMES.items()},
    "temperature": {"k": BOLTZMANN, "°k": BOLTZMANN, "kelvin": BOLTZMANN},
    "energy": {
        f"{name}/{amount}": size
        for name, size in {"kj": 1.0, "kilojoule": 1.0, "kcal": 4.184, "kilocalorie": 4.184}.items()
        for amount in ("mol", "mole")
    },
    "length": {"nm": 1.0, "nanometer": 1.0, "nanometre": 1.0, "a": 0.1, "å": 0.1, "angstrom": 0.1, "ångström": 0.1},
    "mass": {"amu": 1.0, "da": 1.0, "dalton": 1.0, "u": 1.0, "g/mol": 1.0},
    "pressure": {"bar": 1.0, "atm": 1.01325, "atmosphere": 1.01325, "mpa": 10.0},
    "concentration": {"m": 1.0, "molar": 1.0, "mol/l": 1.0, "mm": 1e-3, "millimolar": 1e-3},
}
_EXAMPLES = {"time": "2 fs", "rate": "5/ps", "temperature": "300 K", "energy": "-50 kJ/mol"}
_EXAMPLES |= {"length": "1 nm", "mass": "4 amu", "pressure": "1 bar", "concentration": "0.15 M"}
_SECONDS = {
    **dict.fromkeys(("s", "sec", "second"), 1),
    **dict.fromkeys(("m", "min", "minute"), 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour"), 3600),
    **dict.fromkeys(("d", "day"), 86400),
}
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?"
_LONGEST = 200  # characters


def _tidy(text: str) -> str:
    """Return the text in lower case, with plain forms of superscripts, minus, spaces, micro and angstrom."""
    text = unicodedata.normalize("NFKC", re.sub("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+", r"^\g<0>", text))
    text = " ".join(text.lower().replace("\N{MINUS SIGN}", "-").split())
    return text if len(text) <= _LONGEST else ""


def _split(text: str) -> tuple[float, str]:
    """Return the number and the unit's plain spelling. NaN stands for no number."""
    # In "5 1/ps" the second number is part of the unit. In "51/ps" it is not.
    if not (match := re.fullmatch(rf"({_NUMBER})(?: ?\*(?!\*))?(?: 1(?= ?/))?(.*)", _tidy(text))):
        return math.nan, ""
    name = re.sub(r"(?:^|[ _])per[ _]", "/", match[2])
    name = re.sub(r"[ *·]?([a-zμ]+) ?(?:\^|\*\*)? ?(?:-1|\(-1\))$", r"/\1", name).replace(" ", "")
    return float(match[1]), re.sub(r"(?<=[a-zö]{3})s\b", "", name)


def quantity(value: float | str, dimension: Dimension, *, reduced: bool) -> float:
    """Convert a run file's value to OpenMM's units. A temperature comes back as kT."""
    if reduced:
        if isinstance(value, str):
            raise InputError(f'this system is in reduced units, so write a bare number, not "{value}".')
        return float(value)
    example = _EXAMPLES[dimension]
    if not isinstance(value, str):
        raise InputError(f'a molecule needs a unit here. Write a string such as "{example}".')
    number, name = _split(value)
    if not math.isfinite(converted := number * _UNITS[dimension].get(name, math.nan)):
        point = ", with a decimal point" if "," in value else ""
        raise InputError(f'cannot read "{value}" as a {dimension}. Write it like "{example}"{point}.')
    return converted


def seconds(value: float | str) -> float:
    """Convert a wall time such as "90 s", "2 h", "1h30min", "1:30:00" or SLURM's "2-12:00:00" to seconds."""
    text = _tidy(str(value))
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", text):
        duration = sum(float(part or 0) * size for part, size in zip(clock.groups(), (86400, 3600, 60, 1), strict=True))
    else:
        parts = map(_split, re.split(r"(?<=[a-z])(?<![\d.]e) ?(?=\d)", text))
        duration = sum(number * _SECONDS.get(name, math.nan) for number, name in parts)
    if not 0 < duration < math.inf:
        raise InputError(f'cannot read "{value}" as a positive duration. Write it like "10 min", "2 h" or "1:30:00".')
    return duration
