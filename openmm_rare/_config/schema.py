"""The keys of a run file, their types and their defaults."""

import reprlib
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from openmm_rare._errors import InputError, suggest
from openmm_rare._systems.dynamics import Kind


def _whole(value: Any) -> Any:
    """Turn a whole float into an int, so that a count can be written as 1e8."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _as_text(value: Any) -> Any:
    return str(value) if type(value) in (int, float) else value


Count = Annotated[int, BeforeValidator(_whole), Field(ge=1)]
Positive = Annotated[float, Field(gt=0)]
Text = Annotated[str, BeforeValidator(_as_text)]
Texts = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]
Quantity = float | str


class Section(BaseModel):
    """A table of a run file. Unknown keys and values of the wrong type are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class DimerSource(Section):
    """[system] for a dimer in a WCA fluid."""

    model: Literal["wca-dimer"]
    particles: Annotated[Count, Field(ge=2, le=1_000_000)] = 25
    density: Positive = 0.7
    barrier: Positive = 15.0
    width: Positive = 0.5
    dimensions: Literal[2, 3] = 2


class LjClusterSource(Section):
    """[system] for a Lennard-Jones cluster."""

    model: Literal["lj-cluster"]
    particles: Annotated[Count, Field(ge=2, le=1000)] = 7
    box: Positive | None = None
    dimensions: Literal[2, 3] = 2


class TaggedSource(Section):
    """[system] for the model of a tagged particle."""

    model: Literal["tagged-particle"]
    particles: Annotated[Count, Field(ge=2, le=1_000_000)] = 44
    density: Positive = 0.8
    barrier: Positive = 10.0
    frequency: Positive = 2.2
    length: Positive = 10.0
    dimensions: Literal[2, 3] = 2


class PotentialSource(Section):
    """[system] for one particle in a potential that is given as an expression."""

    potential: Text
    start: list[float]
    mass: Positive = 1.0


class DriftSource(Section):
    """[system] for one particle in a drift field, with an expression for each coordinate."""

    drift: list[Text]
    start: list[float]
    mass: Positive = 1.0


class MoleculeSource(Section):
    """The keys of [system] that say what is left out of a molecule, and how its structure is prepared."""

    drop: Texts = []
    minimize: bool = False
    equilibrate: Quantity | None = None
    pressure: Quantity | None = None


class TestsystemSource(MoleculeSource):
    """[system] for a test system of openmmtools."""

    testsystem: str


class SimulationSource(MoleculeSource):
    """[system] for a Simulation that is handed over in Python."""

    dimensions: Literal[1, 2, 3] | None = None


class PythonSource(SimulationSource):
    """[system] for a Simulation that a function of the user's builds."""

    python: str


class StructureSource(MoleculeSource):
    """The keys of [system] that all sources with a structure file share."""

    structure: str
    coordinates: str | None = None
    box: Annotated[list[Quantity], Field(min_length=3, max_length=6)] | None = None


class XmlSource(StructureSource):
    """[system] for a serialized OpenMM System."""

    xml: str
    dimensions: Literal[1, 2, 3] | None = None


class DynamicsSection(Section):
    kind: Kind | None = None
    timestep: Quantity | None = None
    temperature: Quantity | None = None
    energy: Quantity | None = None
    friction: Quantity | None = None
    steps_per_frame: Count = 1
    constraint_tolerance: Positive | None = None


class SamplingSection(Section):
    """The keys of [sampling] that all methods share. Each method's own table is checked by its settings."""

    method: str = "tis"
    order: Text | None = None
    interfaces: Literal["auto"] | Annotated[list[float | str], Field(min_length=1, max_length=1000)] = "auto"
    search: bool | Annotated[list[str], Field(min_length=1, max_length=20)] = True
    reactant: str = "A"
    products: Annotated[list[str], Field(min_length=1)] | None = None
    max_path_length: Annotated[Count, Field(ge=3, le=10**9)] | None = None
    initial_path: Texts | None = None


class StopSection(Section):
    relative_error: Annotated[float, Field(gt=0, le=1)] | None = None
    wall_time: Quantity | None = None
    md_steps: Count | None = None


class OutputSection(Section):
    paths: Annotated[int, Field(ge=0)] = 100
    trees: Annotated[int, Field(ge=0)] | None = None
    frames: Annotated[int, BeforeValidator(_whole), Field(ge=0)] | None = None
    temperatures: Annotated[list[Quantity], Field(max_length=100)] = []
    atoms: str | None = None
    stride: Count = 1
    gigabytes: Positive = 1.0
    report: bool = True


class ClusterSection(Section):
    scheduler: str | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    asynchronous: bool | None = None


class TopLevel(Section):
    """The seed and the tables of a run file. Most tables are then checked by their own `Section`."""

    seed: Annotated[int, Field(ge=0)] | None = None
    input_rules: Literal[1, 2] = 2
    resume_system: Literal["stored", "built"] | None = None
    system: dict[str, Any] = Field(default_factory=dict)
    dynamics: dict[str, Any] = Field(default_factory=dict)
    variables: dict[str, Any] = Field(default_factory=dict)
    states: dict[str, str]
    channels: Annotated[dict[str, str], Field(max_length=100)] = Field(default_factory=dict)
    sampling: dict[str, Any] = Field(default_factory=dict)
    stop: dict[str, Any] = Field(default_factory=dict)
    output: dict[str, Any] = Field(default_factory=dict)
    cluster: dict[str, Any] = Field(default_factory=dict)


_Section = TypeVar("_Section", bound=BaseModel)
_SHORT = reprlib.Repr()
_SHORT.maxstring = 80


def checked(kind: type[_Section], table: Any, name: str = "") -> _Section:
    """Validate one table, and turn the first complaint into a message that names the key."""
    try:
        return kind.model_validate(table)
    except ValidationError as error:
        # A misspelt key also makes the right one missing, and the misspelling is the more useful news.
        found = sorted(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
    first = found[0]
    location = first["loc"][: 2 if kind is TopLevel else 1]
    key = ".".join(filter(None, (name, *map(str, location))))
    if first["type"] == "extra_forbidden":
        raise InputError(f"unknown key. {suggest(str(location[-1]), kind.model_fields)}", key)
    if first["type"] == "missing":
        raise InputError("this is required. Add it.", key)
    if first["type"] in ("dict_type", "model_type"):
        raise InputError(f"this must be a table. Write [{key}] on a line, with its keys below.", key)
    complaints = dict.fromkeys(item["msg"] for item in found if item["loc"][: len(location)] == location)
    wanted = " or ".join(complaint.removeprefix("Input should be ") for complaint in complaints)
    wanted = wanted.replace("an instance of UserMove", 'your own, as {python = "file.py:function"}')
    raise InputError(f"{_SHORT.repr(first['input'])} will not do. Expected: {wanted}.", key)
