"""What a checkpoint may hold, and that released ones stay readable.

Run this file as a script to bring `schema.txt` up to date.
"""

import importlib
import inspect
import json
import pkgutil
import shutil
import sys
from dataclasses import dataclass, field, is_dataclass, make_dataclass
from enum import IntEnum
from functools import cache, partial
from pathlib import Path
from types import UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import netCDF4
import numpy as np
import pytest

import openmm_rare
from openmm_rare import Run, RunError, Study, _tags
from openmm_rare._methods.retis.replica import RetisPart
from openmm_rare._sampling.contract import CyclePlan, MethodState, Plan, WorkUnit
from openmm_rare._sampling.phases import Bootstrapper
from openmm_rare._storage import schema
from openmm_rare._storage.checkpoint import read_checkpoint, required_fields, stored_fields, write_checkpoint
from openmm_rare._storage.manifest import FORMAT_VERSION
from openmm_rare._storage.schema import RELEASED_NAMES, TAG, released_name, upgrade
from openmm_rare._tags import stored, stored_classes, tag_of

LISTING = Path(__file__).with_name("schema.txt")
RELEASED = Path(__file__).with_name("released")
UPDATE = "python tests/storage/test_schema.py"
HOW_TO_UPGRADE = (
    "Existing run directories could no longer be read. Add the upgrade to openmm_rare/_storage/schema.py, and then run "
    f"`{UPDATE}`. Only if no user's file can be affected, edit {LISTING.name} by hand instead."
)


@cache
def package_classes():
    """Import every module but the templates of generated code, and return the classes that they define."""
    names = [module.name for module in pkgutil.walk_packages(openmm_rare.__path__, "openmm_rare.")]
    modules = [importlib.import_module(name) for name in names if not name.endswith(("__main__", "template"))]
    return [
        value
        for module in modules
        for value in vars(module).values()
        if isinstance(value, type) and value.__module__ == module.__name__
    ]


def present_schema():
    """Return, for each tag, whether each of its fields has a default."""
    package_classes()
    return {
        tag: {one.name: one.name not in required_fields(kind) for one in stored_fields(kind)}
        for tag, kind in stored_classes().items()
    }


def listing_of(present):
    lines = [f"# Every stored tag and its fields. A ? marks a default. Written by `{UPDATE}`."]
    lines.append(f"format {FORMAT_VERSION}")
    for tag, fields in sorted(present.items()):
        lines.append(" ".join([f"{tag}:", *(name + "?" * default for name, default in sorted(fields.items()))]))
    return "\n".join(lines) + "\n"


def incompatibilities(listing, present):
    """Yield each reason why a file written under `listing` would be unreadable after its upgrade."""
    _, header, *lines = listing.splitlines()
    version = int(header.removeprefix("format "))
    for listed, *words in map(str.split, lines):
        listed = listed.removesuffix(":")
        fullest = upgrade({TAG: listed} | {word.removesuffix("?"): None for word in words}, version)
        barest = upgrade({TAG: listed} | {word: None for word in words if not word.endswith("?")}, version)
        if (tag := fullest.pop(TAG)) not in present:
            yield f"no class has the tag '{tag}'"
            continue
        yield from (f"'{tag}' has lost its field '{name}'" for name in fullest if name not in present[tag])
        for name, default in present[tag].items():
            if not default and name not in barest:
                yield f"'{tag}' needs a default for '{name}'"


def test_the_schema_is_as_listed():
    listing, present = LISTING.read_text(), present_schema()
    assert not list(incompatibilities(listing, present)), HOW_TO_UPGRADE
    assert listing == listing_of(present), f"The schema has changed in a compatible way. Run `{UPDATE}`."


@pytest.mark.parametrize(
    ("present", "tags", "fields", "complaint"),
    [
        ({"a": {"x": False, "y": True, "z": True}, "b": {"w": False}}, {}, {}, None),
        ({"b": {"x": False, "y": True}}, {}, {}, "no class has the tag 'a'"),
        ({"b": {"x": False, "y": True}}, {"a": "b"}, {}, None),
        ({"a": {"x": False, "z": True}}, {}, {}, "'a' has lost its field 'y'"),
        ({"a": {"x": False, "z": True}}, {}, {"a": {"y": "z"}}, None),
        ({"a": {"x": False}}, {}, {"a": {"y": None}}, None),
        ({"a": {"x": False, "y": True, "z": False}}, {}, {}, "'a' needs a default for 'z'"),
        ({"a": {"x": False, "y": False}}, {}, {}, "'a' needs a default for 'y'"),
    ],
)
def test_the_listing_tells_safe_changes_from_others(monkeypatch, present, tags, fields, complaint):
    monkeypatch.setattr(schema, "RENAMED_TAGS", tags)
    monkeypatch.setattr(schema, "RENAMED_FIELDS", fields)
    found = list(incompatibilities(listing_of({"a": {"x": False, "y": True}}), present))
    assert found == ([complaint] if complaint else [])


