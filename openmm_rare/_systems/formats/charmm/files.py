"""The topology and parameter cards in CHARMM's files, whatever the files are called.

A file is a residue topology, parameters, a script that holds or names those, or a list of file names.
"""

import operator
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from openmm_rare._errors import InputError
from openmm_rare._systems.reading import read_text
from openmm_rare._systems.remarks import Remarks

_SCRIPT = re.compile(r"(READ\s+(RTF|PARA)|OPEN\s|STRE\w*\s)", re.IGNORECASE)
_TOPOLOGY = re.compile(r"(RESI|PRES)\w*\s|\d+(\s+\d+)?$", re.IGNORECASE)
_SECTION = re.compile(r"(ATOM|MASS|BOND|ANGL|THET|DIHE|PHI|IMPR|IMPH|CMAP|NONB|NBON|NBFI|HBON|END$)", re.IGNORECASE)
_HARMLESS = {"BOML", "WRNL", "PRNL", "CLOS", "IOFO", "END", "ENDI", "ELSE", "LABE", "ECHO"}
_COMPARISONS = {name.upper(): getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}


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
    """Follow the OPEN, READ and STREAM commands of a script, which is the last of `callers`."""
    file, rest = callers[-1], iter(lines)
    units: dict[str | None, str | None] = {}
    for number, words in _commands(rest, file):
        command, name, unit = words[0][:4].upper(), _after("NAME", words), _after("UNIT", words)
        subject = "".join(words[1:2])[:4].upper()
        if command == "OPEN":
            units[unit] = name
        elif command == "STRE" and subject:
            yield from _cards(_named(units.get(unit) or name or words[1], callers), callers, remarks)
        elif command == "READ" and subject.startswith(("RTF", "PARA")):
            if name := name or units.get(unit):
                yield Card(source := _named(name, callers), _lines(source), subject == "RTF")
            elif unit not in (None, "5"):
                raise InputError(f"line {number} of {file} reads unit {unit}, which it does not open. List that file.")
            else:
                yield Card(file, list(_until_end(rest)), subject == "RTF")
        elif command not in _HARMLESS:
            remarks.warn(
                f"The command {words[0].upper()} in {file.name} is not carried out: only its topologies and parameters "
                "are read. If it changes the physics, give the matching key of [system]."
            )


def _commands(lines: Iterator[Line], file: Path) -> Iterator[tuple[int, list[str]]]:
    """Yield the line numbers and words of the commands that SET, IF, a forward GOTO and RETURN lead to."""
    variables: dict[str, str] = {}
    blocks: list[bool | None] = []  # whether the condition of each open IF holds. None if only CHARMM knows

    def value(word: re.Match[str]) -> str:
        return variables.get((word[1] or word[2]).upper(), word[0])

    for number, text in lines:
        words = [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', re.sub(r"@\{(\w+)\}|@(\w+)", value, text))]
        conditions = blocks.copy()
        while len(words) > 4 and words[0].upper() == "IF":
            conditions.append(_holds(words[1], words[2], words[3], variables))
            words = words[4:]
        if text.startswith("*") or not words:
            continue
        command = words[0][:4].upper()
        if words[-1].upper() == "THEN":
            own = conditions[len(blocks) :]
            blocks.append(False if False in own else (len(words) == 1 and None not in own) or None)
        elif blocks and len(words) == 1 and command in ("ELSE", "ENDI"):
            held = blocks.pop()
            if command == "ELSE":
                blocks.append(None if held is None else not held)
        elif False in conditions:
            continue
        elif command in ("SET", "CALC", "INCR", "DECR") and len(words) > 1:
            variables.pop(words[1].upper(), None)
            if command == "SET" and None not in conditions:
                variables[words[1].upper()] = " ".join(word for word in words[2:] if word != "=")
        elif None in conditions and command not in _HARMLESS:
            raise InputError(
                f"line {number} of {file} depends on a condition that only CHARMM can judge. List the files that it "
                "reads, or remove the condition."
            )
        elif command == "GOTO":
            label, blocks = " ".join(words[1:]).upper(), []
            if not any(re.fullmatch(rf"LABE\w*\s+{re.escape(label)}", line.text.upper()) for line in lines):
                raise InputError(f"line {number} of {file} jumps back, or to no label. List the files that it reads.")
        elif command in ("RETU", "STOP"):
            return
        else:
            yield number, words


def _holds(left: str, comparison: str, right: str, variables: dict[str, str]) -> bool | None:
    """Judge the condition of an IF, whose left side may be a variable without its @. None stands for unknown."""
    left, compare = variables.get(left.upper(), left), _COMPARISONS.get(comparison.strip(".").upper())
    if compare is None or re.search("[@?]", left + right):
        return None
    try:
        return compare(float(left), float(right))
    except ValueError:
        known = left in variables.values() and compare in (operator.eq, operator.ne)
        return compare(left.upper(), right.upper()) if known else None


def _after(key: str, words: list[str]) -> str | None:
    return next((words[at + 1] for at, word in enumerate(words[:-1]) if word.upper() == key), None)


def _until_end(lines: Iterator[Line]) -> Iterator[Line]:
    for line in lines:
        if line.text.upper() == "END":
            return
        yield line
