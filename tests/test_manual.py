import re
import shutil
import tomllib
from importlib import import_module
from pathlib import Path

import formats
import pytest

from openmm_rare import Study

ROOT = Path(__file__).resolve().parent.parent


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_python_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks("docs/python.md", "python"):
        exec(block, names)
    assert names["rate"].relative_error <= 0.2
    assert (tmp_path / "path.dcd").exists()


def test_the_run_files_in_the_manual_are_valid(monkeypatch):
    monkeypatch.chdir(ROOT / "systems")
    own = tomllib.loads(blocks("README.md", "toml")[0])
    assert Study.from_settings(**own)._job.start.state == "A"
    own |= tomllib.loads(blocks("docs/cluster.md", "toml")[0])
    assert Study.from_settings(**own)._job.cluster.scheduler == "slurm"
    states, interfaces = map(tomllib.loads, blocks("docs/run-file.md", "toml"))
    assert Study.from_file("dimer-low-tis", states | {"sampling": interfaces})._job.start.state == "A"


def test_the_tutorial_goes_from_a_pdb_file_to_a_valid_run_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(f"{formats.ALANINE}.pdb", "peptide.pdb")
    exec(blocks("docs/own-molecule.md", "python")[0], {})
    Path("run.toml").write_text(blocks("docs/own-molecule.md", "toml")[0])
    job = Study.from_file("run.toml")._job
    assert (job.start.state, len(job.kept_atoms), job.physics.system.usesPeriodicBoundaryConditions()) == (
        "A",
        22,
        True,
    )


def test_ci_runs_the_readmes_test_command_and_then_the_long_tests():
    (command,) = [block for block in blocks("README.md", "sh") if "pytest" in block]
    assert "pytest -m long\n" in (ROOT / ".ci/run").read_text().partition(command)[2]


def test_the_worked_move_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    move, *script = blocks("docs/own-move.md", "python")
    assert len(move.splitlines()) < 60
    assert "._" not in "".join([move, *script]), "only public names"
    Path("my_move.py").write_text(move)
    names = {}
    for block in script:
        exec(block, names)
    assert names["run"].result.converged
    assert 10 in names["run"].records("moves")["move"]


@pytest.mark.parametrize("module", ["openmm_rare", "openmm_rare.moves", "openmm_rare.ensembles", "openmm_rare.testing"])
def test_the_reference_has_every_public_name(module):
    listed = set(re.findall(r"`(\w+)[`(.]", (ROOT / "docs/reference.md").read_text()))
    assert set(import_module(module).__all__) <= listed
