"""Reading run files: `extends`, overrides and the shipped protocols. Every key remembers the file it came from."""

import copy
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tomlkit

from openmm_rare._config.normalize import normalized, read_toml
from openmm_rare._errors import InputError, suggest

SOURCES = ("model", "potential", "drift", "testsystem", "forcefield", "amber", "gromacs", "charmm", "xml", "python")
_EXCLUDES = {"energy": "temperature", "temperature": "energy"}  # in [dynamics], a newer one removes the other


def shipped_protocols() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_shipped().glob("*.toml"))}


def shipped_scripts() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_shipped().glob("*.sh"))}


def _shipped() -> Path:
    package = Path(__file__).resolve().parent.parent
    # A checkout keeps them at its top level, and a wheel inside the package.
    return next(folder for folder in (package / "_data/protocols", package.parent / "protocols") if folder.is_dir())


@dataclass
class RunFile:
    """The merged tables of a run file, and the file that each key came from."""

    tables: dict[str, Any] = field(default_factory=dict)
    origins: dict[str, Path | None] = field(default_factory=dict)  # by dotted key; None for an override
    name: str | None = None

    @classmethod
    def read(cls, source: str | Path) -> "RunFile":
        """Read a run file and all that it extends. `source` is a path, or the name of a shipped protocol."""
        merged = cls(name=str(source))
        for path, tables in _extends_chain(_locate(source)):
            merged._merge(tables, path)
        return merged

    @property
    def input_rules(self) -> int:
        """The rules by which files and selections are read. 1 is only for resuming a run that began under them."""
        return 1 if self.tables.get("input_rules") == 1 else 2

    def override(self, key: str, value: Any) -> None:
        """Set a dotted key, as `--set` does."""
        for part in reversed(key.split(".")):
            value = {part: value}
        self._merge(normalized(value), None)

    def path(self, key: str, text: str) -> Path:
        """Return `text`, from the value of `key`, as a path relative to the file that holds that key."""
        origin = self.origins.get(key)
        return (origin.parent if origin else Path()) / Path(text).expanduser()

    def path_naming(self, text: str) -> Path:
        """Return a file name that is quoted in an expression, as a path relative to the file with that expression."""
        keys = (key for key, value in flatten(self.tables).items() if re.search(f"['\"]{re.escape(text)}", str(value)))
        return self.path(next(keys, ""), text)

    @contextmanager
    def errors_located(self) -> Iterator[None]:
        """Name, in an `InputError`, the file that holds its key."""
        try:
            yield
        except InputError as error:
            if error.file is None and error.key and error.key.split(".")[0] not in ("platform", "workers", "copies"):
                error.file = str(self.origins.get(error.key) or self.name or "") or None
            raise

    def _merge(self, tables: Mapping[str, Any], origin: Path | None) -> None:
        _merge(self.tables, copy.deepcopy(dict(tables)))
        self.origins |= dict.fromkeys(flatten(tables), origin)


def flatten(tables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested tables as one, with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in tables.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def parse_override(text: str) -> tuple[str, Any]:
    """Split KEY=VALUE. The value is read as TOML, or else as plain text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (equals and all(key.split("."))):
        raise InputError(f"cannot read '{text}'. Write it like stop.relative_error=0.02.", "--set")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key, value


def as_single_file(protocol: str) -> str:
    """Return a shipped protocol with what it extends written in, under the comments that head each of the files."""
    protocols = shipped_protocols()
    if protocol not in protocols:
        raise InputError(f"there is no protocol '{protocol}'. {suggest(protocol, protocols)}")
    headers = [header(path) for path, _ in reversed(_extends_chain(protocols[protocol]))]
    comments = "\n#\n".join("\n".join(f"# {line}".rstrip() for line in lines) for lines in headers)
    file = RunFile.read(protocols[protocol])
    if structure := file.tables["system"].get("structure"):
        file.tables["system"]["structure"] = str(file.path("system.structure", structure).resolve())
    return f"{comments}\n\n{tomlkit.dumps(file.tables)}"


def header(path: Path) -> list[str]:
    """Return the lines of the comment that opens a file."""
    opening = path.read_text(encoding="utf-8").split("\n\n")[0]
    return [line.removeprefix("#").strip() for line in opening.splitlines()]


def _locate(source: str | Path) -> Path:
    path, protocols = Path(source), shipped_protocols()
    if path.is_file():
        return path
    if str(source) in protocols:
        return protocols[str(source)]
    raise InputError(f"there is no such file or shipped protocol. {suggest(str(source), protocols)}", file=str(source))


def _extends_chain(path: Path) -> list[tuple[Path, dict[str, Any]]]:
    """Return the file and all that it extends, each with its tables, the base first."""
    chain: list[tuple[Path, dict[str, Any]]] = []
    while True:
        tables = read_toml(path)
        chain.insert(0, (path, tables))
        if (extends := tables.pop("extends", None)) is None:
            return chain
        parent = path.parent / str(extends)
        parent = parent if parent.is_file() else shipped_protocols().get(str(extends), parent)
        if not parent.is_file():
            raise InputError(
                f"there is no file {parent}. The path is relative to this file, and uses /.", "extends", str(path)
            )
        if any(parent.samefile(seen) for seen, _ in chain):
            raise InputError(f"{parent} leads back to this file. Break the circle.", "extends", str(path))
        path = parent.resolve()


def _merge(base: dict[str, Any], newer: dict[str, Any], table: str = "") -> None:
    """Merge `newer` into `base`, and drop the keys of `base` that no longer apply."""
    if table == "system" and any(key in newer and key not in base for key in SOURCES) and base.keys() & set(SOURCES):
        base.clear()  # the old source's parameters go with it
    if table == "dynamics":
        for key in newer.keys() & _EXCLUDES.keys():
            base.pop(_EXCLUDES[key], None)
        if newer.get("kind") == "nve":
            base.pop("friction", None)
    for key, value in newer.items():
        if isinstance(value, dict) and isinstance(base.get(key), dict) and table != "variables":
            _merge(base[key], value, key)
        else:
            base[key] = value
