"""From the table [variables] to what expressions can use: selections, reference structures and the user's own code."""

import ast
import inspect
import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import openmm as mm

from openmm_rare._errors import InputError, blame
from openmm_rare._model.arrays import Array
from openmm_rare._model.groups import Scene
from openmm_rare._model.measures import Measure
from openmm_rare._model.models import Model
from openmm_rare._model.molecules import Atoms, bonds, gathered, made_whole
from openmm_rare._model.physics import periodic_box
from openmm_rare._model.selections import Selector
from openmm_rare._model.structures import deserialize, read_structure, read_text
from openmm_rare._model.supplied import Energy, PotentialEnergy, UserFunction
from openmm_rare._model.user_code import call_user, split_name
from openmm_rare._model.variables import Variables
from openmm_rare._run.runfile import RunFile
from openmm_rare._run.system import digest, fingerprint
from openmm_rare._storage.inventory import Inventory, Reference


@dataclass(frozen=True)
class Described:
    variables: Variables
    inventory: Inventory  # it gains the references as expressions are compiled
    select: Selector
    known_by: dict[str, str]  # for each variable, its text or a digest of its code

    @property
    def identity(self) -> dict[str, str]:
        references = {f"'{one.group}' in {one.file}": one.positions.round(4) + 0.0 for one in self.inventory.references}
        return self.known_by | {name: digest(positions.tobytes()) for name, positions in references.items()}


def describe(table: Mapping[str, Any], model: Model, file: RunFile) -> Described:
    inventory, select = Inventory(Atoms.of(model.system, model.topology), []), Selector(model.topology)
    box = periodic_box(model.system)

    def reference(group: str, name: str) -> Array:
        if (known := inventory.reference(group, name)) is None:
            known = read_reference(file.path_naming(name), group, inventory.atoms, select, model)
            inventory.references.append(Reference(group, name, known))
        return known

    texts: dict[str, str | Measure | None] = {}
    known_by = {}
    for name, value in table.items():
        with blame(f"variables.{name}"):
            if type(value) in (str, int, float):
                texts[name] = known_by[name] = str(value)
            else:
                texts[name], known_by[name] = _supplied(value, f"variables.{name}", model, file)
    scene = Scene(inventory.atoms, select, reference, PotentialEnergy(model.system))
    return Described(Variables(texts, len(model.positions), model.dimensions, box, scene), inventory, select, known_by)


def read_reference(file: Path, group: str, atoms: Atoms, select: Selector, model: Model | None = None) -> Array:
    """The file holds the whole system, or the group alone, or anything in which the selection finds the group."""
    positions, box, topology, _ = read_structure(file)
    wanted, whole = select(group), len(positions) == len(atoms.masses)
    chosen = wanted if whole else list(range(len(positions)))
    if topology is not None and len({name for _, name in select.labels(list(range(len(atoms.masses))))}) > 1:
        theirs = Selector(topology)
        chosen = chosen if len(positions) == len(wanted) else theirs(group)
        if len(chosen) == len(wanted):
            chosen = _by_name(select.labels(wanted), theirs.labels(chosen), chosen, file)
    if len(chosen) != len(wanted):
        raise InputError(f"'{group}' has {len(wanted)} atoms in the system, and {len(chosen)} in {file}. Match them.")
    if topology is not None:
        positions = made_whole(positions, bonds(mm.System(), topology), box)
    elif whole and model is not None:
        positions = made_whole(positions, bonds(model.system, model.topology), box)
    # A part of the system may come from a crystal, whose cell is smaller than a complex.
    return gathered(positions[chosen], atoms.molecules[wanted], box if whole else None)


def _by_name(ours: list[tuple[int, str]], theirs: list[tuple[int, str]], chosen: list[int], file: Path) -> list[int]:
    """Programs order the atoms of a residue differently."""
    places = dict(zip(theirs, chosen, strict=True))
    if ours != theirs and (len(places) < len(ours) or places.keys() != set(ours)):
        residue, name = next((label for label in ours if label not in places), ours[0])
        raise InputError(f"{file} has no single atom {name} in residue {residue + 1} of the group. Match their names.")
    return chosen if ours == theirs else [places[label] for label in ours]


def as_stored(table: Mapping[str, Any]) -> dict[str, Any]:
    """With a note in place of each Python object."""
    plain = (str, int, float, dict)
    return {name: one if isinstance(one, plain) else {"object": type(one).__name__} for name, one in table.items()}


def _supplied(value: Any, key: str, model: Model, file: RunFile) -> tuple[Measure, str]:
    match value:
        case mm.Force():
            return Energy.of_force(value, model.system), fingerprint(value)
        case {"force": str(text)} if len(value) == 1:
            if text.lower().endswith(".xml"):
                force = deserialize(file.path(f"{key}.force", text), mm.Force)
            else:
                path, name = split_name(text)
                force = call_user(file.path(f"{key}.force", path), name)
            if not isinstance(force, mm.Force):
                raise InputError(f"{text} returned {type(force).__name__}. Return an OpenMM Force.")
            return _supplied(force, key, model, file)
        case {"python": str(text)} if len(value) == 1:
            path, name = split_name(text)
            source = file.path(f"{key}.python", path).absolute()
            return _tried((source, name), model), _code_digest(read_text(source), name)
        case _ if callable(value):
            return _tried(value, model), _function_digest(value)
    raise InputError('write an expression in quotes, or {python = "file.py:function"}, or {force = "force.xml"}.')


def _tried(source: Callable[..., Any] | tuple[Path, str], model: Model) -> UserFunction:
    function = UserFunction(source, periodic_box(model.system))
    try:
        function.strictly(model.positions)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"at the starting structure it raised {type(error).__name__}: {error}. "
            "It must take the positions and the box, in nm, and return one number."
        ) from error
    return function


def _code_digest(source: str, *more: object) -> str:
    """Comments and layout do not count."""
    try:
        source = ast.unparse(ast.parse(textwrap.dedent(source)))
    except SyntaxError:  # the lines around a lambda need not be a statement
        source = "".join(source.split())
    return digest(repr((source, more)).encode())


def _function_digest(function: Callable[..., Any]) -> str:
    """Its own source, and the plain values that it takes from outside."""
    function = inspect.unwrap(function)  # what a compiler or a cache holds differs from one process to the next
    if isinstance(function, partial):
        given = _plain_values([function.args, function.keywords])
        return digest(repr((_function_digest(function.func), given)).encode())
    owner = getattr(function, "__self__", None) if inspect.isroutine(function) else function
    code = function if inspect.isroutine(function) else type(function).__call__
    values = list(getattr(owner, "__dict__", {}).values())
    try:
        seen = inspect.getclosurevars(code)
        values += [*seen.nonlocals.values(), *seen.globals.values(), *(code.__defaults__ or ())]
        source = inspect.getsource(code)
    except (OSError, TypeError, AttributeError):  # typed at a prompt, or not written in Python
        source = getattr(function, "__qualname__", type(function).__qualname__)
    return _code_digest(source, _plain_values(values))


def _plain_values(values: Iterable[Any], depth: int = 3) -> list[Any]:
    found = []
    for one in values:
        if isinstance(one, int | float | str | np.ndarray | np.number):
            found.append(np.asarray(one).tolist())
        elif isinstance(one, list | tuple | range | dict) and depth:
            found.append(_plain_values(one.values() if isinstance(one, dict) else one, depth - 1))
    return found
