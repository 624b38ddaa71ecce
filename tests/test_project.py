import ast
import re
import tomllib
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parent.parent
FLOORS = {
    "_errors": 0,
    "_tags": 0,
    "_model": 1,
    "_engines": 2,
    "_paths": 3,
    "_analysis": 3,
    "_sampling": 4,
    "_methods": 5,
    "_storage": 5,
    "_report": 6,
    "_run": 7,
    "_cli": 8,
}


def test_each_floor_imports_only_from_below():
    imports = {
        (file.relative_to(ROOT).parts[1], node.module.split(".")[1])
        for file in ROOT.glob("openmm_rare/_*/**/*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("openmm_rare.")
    }
    assert ("_run", "_model") in imports
    assert {(user, used) for user, used in imports if user != used and FLOORS[used] >= FLOORS[user]} == set()


def test_the_conda_environment_has_the_same_dependencies():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = project["dependencies"] + project["optional-dependencies"]["cluster"]
    listed = re.findall(r"^  - (\S+>=\S+)$", (ROOT / "environment.yml").read_text(), re.MULTILINE)
    assert listed == ["python>=3.11", *wanted]


def test_the_conda_recipe_and_the_citation_agree_with_the_project():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    recipe, citation = (
        yaml.safe_load((ROOT / name).read_text()) for name in ("conda-recipe/meta.yaml", "CITATION.cff")
    )
    assert [one.replace(" ", "") for one in recipe["requirements"]["run"]] == ["python>=3.11", *project["dependencies"]]
    assert recipe["package"]["version"] == citation["version"] == project["version"]
    assert recipe["build"]["entry_points"] == [" = ".join(script) for script in project["scripts"].items()]
