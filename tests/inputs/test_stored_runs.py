"""A stored run keeps its atoms and its physics, and gives back the user's numbering."""

import json

import mdtraj
import numpy as np
import openmm as mm
import pytest
import tomlkit
from small_inputs import DYNAMICS, Bead, bead_system, write_pdb
from support import changed, cli

from openmm_rare import InputError, Run, Study
from openmm_rare._config import first_rules
from openmm_rare._runner import launch

BEADS = [
    Bead("C1", "DIM", 431, (0, 0, 0), "Q", "HETA", 7),
    Bead("C2", "DIM", "431B", (0.3, 0, 0), "Q", "HETA", 9),
    Bead("OW", "SOL", 12, (0, 1, 0), "W", "SOLV", 20),
]


@pytest.fixture
def tables(tmp_path):
    """A dimer with two lengths, and a water that stays where it is."""
    system, bond = bead_system(BEADS), mm.CustomBondForce("4*((10*r - 4)^2 - 1)^2")
    bond.addBond(0, 1)
    system.addForce(bond)
    system.setParticleMass(2, 0)
    (tmp_path / "system.xml").write_text(mm.XmlSerializer.serialize(system))
    return {
        "seed": 1,
        "system": {"xml": str(tmp_path / "system.xml"), "structure": write_pdb(tmp_path / "start.pdb", BEADS)},
        "dynamics": DYNAMICS | {"timestep": "10 fs", "steps_per_frame": 5},
        "variables": {"r": "distance('name C1', 'name C2')"},
        "states": {"A": "r < 0.32", "B": "r > 0.48"},
        "sampling": {"method": "direct", "search": False, "direct": {"replicas": 2}},
        "stop": {"md_steps": 20_000},
        "output": {"report": False},
    }


def run(tables, out):
    return Study.from_settings(**tables).run(out, platform="Reference", workers=1, copies=1)


def run_by_first_rules(tables, out, monkeypatch):
    """Leave a directory as a release with input rules 1 does, whose manifest says nothing of them."""
    with monkeypatch.context() as patch:
        patch.setattr(launch, "under_rules_of", lambda job, _: job)
        run(tables | {"input_rules": 1}, out)
    manifest = json.loads((out / "manifest.json").read_text())
    assert manifest.pop("input_rules") == 1
    manifest["identity"] = {key: value for key, value in manifest["identity"].items() if "the atoms of" not in key}
    (out / "manifest.json").write_text(json.dumps(manifest))
    assert first_rules.began_under_first_rules(out)


def test_exports_and_the_report_have_the_users_names_and_numbers(tables, tmp_path):
    done = run(changed(tables, output__atoms="not resname SOL"), tmp_path / "out")
    assert [residue.resSeq for residue in done.paths()[0].topology.residues][-1] == 431
    done.export()
    lines = (done.directory / "export/topology.pdb").read_text().splitlines()
    assert [(line[6:27], line[72:76]) for line in lines[:2]] == [
        ("    7  C1  DIM Q 431 ", "HETA"),
        ("    9  C2  DIM Q 431B", "HETA"),
    ]
    whole = mdtraj.load_pdb(str(done.directory / "topology.pdb"), standard_names=False).topology
    assert (str(whole.atom(2)), whole.atom(2).serial) == ("SOL12-OW", 20)
    assert "1 atom: Q:DIM431B-C2 (index 1)" in done.report().read_text()


def test_analysis_selects_as_the_run_does(tables, tmp_path):
    sampling = {"method": "tps", "search": False, "order": "r", "tps": {"replicas": 2, "burn_in": 1}}
    done = run(changed(tables, sampling=sampling, stop={"md_steps": 120_000}), tmp_path / "out")
    own, selected = (
        done.path_density(text, bins=4)["value"] for text in ("r", "distance('serial 7', 'chain Q and resSeq 431B')")
    )
    assert np.array_equal(own, selected)
    assert done.path_density("position_y('name OW')", bins=[0, 0.9, 1.1])["value"] == pytest.approx([0, 1])


def test_a_run_whose_selection_finds_other_atoms_does_not_resume(tables, tmp_path):
    run(tables, tmp_path / "out")
    write_pdb(tmp_path / "start.pdb", [BEADS[0]._replace(name="C2"), BEADS[1]._replace(name="C1"), BEADS[2]])
    with pytest.raises(InputError, match="the atoms of 'name C1': this differs"):
        run(tables, tmp_path / "out")


def test_an_older_run_goes_on_with_its_own_atoms_and_says_so(tables, tmp_path, monkeypatch):
    tables = changed(tables, variables__y="position_y('not resname SOL')", sampling__order="y")
    run_by_first_rules(tables, tmp_path / "cut", monkeypatch)
    longer = changed(tables, stop={"md_steps": 40_000})
    resumed = run(longer, tmp_path / "cut").result
    (warning,) = [text for text in resumed.warnings if "goes on as the release" in text]
    assert "'not resname SOL' is 3 atoms" in warning
    assert "and now 2 atoms" in warning
    assert resumed["md_steps"] >= 40_000
    assert json.loads((tmp_path / "cut/manifest.json").read_text())["input_rules"] == 1
    with pytest.raises(InputError, match="only for resuming"):
        run(tables | {"input_rules": 1}, tmp_path / "new")


def test_an_older_run_that_means_the_same_resumes_in_silence(tables, tmp_path, monkeypatch):
    run_by_first_rules(tables, tmp_path / "out", monkeypatch)
    result = run(changed(tables, stop={"md_steps": 30_000}), tmp_path / "out").result
    assert result["md_steps"] >= 30_000
    assert not any("goes on as" in text for text in result.warnings)


def test_an_older_run_resumes_though_its_selection_is_now_refused(tables, tmp_path, monkeypatch):
    tables = changed(tables, variables__r="distance('name C1 AND CX', 'name C2')")
    run_by_first_rules(tables, tmp_path / "out", monkeypatch)
    with pytest.raises(InputError, match="lower case"):
        Study.from_settings(**tables)
    (tmp_path / "run.toml").write_text(tomlkit.dumps(changed(tables, stop={"md_steps": 30_000})))
    assert cli("run", tmp_path / "run.toml", "--out", tmp_path / "out", "--workers", 1).returncode == 0
    result = Run(tmp_path / "out").result
    assert result["md_steps"] >= 30_000
    assert any("this release refuses its input" in text for text in result.warnings)
