"""The package as users get it: from a wheel or a git URL, away from the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from openmm_rare import Run
from openmm_rare._config.runfile import shipped_protocols

ROOT = Path(__file__).resolve().parent.parent
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]


def wheel(folder):
    subprocess.run([*PIP, "wheel", *OFFLINE, "--wheel-dir", folder, ROOT], check=True)
    return next(folder.glob("*.whl"))


def git_url(folder):
    """Of a fresh repository, so that the files are those of the working tree."""
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    for name in ("openmm_rare", "protocols", "systems"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "All"]):
        subprocess.run([*git, *words], cwd=folder, check=True)
    return f"git+{folder.as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_an_installed_copy_runs_a_protocol_by_name(tmp_path, source):
    site, out = tmp_path / "site", tmp_path / "out"
    subprocess.run(
        [*PIP, "install", *OFFLINE, "--no-compile", "--target", site, source(tmp_path / "source")], check=True
    )

    def output(*words, **variables):
        environment = os.environ | {"PYTHONPATH": str(site)} | variables
        return subprocess.run(words, cwd=tmp_path, env=environment, check=True, capture_output=True, text=True).stdout

    assert output(sys.executable, "-c", "import openmm_rare; print(openmm_rare.__file__)").startswith(str(site))
    script = site / "bin/openmm-rare"
    assert [line.split()[0] for line in output(script, "examples").splitlines()] == list(shipped_protocols())
    assert "#SBATCH" in output(script, "examples", "slurm-job")
    options = ["--platform", "Reference", "--workers", "1", "--set", "stop.md_steps=2000"]
    output(script, "run", "double-well-tis", "--out", out, *options)
    assert Run(out).result["md_steps"] >= 2000
    assert (out / "report.html").exists()
    if source is wheel:
        places = {"SLURM_JOB_ID": "", "PBS_JOBID": "", "PATH": str(site)}  # so that no queue is found
        assert "Nothing must change" in output(script, "doctor", out, "--platform", "Reference", **places)
    assert (site / "openmm_rare/py.typed").exists()
    assert (site / "openmm_rare/_data/systems/ion_pair.pdb").exists()