def test_renames_lead_from_retired_names_to_present_ones():
    """A retired name that came back into use would be renamed in new files too."""
    present = present_schema()
    assert {schema.RENAMED_TAGS.get(tag, tag) for tag in RELEASED_NAMES.values()} <= present.keys()
    assert {*schema.RENAMED_TAGS.values(), *schema.RENAMED_FIELDS} <= present.keys()
    assert not schema.RENAMED_TAGS.keys() & present.keys()
    assert not schema.RETIRED_FIELDS.keys() & {name for names in present.values() for name in names}
    for tag, names in schema.RENAMED_FIELDS.items():
        assert set(names.values()) - {None} <= present[tag].keys(), tag
        assert not names.keys() & present[tag].keys(), tag


def dataclasses_in(hint):
    if isinstance(kind := get_origin(hint) or hint, type) and is_dataclass(kind):
        yield kind
    for argument in get_args(hint):
        yield from dataclasses_in(argument)


def test_all_that_a_state_can_hold_is_tagged():
    classes = package_classes()
    # The state's hints name only these bases, so their concrete subclasses are what it can hold.
    bases = (MethodState, Plan, WorkUnit, Bootstrapper)
    unstored = {Plan, CyclePlan, RetisPart}  # two bases, and what only travels to a worker
    concrete = {kind for kind in classes if issubclass(kind, bases) and not inspect.isabstract(kind)} - unstored
    tagged = set(stored_classes().values())
    assert {"method.state", "tis.plan", "ffs.replica", "ffs.pilot"} <= {tag_of(kind) for kind in concrete}
    held = {
        found
        for kind in tagged
        for one in stored_fields(kind)
        for found in dataclasses_in(get_type_hints(kind)[one.name])
    }
    subclasses = {kind for kind in classes if issubclass(kind, tuple(held))}
    assert not (held | subclasses | concrete) - tagged, 'Give each a tag with @stored("...").'


# Released directories. Never write their archives again.


@pytest.fixture(scope="module")
def released_files(tmp_path_factory):
    """Every checkpoint, inventory and prepared structure of format 1."""
    package_classes()
    folder = tmp_path_factory.mktemp("released")
    for number, archive in enumerate(sorted(RELEASED.rglob("format-1-*.tar.xz"))):
        shutil.unpack_archive(archive, folder / f"{number}-{archive.name}", filter="data")
    return [file for stem in ("checkpoint", "inventory", "start") for file in sorted(folder.rglob(f"{stem}-*.nc"))]


