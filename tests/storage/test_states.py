"""Forward flux runs on disk: resuming in mid-stage, collections beyond memory, and exported states."""

import csv
import json
import tomllib

import mdtraj
import numpy as np
import openmm as mm
import pytest
from openmm import app, unit
from support import LANGEVIN, WELL, changed, cli, long, run

from openmm_rare import InputError, Run, RunError, Study, wca_dimer
from openmm_rare._engines import choice
from openmm_rare._frames import store
from openmm_rare._runner import loop
from openmm_rare._sampling.contract import MethodState
from openmm_rare._storage.checkpoint import read_checkpoint

OWN = {"replicas": 4, "points": 150, "trials": 3, "store_every": 2}
SMALL = changed(
    WELL,
    dynamics=LANGEVIN,
    sampling={"method": "ffs", "order": "x", "interfaces": [-0.9, -0.6, -0.3], "ffs": OWN, "rosenbluth": OWN},
    output={"paths": 20, "trees": 5},
    stop={"relative_error": 0.5},
)
HOW_IT_RAN = ("cpu_seconds", "wall_seconds", "workers", "copies")


def findings(done):
    result = {key: value for key, value in done.result.items() if key not in HOW_IT_RAN}
    return result, done.stored_states().tobytes(), sorted(path.xyz.tobytes() for path in done.paths())


def replicas_in(directory):
    return read_checkpoint(next(directory.glob("checkpoint-*.nc")), MethodState).work_units


class KilledError(Exception):
    pass


def killed_when(condition, tables, out, monkeypatch, platform="compiled"):
    """Commits after every batch or so, and dies without a last commit once `condition` holds for a replica."""

    def watch(result):
        if list(out.glob("checkpoint-*.nc")) and any(
            getattr(one, "tree", None) and condition(one) for one in replicas_in(out)
        ):
            raise KilledError

    def late_hurry(result):
        if len(result["interfaces"]) == 3:
            patch.setattr(loop, "_TIME_SLICE_SECONDS", 0)
            watch(result)

    with monkeypatch.context() as patch, pytest.raises(KilledError):
        patch.setattr(loop, "_LONGEST_WAIT", 0)
        patch.setattr(loop, "_COMMIT_SECONDS", 0)
        run(tables, out, platform, progress=late_hurry)


@pytest.mark.parametrize("method", ["ffs", "rosenbluth"])
def test_a_run_killed_in_mid_stage_with_its_states_on_disk_is_the_same_run(tmp_path, monkeypatch, method):
    monkeypatch.setattr(choice, "_BATCH_COORDINATES", 200)
    tables, out = changed(SMALL, sampling__method=method), tmp_path / "cut"
    whole = run(tables, tmp_path / "whole")
    monkeypatch.setattr(store, "LOOSE_BYTES", 8000)
    killed_when(lambda one: one.fired and one.tree.frames.files, tables, out, monkeypatch)
    shelved = json.loads((out / "manifest.json").read_text())["shelved"]
    assert max(one.tree.frames.loose_bytes for one in replicas_in(out) if one.tree) <= store.LOOSE_BYTES

    live = Run(out)
    last = len(live.stored_states()) - 1
    assert np.isnan(live.stored_states()["committor"][last])
    for index in (0, last):
        assert live.stored_state(index).getPositions()[0].x == live.stored_states()["order"][index]

    file = out / shelved[0]["name"]
    content = file.read_bytes()
    file.write_bytes(content[:-8] + bytes(range(8)))
    with pytest.raises(RunError, match=file.name):
        run(tables, out)
    file.write_bytes(content)
    assert findings(run(tables, out)) == findings(whole)
    assert not list(out.glob("states/frames-*"))


@pytest.mark.long
def test_a_seed_gives_the_same_run_on_two_workers(tmp_path):
    assert findings(run(SMALL, tmp_path / "two", workers=2, copies=5)) == findings(run(SMALL, tmp_path / "one"))


@pytest.mark.parametrize("platform", ["compiled", "Reference"])
def test_trials_from_one_state_never_repeat_across_resumes_and_workers(tmp_path, monkeypatch, platform):
    monkeypatch.setattr(choice, "_BATCH_COORDINATES", 64)
    own = {"replicas": 2, "points": 4, "trials": 60, "store_every": 1}
    tables = changed(SMALL, sampling__ffs=own, output={"paths": 0}, stop={"md_steps": 3e5})
    killed_when(lambda one: one.fired, tables, tmp_path, monkeypatch, platform)
    more = changed(tables, stop={"md_steps": Run(tmp_path).result["md_steps"] + 2e5})  # whatever the pilot took
    states = run(more, tmp_path, platform, workers=2).stored_states()
    assert states["successes"].max() > 10
    assert len(np.unique(states["order"])) == len(states) > 300


