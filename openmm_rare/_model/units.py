"""Quantities as users type them, converted once to OpenMM's units: nm, ps, kJ/mol, dalton and bar."""

import math
import re
from typing import Literal

from openmm_rare._errors import InputError

BOLTZMANN = 0.00831446261815324  # kJ/mol/K

Dimension = Literal["time", "rate", "temperature", "energy", "length", "mass", "pressure", "concentration"]

_TIMES = {"fs": 1e-3, "ps": 1.0, "ns": 1e3, "femtosecond": 1e-3, "picosecond": 1.0, "nanosecond": 1e3}
_UNITS: dict[Dimension, dict[str, float]] = {
    "time": _TIMES,
    "rate": {form.format(name): 1 / size for name, size in _TIMES.items() for form in ("/{}", "{}^-1", "{}-1")},
    "temperature": {"k": BOLTZMANN, "kelvin": BOLTZMANN},
    "energy": {"kj/mol": 1.0, "kcal/mol": 4.184, "kilojoule/mole": 1.0, "kilocalorie/mole": 4.184},
    "length": {"nm": 1.0, "nanometer": 1.0, "nanometre": 1.0, "a": 0.1, "å": 0.1, "angstrom": 0.1, "ångström": 0.1},
    "mass": {"amu": 1.0, "da": 1.0, "dalton": 1.0, "u": 1.0, "g/mol": 1.0},
    "pressure": {"bar": 1.0, "atm": 1.01325, "atmosphere": 1.01325, "mpa": 10.0},
    "concentration": {"m": 1.0, "molar": 1.0, "mol/l": 1.0, "mm": 1e-3, "millimolar": 1e-3},
}
_EXAMPLES = {"time": "2 fs", "rate": "5/ps", "temperature": "300 K", "energy": "-50 kJ/mol"}
_EXAMPLES |= {"length": "1 nm", "mass": "4 amu", "pressure": "1 bar", "concentration": "0.15 M"}
_SECONDS = {"s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hour": 3600, "d": 86400, "day": 86400}
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")


def _split(text: str) -> tuple[float, str]:
    """The number and the unit's plain spelling. NaN stands for no number."""
    match = _QUANTITY.fullmatch(text)
    if not match:
        return math.nan, ""
    name = re.sub(r"\s+", "", match[2].lower()).replace("**", "^")
    name = re.sub(r"^1/", "/", name)
    return float(match[1]), re.sub(r"(?<=[a-z]{3})s\b", "", name)


def quantity(value: float | str, dimension: Dimension, *, reduced: bool) -> float:
    """Convert a run file's value. A temperature comes back as kT."""
    if reduced:
        if isinstance(value, str):
            raise InputError(f'this system is in reduced units, so write a bare number, not "{value}".')
        return float(value)
    example = _EXAMPLES[dimension]
    if not isinstance(value, str):
        raise InputError(f'a molecule needs a unit here. Write a string such as "{example}".')
    number, name = _split(value)
    if not math.isfinite(number) or name not in _UNITS[dimension]:
        raise InputError(f'cannot read "{value}" as a {dimension}. Write it like "{example}".')
    return number * _UNITS[dimension][name]


def seconds(value: float | str) -> float:
    """A wall time such as "90 s", "10 min", "2 h" or "1:30:00"."""
    text = str(value).strip()
    if clock := re.fullmatch(r"(\d+):([0-5]\d):([0-5]\d)", text):
        duration = 3600.0 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3])
    else:
        number, name = _split(text)
        duration = number * _SECONDS.get(name, math.nan)
    if not 0 < duration < math.inf:
        raise InputError(f'cannot read "{value}" as a positive duration. Write it like "10 min", "2 h" or "1:30:00".')
    return duration
