"""The topology and parameter cards in CHARMM's files, whatever the files are called.

A file is a residue topology, parameters, a script that holds or names those, or a list of file names.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from openmm_rare._errors import InputError
from openmm_rare._systems.remarks import Remarks
from openmm_rare._systems.structures import read_text

_SCRIPT = re.compile(r"(READ\s+(RTF|PARA)|OPEN\s|STRE\w*\s)", re.IGNORECASE)
_TOPOLOGY = re.compile(r"(RESI|PRES)\w*\s|\d+(\s+\d+)?$", re.IGNORECASE)
_SECTION = re.compile(r"(ATOM|MASS|BOND|ANGL|THET|DIHE|PHI|IMPR|IMPH|CMAP|NONB|NBON|NBFI|HBON|END$)", re.IGNORECASE)
_HARMLESS = {"BOML", "WRNL", "PRNL", "CLOS", "IOFO", "END", "ENDI", "ELSE", "LABE", "CALC", "INCR", "DECR", "ECHO"}


class Line(NamedTuple):
    number: int
    text: str  # without its comment, and with the lines that continue it


class Card(NamedTuple):
    """What one READ RTF or READ PARAMETER command reads."""

    file: Path
    lines: list[Line]
    is_topology: bool


def read_cards(files: Sequence[Path], remarks: Remarks) -> list[Card]:
    """Return the cards of the files, and of the files that they name, in the order in which CHARMM reads them."""
    return [card for file in files for card in _cards(file, (), remarks)]


def _cards(file: Path, callers: tuple[Path, ...], remarks: Remarks) -> Iterator[Card]:
    if file.resolve() in map(Path.resolve, callers):
        raise InputError(f"{file} leads back to itself. Break the circle.")
    lines = _lines(file)
    content = [line.text for line in lines if not line.text.startswith("*")]
    if any(map(_SCRIPT.match, content)):
        yield from _script(lines, (*callers, file), remarks)
    elif content and all(re.fullmatch(r"\S*[./]\S+", text) for text in content):
        for name in content:
            yield from _cards(_named(name, (*callers, file)), (*callers, file), remarks)
    elif content and (_TOPOLOGY.match(content[0]) or any(text[:5].upper() in ("RESI ", "PRES ") for text in content)):
        yield Card(file, lines, True)
    elif content and _SECTION.match(content[0]):
        yield Card(file, lines, False)
    else:
        raise InputError(
            f"{file} has no CHARMM parameters. Give .rtf, .prm and .str files, or a toppar.str that names them."
        )


def _lines(file: Path) -> list[Line]:
    lines: list[Line] = []
    continued = False
    for number, raw in enumerate(read_text(file).splitlines(), 1):
        if text := raw.partition("!")[0].strip():
            if continued:
                number, before = lines.pop()
                text = f"{before} {text}"
            continued = text.split()[-1] == "-" and not text.startswith("*")
            lines.append(Line(number, text[:-1].strip() if continued else text))
        elif not raw.strip():
            continued = False
    return [line for line in lines if line.text]


def _named(name: str, callers: tuple[Path, ...]) -> Path:
    """Return the file of this name beside the one that names it, or else beside one that led there."""
    for caller in reversed(callers):
        for spelling in (name, name.lower()):  # CHARMM turns a name without quotes into small letters
            if (file := caller.parent / spelling).is_file():
                return file
    raise InputError(f"{callers[-1]} names {name}, which is not there. Such paths are relative to its folder.")


def _script(lines: list[Line], callers: tuple[Path, ...], remarks: Remarks) -> Iterator[Card]:
    """Follow the SET, OPEN, READ and STREAM commands of a script, which is the last of `callers`."""
    file, rest = callers[-1], iter(lines)
    variables: dict[str, str] = {}
    units: dict[str | None, str | None] = {}
    depth = 0  # of IF blocks

    def value(word: re.Match[str]) -> str:
        return variables.get((word[1] or word[2]).upper(), word[0])

    for number, written in rest:
        words = [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', re.sub(r"@\{(\w+)\}|@(\w+)", value, written))]
        keys = [word[:4].upper() for word in words]
        if written.startswith("*") or not words:
            continue
        command, name, unit = keys[0], _after("NAME", words), _after("UNIT", words)
        chooses = {"READ", "STRE", "OPEN", "GOTO", "RETU"}.intersection(keys if command == "IF" else keys[:1])
        if command == "GOTO" or (chooses and (depth or command == "IF")):
            raise InputError(
                f"line {number} of {file} chooses what to read by a condition or a jump, which only CHARMM can follow. "
                "List the files themselves."
            )
        if command in ("RETU", "STOP"):
            return
        if command in ("IF", "ENDI"):
            depth += (keys[-1] == "THEN") - (command == "ENDI")
            if "SET" in keys[:-1]:  # its value is now unknown
                variables.pop(words[keys.index("SET") + 1].upper(), None)
        elif command == "SET" and len(words) > 1:
            variables.pop(words[1].upper(), None)
            if not depth and (given := [word for word in words[2:] if word != "="]):
                variables[words[1].upper()] = " ".join(given)
        elif command == "OPEN":
            units[unit] = name
        elif command == "STRE" and len(words) > 1:
            yield from _cards(_named(units.get(unit) or name or words[1], callers), callers, remarks)
        elif command == "READ" and keys[1:2] in (["RTF"], ["PARA"]):
            if name := name or units.get(unit):
                yield Card(source := _named(name, callers), _lines(source), keys[1] == "RTF")
            elif unit not in (None, "5"):
                raise InputError(f"line {number} of {file} reads unit {unit}, which it does not open. List that file.")
            else:
                yield Card(file, list(_until_end(rest)), keys[1] == "RTF")
        elif command not in _HARMLESS:
            remarks.warn(
                f"The command {words[0].upper()} in {file.name} is not carried out: only its topologies and parameters "
                "are read. If it changes the physics, give the matching key of [system]."
            )


def _after(key: str, words: list[str]) -> str | None:
    return next((words[at + 1] for at, word in enumerate(words[:-1]) if word.upper() == key), None)


def _until_end(lines: Iterator[Line]) -> Iterator[Line]:
    for line in lines:
        if line.text.upper() == "END":
            return
        yield line