@pytest.mark.parametrize("platform", [long("compiled"), "Reference"])
def test_an_exported_state_loads_and_goes_on_along_its_path(tmp_path, platform):
    """In leapfrog the stored velocity is the last step's displacement, but for the noise that came after."""
    settings = {
        "seed": 1,
        "system": {"model": "wca-dimer", "particles": 4, "density": 0.03, "barrier": 0.5, "dimensions": 3},
        "dynamics": {"kind": "langevin", "timestep": 0.005, "temperature": 1, "friction": 1e-6},
        "states": {"A": "distance(0, 1) < 1.2", "B": "distance(0, 1) > 1.35"},
        "sampling": {"method": "ffs", "order": "distance(0, 1)", "interfaces": [1.2, 1.25]},
        "stop": {"md_steps": 1e5},
    }
    settings["sampling"]["ffs"] = {"replicas": 2, "points": 5, "trials": 2}
    done = run(settings, tmp_path / "run", platform)
    index = int(np.flatnonzero(done.stored_states()["interface"] == 2)[0])
    index = int(done.stored_states()["parent"][index])
    assert cli("export", done.directory, "--state", index, "--out", tmp_path).returncode == 0

    model = wca_dimer(4, 0.03, 0.5, dimensions=3)
    box = model.system.getDefaultPeriodicBoxVectors()
    model.system.setDefaultPeriodicBoxVectors(*(2 * edge for edge in box))
    simulation = app.Simulation(
        model.topology, model.system, mm.VerletIntegrator(0.005), mm.Platform.getPlatform("Reference")
    )
    simulation.loadState(str(tmp_path / f"state-{index}.xml"))
    state = simulation.context.getState(positions=True, velocities=True)
    assert state.getPeriodicBoxVectors()[0].x == pytest.approx(box[0].x)
    x = state.getPositions(asNumpy=True).value_in_unit(unit.nanometer)
    v = state.getVelocities(asNumpy=True).value_in_unit(unit.nanometer / unit.picosecond)
    frames = np.concatenate([path.xyz for path in done.paths()])
    frame = np.abs(frames - x).max(axis=(1, 2)).argmin()
    assert frames[frame] == pytest.approx(x, abs=2e-6)
    assert v == pytest.approx((frames[frame] - frames[frame - 1]) / 0.005, abs=2e-3)


@pytest.mark.long
def test_export_and_plan(tmp_path):
    done = run(SMALL, tmp_path / "run")
    assert cli("export", done.directory).returncode == 0
    folder = done.directory / "export"
    listed = list(csv.DictReader((folder / "paths.csv").open()))
    assert [float(row["weight"]) for row in listed] == done.path_weights().tolist()
    path = mdtraj.load(str(folder / listed[-1]["file"]), top=str(folder / "topology.pdb"))
    assert path.xyz == pytest.approx(done.paths()[-1].xyz)
    assert len((folder / "states.csv").read_text().splitlines()) == 1 + len(done.stored_states())
    again = cli("export", done.directory, "--out", folder)
    assert (again.returncode, "exists already" in again.stderr) == (2, True)
    with pytest.raises(InputError, match="they run from 0 to"):
        done.stored_state(10**9)

    planned = cli("plan", done.directory, "--error", 0.02).stdout
    assert all(f"\n{name} " in planned for name in ("ffs", "branched-growth", "rosenbluth"))
    advice = tomllib.loads(planned[planned.index("[sampling]") :])
    method = advice["sampling"]["method"]
    advice["sampling"][method] |= {"replicas": 8}
    result = Study.from_settings(**changed(SMALL, stop=advice["stop"], sampling=advice["sampling"] | {"order": "x"}))
    result = result.run(tmp_path / "advised", platform="compiled", workers=1).result
    forecast = float(next(line for line in planned.splitlines() if line.startswith(method)).split()[2])
    # The pilot's variance is known to a third, and the run itself drops 15%.
    assert 1 / 3 < result["md_steps"] * (result.rate.relative_error / 0.02) ** 2 / forecast < 3
