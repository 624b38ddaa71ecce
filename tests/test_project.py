import ast
import re
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement

from openmm_rare._engines.openmm.remedies import gpu_remedy
from openmm_rare._methods.presentations import PRESENTATIONS
from openmm_rare._methods.registry import METHODS

ROOT = Path(__file__).resolve().parent.parent
FLOORS = [
    {"_errors", "_tags", "_arrays"},
    {"_cv", "_statistics"},
    {"_frames", "_systems", "_presentation"},
    {"_engines"},
    {"_paths"},
    {"_sampling"},
    {"_methods", "_storage"},
    {"_results"},
    {"_config", "_executors"},
    {"_runner"},
    {"_doctor"},
    {"_cli"},
]
LISTS_OF_METHODS = {"registry", "presentations"}  # the only modules that know the methods by name


def modules():
    """Yield the parts of each private module's name, and its syntax tree."""
    for file in ROOT.glob("openmm_rare/_*/**/*.py"):
        yield file.relative_to(ROOT / "openmm_rare").with_suffix("").parts, ast.parse(file.read_text())


def imports():
    """Return the pairs of a module and one that it imports from, each as the parts of its name."""
    found = set()
    for user, tree in modules():
        for node in ast.walk(tree):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import | ast.ImportFrom) else []
            for name in [f"{node.module}.{one}" for one in names] if isinstance(node, ast.ImportFrom) else names:
                if name.startswith("openmm_rare."):
                    found.add((user, tuple(name.split(".")[1:])))
    return found


def test_each_floor_imports_only_from_below():
    floor = {name: number for number, names in enumerate(FLOORS) for name in names}
    pairs = {(user[0], used[0]) for user, used in imports()}
    assert ("_runner", "_engines") in pairs
    assert {(user, used) for user, used in pairs if user != used and floor[used] >= floor[user]} == set()


def test_a_method_is_imported_only_by_itself_and_by_the_lists_of_methods():
    pairs = {(user, used) for user, used in imports() if used[0] == "_methods" and used[1] not in LISTS_OF_METHODS}
    others = {(user, used) for user, used in pairs if user[:2] != used[:2]}
    assert {user for user, _ in others} == {("_methods", name) for name in LISTS_OF_METHODS}


def test_shared_code_knows_no_method_by_name():
    """A message may still recommend a method within its text."""
    assert list(METHODS) == list(PRESENTATIONS)
    named = {
        "/".join(name)
        for name, tree in modules()
        for node in ast.walk(tree)
        if name[0] != "_methods" and isinstance(node, ast.Constant) and node.value in METHODS
    }
    # The default of sampling.method, AMOEBA's polarization "direct", and a column "committor"
    assert named == {"_config/schema", "_config/options", "_paths/tree"}


def test_the_conda_environment_has_the_same_dependencies():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = project["dependencies"] + project["optional-dependencies"]["cluster"]
    listed = re.findall(r"^  - (\S+>=\S+)$", (ROOT / "environment.yml").read_text(), re.MULTILINE)
    assert listed == ["python>=3.11", *wanted]


@pytest.mark.parametrize(("driver", "without_plugin"), [((12, 6), "8.2.0"), ((13, 0), "8.3.1")])
def test_the_extras_the_manual_and_the_messages_give_the_same_installs_of_cuda(driver, without_plugin):
    """The toolkit must be capped, and not fixed: conda has no OpenMM for CUDA 12.0 to 12.5, but one for 11.8."""
    extra = f"cuda{driver[0]}"
    (wanted,) = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"][extra]
    assert Requirement(wanted).extras == {extra}
    assert without_plugin not in Requirement(wanted).specifier
    plugin, compiler, cap = re.findall(r'"(.*?)"', gpu_remedy([], driver))
    assert (plugin, cap) == (wanted, "cuda-version<={}.{}".format(*driver))
    for page in ["docs/platforms.md", "README.md"][: 2 if extra == "cuda12" else 1]:
        text = (ROOT / page).read_text()
        assert f'pip install ".[{extra}]" "{compiler}"' in text
        assert f"`- {cap}`" in text
    assert '"- cuda-version<=' in (ROOT / "environment.yml").read_text()


def test_the_conda_recipe_and_the_citation_agree_with_the_project():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    recipe, citation = (
        yaml.safe_load((ROOT / name).read_text()) for name in ("conda-recipe/meta.yaml", "CITATION.cff")
    )
    assert [one.replace(" ", "") for one in recipe["requirements"]["run"]] == ["python>=3.11", *project["dependencies"]]
    assert recipe["package"]["version"] == citation["version"] == project["version"]
    assert recipe["build"]["entry_points"] == [" = ".join(script) for script in project["scripts"].items()]