def content_of(path):
    """Return a checkpoint's JSON tree, and the bytes of its arrays."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        arrays = {name: variable[:].tobytes() for name, variable in file.variables.items()}
    return arrays.pop("tree").decode(), arrays


def names_in(node, parent=""):
    if isinstance(node, dict) and "type" in node:
        yield released_name(node["type"], parent)
        yield from names_in(list(node.values()), node["type"])
    elif isinstance(node, list):
        for item in node:
            yield from names_in(item, parent)


def test_the_archives_hold_every_released_name_and_no_other(released_files):
    found = {name for file in released_files for name in names_in(json.loads(content_of(file)[0]))}
    assert found == RELEASED_NAMES.keys()


def misplaced(value, hint, place):
    """Yield the places where an object is not of a class that the type hint names."""
    if isinstance(value, list | tuple):
        for item in value:
            yield from misplaced(item, hint, place)
    elif is_dataclass(value) and tag_of(type(value)) != "frames.on_disk":  # which stands in for any array
        if hint is not None and not isinstance(value, classes_in(hint)):
            yield f"{place} holds a '{tag_of(type(value))}'"
        hints = hints_of(type(value))
        for one in stored_fields(type(value)):
            yield from misplaced(getattr(value, one.name), hints[one.name], f"{tag_of(type(value))}.{one.name}")


hints_of = cache(get_type_hints)


def classes_in(hint):
    """Return the classes that a hint allows, looking through unions, lists and tuples."""
    if get_origin(hint) in (UnionType, Union, list, tuple):
        return tuple(kind for argument in get_args(hint) for kind in classes_in(argument))
    kind = get_origin(hint) or hint
    if kind is Any or getattr(kind, "_is_protocol", False) or isinstance(kind, TypeVar):
        return (object,)
    return (kind,) if isinstance(kind, type) else ()


def test_released_names_become_the_classes_that_belong_there(released_files):
    assert not {place for file in released_files for place in misplaced(read_checkpoint(file, object), None, "")}


def test_renaming_every_class_changes_nothing_that_is_read_or_written(released_files, tmp_path, request):
    def rewritten(file, copy):
        write_checkpoint(copy, read_checkpoint(file, object), [])
        return content_of(copy)

    copies = [tmp_path / f"{number}.nc" for number in range(len(released_files))]
    before = [rewritten(file, copy) for file, copy in zip(released_files, copies, strict=True)]
    for number, kind in enumerate(stored_classes().values()):
        for attribute in ("__name__", "__qualname__"):  # which monkeypatch cannot restore on a class
            request.addfinalizer(partial(setattr, kind, attribute, getattr(kind, attribute)))
            setattr(kind, attribute, f"Renamed{number}")
    for old, new, expected in zip(released_files, copies, before, strict=True):
        assert rewritten(old, tmp_path / "again.nc") == expected, old
        assert rewritten(new, tmp_path / "again.nc") == expected, old


@pytest.mark.parametrize(
    "archive",
    [
        # No other archive has this one's system, which would take a compilation of its own.
        pytest.param(path, id=path.name, marks=[pytest.mark.long] if "nested-tps-duration" in path.name else [])
        for path in sorted(RELEASED.glob("phases/*.tar.xz"))
    ],
)
def test_a_released_run_resumes_from_every_phase(tmp_path, monkeypatch, archive):
    shutil.unpack_archive(archive, tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)  # where the files are that the settings name
    old, manifest = Run("run"), tmp_path / "run" / "manifest.json"
    steps, platform, listed = old.result["md_steps"], old.result["platform"], json.loads(manifest.read_text())
    assert listed["format_version"] == 1
    assert sum(old.records(table)["steps"].sum() for table in listed["records"]) == steps > 0

    study = Study.from_settings(**(old.settings | {"stop": {"md_steps": steps + min(steps, 20_000)}}))
    resumed = study.run("run", platform=platform, workers=1, copies=None if platform == "compiled" else 1)
    assert resumed.result["md_steps"] > steps
    assert resumed.result["format_version"] == 1
    assert json.loads(manifest.read_text())["format_version"] == FORMAT_VERSION


# The reader and the writer, on classes of their own.


@pytest.fixture
def forget_tags(monkeypatch):
    """Start with no tagged class. Calling this does so again, as if another release had been installed."""

    def forget():
        monkeypatch.setattr(_tags, "_CLASSES", {})
        monkeypatch.setattr(_tags, "_TAGS", {})

    forget()
    return forget


@pytest.fixture
def walker_file(tmp_path, forget_tags):
    """A file from a release whose classes are gone."""

    @stored("walker")
    @dataclass
    class Walker:
        peak: float
        tries: int

    write_checkpoint(tmp_path / "walker.nc", Walker(0.5, 3), [])
    forget_tags()
    return tmp_path / "walker.nc"


def test_an_upgrade_renames_and_drops_and_a_new_field_takes_its_default(walker_file, monkeypatch):
    @stored("chain")
    @dataclass
    class Chain:
        lambda_max: float
        moves: list[int] = field(default_factory=list)

    monkeypatch.setattr(schema, "RENAMED_TAGS", {"walker": "chain"})
    monkeypatch.setattr(schema, "RENAMED_FIELDS", {"chain": {"peak": "lambda_max", "tries": None}})
    assert read_checkpoint(walker_file, Chain) == Chain(0.5, [])


@pytest.mark.parametrize(
    ("tag", "fields", "complaint"),
    [
        ("chain", ["peak", "tries"], "the unknown kind 'walker'"),
        ("walker", ["peak"], "a 'walker' with the unknown field 'tries'"),
        ("walker", ["peak", "tries", "moves"], "a 'walker' without its field 'moves'"),
    ],
)
def test_what_cannot_be_read_is_named(walker_file, tag, fields, complaint):
    kind = stored(tag)(make_dataclass("Chain", [(name, float) for name in fields]))
    with pytest.raises(RunError, match=f"walker.nc holds .*{complaint}"):
        read_checkpoint(walker_file, kind)


def test_the_state_of_another_method_is_refused(released_files):
    inventory = next(file for file in released_files if file.name.startswith("inventory"))
    with pytest.raises(RunError, match=r"a 'topology\.metadata' where a 'method\.state' belongs"):
        read_checkpoint(inventory, MethodState)


def test_values_come_back_with_their_types(tmp_path, forget_tags):
    class Stage(IntEnum):
        FIRST = 0

    @stored("base")
    @dataclass
    class Base:
        type: str

    @stored("derived")
    @dataclass
    class Derived(Base):
        array: np.ndarray

    @stored("state")
    @dataclass
    class State:
        work_units: list[Base]
        pair: tuple[Stage, list[int]]
        levels: tuple[float, ...] | Literal["auto"]
        stage: Stage | None

    state = State([Derived("a", np.arange(3))], (Stage.FIRST, [np.int64(2)]), (1.0, np.inf), Stage.FIRST)
    write_checkpoint(tmp_path / "state.nc", state, [])
    state.pair[1][0] = 2
    assert repr(read_checkpoint(tmp_path / "state.nc", State)) == repr(state)


def test_a_tag_belongs_to_one_class_and_is_not_inherited(tmp_path, forget_tags):
    @stored("base")
    @dataclass
    class Base:
        count: int

    @dataclass
    class Derived(Base):
        pass

    with pytest.raises(TypeError, match=r"Derived.* cannot be stored"):
        write_checkpoint(tmp_path / "state.nc", [Base(1), Derived(1)], [])
    with pytest.raises(ValueError, match="cannot have the tag 'base'"):
        stored("base")(Derived)


if __name__ == "__main__":
    if problems := list(incompatibilities(LISTING.read_text(), present_schema())):
        sys.exit("\n".join([*problems, HOW_TO_UPGRADE]))
    LISTING.write_text(listing_of(present_schema()))
