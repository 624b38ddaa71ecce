"""The lines of a GROMACS topology, after its preprocessor."""

import os
import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from math import isfinite
from pathlib import Path
from typing import NamedTuple

from openmm_rare._errors import InputError
from openmm_rare._systems.reading import read_text
from openmm_rare._systems.remarks import Remarks

_WORD = re.compile(r"\w+")
_DIRECTIVE = re.compile(r"\s*#\s*(\w*)\s*(.*)")
_DEEPEST = 40  # files that include each other


class Line(NamedTuple):
    """One line of a topology, without its comment."""

    file: Path
    number: int
    fields: list[str]

    @property
    def place(self) -> str:
        return f"{self.file.name}, line {self.number}"

    def error(self, text: str) -> InputError:
        return InputError(f'{self.place} ("{" ".join(self.fields)[:70]}"): {text}')

    def numbers(self, start: int, count: int) -> tuple[float, ...]:
        """Return `count` numbers from the field `start` on, or raise InputError."""
        words = self.fields[start : start + count]
        try:
            values = tuple(map(float, words))
        except ValueError:
            word = next(word for word in words if not is_number(word))
            raise self.error(f"{word} is no number. Correct it, or define it in system.defines.") from None
        if len(values) < count or not all(map(isfinite, values)):
            raise self.error(f"it needs {count} numbers from column {start + 1} on. Complete the line.")
        return values

    def integer(self, index: int) -> int:
        (value,) = self.numbers(index, 1)
        if not value.is_integer():
            raise self.error(f"column {index + 1} needs a whole number. Correct it.")
        return int(value)


def is_number(word: str) -> bool:
    try:
        return isfinite(float(word))
    except ValueError:
        return False


def parse_defines(defines: Sequence[str]) -> dict[str, str]:
    """Return the macros in entries such as NAME, NAME=VALUE and, as in an .mdp file, -DNAME."""
    macros = {}
    for entry in defines:
        found = re.fullmatch(r"(?:-D)?(\w+)(?:\s*=\s*([^=]*))?", entry.strip())
        if found is None:
            raise InputError(f'cannot read "{entry}". Give a list such as ["FLEXIBLE", "K=500"].', "system.defines")
        macros[found[1]] = found[2] or ""
    return macros


class Preprocessor:
    """Follows #include, #define and #ifdef as grompp does."""

    def __init__(self, file: Path, include: Path | None, macros: Mapping[str, str], remarks: Remarks) -> None:
        self.macros = dict(macros)
        self.used: set[str] = set()  # the macros that were tested or put in
        self.included: list[str] = []  # as the #include lines name them
        self._file, self._remarks = file, remarks
        self._folders = [file.parent] if include is None else [include, file.parent]

    def lines(self) -> Iterator[Line]:
        """Yield the active lines that hold anything, with their macros put in."""
        return self._read(self._file, 0)

    def _read(self, file: Path, depth: int) -> Iterator[Line]:
        conditions: list[tuple[bool, Line]] = []
        held = ""
        for number, text in enumerate([*read_text(file).split("\n"), ""], 1):
            if directive := _DIRECTIVE.match(text):
                line = Line(file, number, text.split())
                command, rest = directive[1], directive[2].partition(";")[0].strip()
                if not self._branch(command, rest, line, conditions) and all(holds for holds, _ in conditions):
                    yield from self._obey(command, rest, line, depth)
            elif not conditions or all(holds for holds, _ in conditions):
                # grompp joins lines before it strips comments, so a comment that ends in a backslash goes on.
                text = held + text.rstrip()
                held = text[:-1] + " " if text.endswith("\\") else ""
                if not held and (fields := self._expand(text.partition(";")[0]).split()):
                    yield Line(file, number, fields)
        if conditions:
            raise conditions[-1][1].error("the file ends before its #endif. Add one.")

    def _branch(self, command: str, rest: str, line: Line, conditions: list[tuple[bool, Line]]) -> bool:
        """Update the open conditions if the directive is a conditional, and return whether it is."""
        if command in ("if", "elif"):
            raise line.error(f"grompp has no #{command}. Write it with #ifdef, #ifndef and #else.")
        if command in ("ifdef", "ifndef"):
            if len(rest.split()) != 1:
                raise line.error("it tests one name. Give exactly one.")
            self.used.add(rest)
            conditions.append(((rest in self.macros) == (command == "ifdef"), line))
        elif command in ("else", "endif"):
            if not conditions:
                raise line.error("no #ifdef is open in this file. Remove the line.")
            holds, opening = conditions.pop()
            if command == "else":
                conditions.append((not holds, opening))
        else:
            return False
        return True

    def _obey(self, command: str, rest: str, line: Line, depth: int) -> Iterator[Line]:
        if command == "include":
            if depth > _DEEPEST:
                raise line.error("the files include each other without end. Remove this line.")
            self.included.append(name := rest.strip('"<>'))
            yield from self._read(self._locate(name, line), depth + 1)
        elif command == "define" and rest:
            name, *value = rest.split()
            self.macros[name] = " ".join(value)
        elif command == "undef" and rest:
            self.macros.pop(rest, None)
        elif command == "error":
            raise line.error("the topology stops itself here. Do what it asks, with system.defines if need be.")
        else:
            raise line.error("grompp has no such directive. Correct or remove it.")

    def _locate(self, name: str, line: Line) -> Path:
        for folder in (line.file.parent, *self._folders):
            if (folder / name).is_file():
                return folder / name
        for folder in _libraries():
            if (folder / name).is_file():
                self._remarks.note(f"took {Path(name).parts[0]} from the GROMACS library in {folder}")
                return folder / name
        raise line.error(
            f"cannot find {name}. Set system.includeDir to its folder, such as GROMACS's share/gromacs/top."
        )

    def _expand(self, text: str, outer: tuple[str, ...] = ()) -> str:
        def value(word: re.Match[str]) -> str:
            name = word[0]
            if name in outer or not self.macros.get(name):
                return name
            self.used.add(name)
            return self._expand(self.macros[name], (*outer, name))

        return text if self.macros.keys().isdisjoint(_WORD.findall(text)) else _WORD.sub(value, text)


def _libraries() -> list[Path]:
    """Return the folders in which an installed GROMACS keeps its force fields."""
    folders = [Path(folder) for folder in os.environ.get("GMXLIB", "").split(os.pathsep) if folder]
    if data := os.environ.get("GMXDATA"):
        folders.append(Path(data, "top"))
    programs = filter(None, map(shutil.which, ("gmx", "gmx_mpi", "gmx_d", "pdb2gmx")))
    binaries = filter(None, [os.environ.get("GMXBIN"), *(Path(program).parent for program in programs)])
    prefixes = [*(Path(folder).parent for folder in binaries), Path("/usr/local/gromacs")]
    return folders + [prefix / "share/gromacs/top" for prefix in prefixes]
