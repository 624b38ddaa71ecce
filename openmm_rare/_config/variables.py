"""From the table [variables] to what expressions can use: selections, reference structures and the user's own code."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import openmm as mm

from openmm_rare._arrays import Array
from openmm_rare._config.code_digest import function_digest, source_digest
from openmm_rare._config.runfile import RunFile
from openmm_rare._config.system import digest, fingerprint
from openmm_rare._cv.groups import TopologyContext
from openmm_rare._cv.measures import Measure
from openmm_rare._cv.molecules import Atoms
from openmm_rare._cv.selections import Selector
from openmm_rare._cv.variables import Variables
from openmm_rare._errors import InputError, error_key
from openmm_rare._storage.metadata import Reference, TopologyMetadata
from openmm_rare._systems.models import Model
from openmm_rare._systems.physics import periodic_box
from openmm_rare._systems.references import read_reference
from openmm_rare._systems.structures import deserialize, read_text
from openmm_rare._systems.supplied_variables import Energy, PotentialEnergy, UserFunction
from openmm_rare._systems.user_code import call_user, split_name


@dataclass(frozen=True)
class CompiledVariables:
    """The table [variables], compiled, with what its expressions know of the topology."""

    variables: Variables
    topology_metadata: TopologyMetadata  # it gains the references as expressions are compiled
    select: Selector
    known_by: dict[str, str]  # for each variable, its text or a digest of its code

    @property
    def identity(self) -> dict[str, str]:
        """The text or digest of each variable and reference structure, by which a resumed run detects a change."""
        references = {
            f"'{one.group}' in {one.file}": one.positions.round(4) + 0.0 for one in self.topology_metadata.references
        }
        return self.known_by | {name: digest(positions.tobytes()) for name, positions in references.items()}


def compile_variables(table: Mapping[str, Any], model: Model, file: RunFile) -> CompiledVariables:
    """Compile [variables]: expressions, and the user's own functions and Forces."""
    metadata = TopologyMetadata(Atoms.of(model.system, model.topology), [])
    select = Selector(model.topology)
    box = periodic_box(model.system)

    def reference(group: str, name: str) -> Array:
        if (known := metadata.reference(group, name)) is None:
            known = read_reference(file.path_naming(name), group, metadata.atoms, select, model)
            metadata.references.append(Reference(group, name, known))
        return known

    texts: dict[str, str | Measure | None] = {}
    known_by = {}
    for name, value in table.items():
        with error_key(f"variables.{name}"):
            if type(value) in (str, int, float):
                texts[name] = known_by[name] = str(value)
            else:
                texts[name], known_by[name] = _supplied(value, f"variables.{name}", model, file)
    topology_context = TopologyContext(metadata.atoms, select, reference, PotentialEnergy(model.system))
    variables = Variables(texts, len(model.positions), model.dimensions, box, topology_context)
    return CompiledVariables(variables, metadata, select, known_by)


def _supplied(value: Any, key: str, model: Model, file: RunFile) -> tuple[Measure, str]:
    """Return the measure and the digest of a variable that is given as a Force or a Python function."""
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
            return _checked_function(key, (source, name), model), source_digest(read_text(source), name)
        case _ if callable(value):
            return _checked_function(key, value, model), function_digest(value)
    raise InputError('write an expression in quotes, or {python = "file.py:function"}, or {force = "force.xml"}.')


def _checked_function(key: str, source: Callable[..., Any] | tuple[Path, str], model: Model) -> UserFunction:
    """Return the user's function, after trying it on the starting structure."""
    function = UserFunction(key.removeprefix("variables."), source, periodic_box(model.system))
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
