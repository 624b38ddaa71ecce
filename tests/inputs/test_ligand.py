"""The blocks of docs/ligand.md, as far as the first shots."""

import re
from functools import partial
from importlib.resources import files
from pathlib import Path

import mdtraj as md
import numpy as np
import pytest
import tomlkit
from typer.testing import CliRunner

from openmm_rare import Study
from openmm_rare._cli.commands import app
from openmm_rare.moves import MoveRunner, Outcome, shoot

PAGE = Path(__file__).resolve().parents[2] / "docs/ligand.md"
DATA = files("openmmtools") / "data/T4-lysozyme-L99A-implicit"
LIGAND = "resname TMP and not element H"
PROTEIN = "protein and not element H"
POCKET = "name CA and resSeq 84 99 103 121"
HELICES = {"u": (83, 90), "v": (108, 113), "w": (115, 123)}


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)


def helix(name):
    return "name CA and resSeq {} to {}".format(*HELICES[name])


def centres(trajectory, selection):
    """The centre in each frame. Every group here is all carbon, so masses do not matter."""
    return trajectory.xyz[:, trajectory.topology.select(selection)].astype(float).mean(axis=1)


def offsets(trajectory):
    return centres(trajectory, LIGAND) - centres(trajectory, POCKET)


@pytest.fixture
def structure(tmp_path, monkeypatch):
    """Follow the page's first step, and return the structure as MDTraj reads it, with a PDB file's names."""
    monkeypatch.chdir(tmp_path)
    exec(blocks("python")[0], {})
    Path("run.toml").write_text(blocks("toml")[0])
    return md.load_restrt("complex-minimized.crd", top=str(DATA / "complex.pdb"))


def test_check_shows_what_the_page_says_and_mdtraj_finds(structure):
    result = CliRunner().invoke(app, ["check", "run.toml"])
    assert result.exit_code == 0, result.output
    shown = " ".join(result.output.split())
    assert "warning" not in shown
    assert "search over u, v, w " in shown
    for row in blocks("text")[0].splitlines():
        assert " ".join(row.split()) in shown

    topology = structure.topology
    ligand, protein = topology.select(LIGAND), topology.select(PROTEIN)
    for group in [ligand, protein, *(topology.select(helix(name)) for name in HELICES)]:
        assert re.search(rf"is {len(group)} atoms [^']* indices {group[0]} to {group[-1]} ", shown)
    pocket = [topology.atom(index) for index in topology.select(POCKET)]
    assert [str(atom.residue) for atom in pocket] == ["LEU84", "ALA99", "VAL103", "LEU121"]
    assert "is 4 atoms: " + ", ".join(f"{atom} (index {atom.index})" for atom in pocket) in shown

    (offset,) = offsets(structure)
    axes = np.array([(centres(structure, helix(name)) - centres(structure, POCKET))[0] for name in HELICES])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    assert abs(np.linalg.det(axes)) > 0.85, "roughly at right angles"
    expected = dict(zip(HELICES, axes @ offset, strict=True))
    expected["r"] = np.linalg.norm(offset)
    expected["gap"] = md.compute_distances(structure, topology.select_pairs(ligand, protein), periodic=False).min()
    values = {name: float(value) for name, value in re.findall(r"variable (\w+) (\S+)", shown)}
    assert values == pytest.approx(expected, abs=5e-5)  # the start is put on its constraints


@pytest.mark.long
def test_the_first_shots_give_paths_that_leave_the_bound_state_and_return(structure, monkeypatch):
    Study.from_file("run.toml", {"system.equilibrate": "200 ps"})  # the real run's file is valid too

    # A step in vacuum with a cutoff costs a thirtieth of the page's.
    settings = tomlkit.parse(blocks("toml")[0])
    del settings["system"]["implicitSolvent"], settings["system"]["sasaMethod"]
    settings["system"].update(nonbondedMethod="CutoffNonPeriodic", nonbondedCutoff="0.8 nm")
    settings["dynamics"]["steps_per_frame"] = 10
    Path("run.toml").write_text(tomlkit.dumps(settings))
    monkeypatch.setattr("openmm_rare.moves.MoveRunner", partial(MoveRunner, platform="CPU"))
    names = {}
    exec(blocks("python")[1], names)

    runner, ensemble, old = names["runner"], names["ensemble"], names["path"]
    for _ in range(12):
        trial = runner.play(shoot, old, ensemble, kick_size=0.5)
        assert trial.outcome is not Outcome.NOT_FINITE
        if trial.path is not None:
            break
    assert trial.outcome is Outcome.ACCEPTED

    for path in (old, trial.path):
        frames = md.Trajectory(path.positions(), structure.topology)
        r = np.linalg.norm(offsets(frames), axis=1)
        assert path.order() == pytest.approx(r, abs=1e-5)
        assert path.state().tolist() == [1, *[0] * (path.length - 2), 1]
        assert max(r[0], r[-1]) < 0.05 + 1e-5 and r[1:-1].min() > 0.05 - 1e-5
        assert 0.06 <= path.lambda_max < 0.3
        steps = np.linalg.norm(np.diff(frames.xyz[:, structure.topology.select(LIGAND)], axis=0), axis=2)
        assert steps.min() > 0 and steps.max() < 0.06, "the two halves join, and no frame is repeated"

    apart = np.array([np.abs(old.positions() - frame).max(axis=(1, 2)) for frame in trial.path.positions()])
    assert np.count_nonzero(apart < 1e-5) == 1, "the paths share the shooting point alone"
