"""A system that counts as large: its paths live on disk, and its flux fetches few velocities."""

import json
import shutil
import tracemalloc

import formats
import mdtraj
import numpy as np
import pytest
from support import LANGEVIN, WELL, Rig, assert_agrees, changed, cli, long, positions_of, run

from openmm_rare import InputError, Run, RunError, Study
from openmm_rare._engines.base import Propagate, Until
from openmm_rare._engines.choice import choose
from openmm_rare._engines.openmm import single
from openmm_rare._frames import disk
from openmm_rare._frames.layout import COORDINATES, STATE
from openmm_rare._paths.path import Path
from openmm_rare._runner import loop, worker
from openmm_rare._sampling import problem
from openmm_rare._sampling.contract import MethodState
from openmm_rare._sampling.records import Phase

HOT = changed(
    WELL, dynamics=LANGEVIN | {"temperature": 0.5, "timestep": 0.05, "steps_per_frame": 4}, output={"paths": 5}
)
NVE = {"kind": "nve", "timestep": 0.05, "temperature": 0.5, "steps_per_frame": 4}
FEW = {"replicas": 2, "burn_in": 1}
METHODS = {
    "tis": ({"tis": FEW}, None),
    "retis": ({"retis": FEW}, NVE),
    "pptis": ({"pptis": FEW}, None),
    "tps": ({"tps": FEW}, None),
    "committor": ({"committor": {"structures": "transitions", "count": 2, "surface": 0.0}}, None),
    "ffs": ({"ffs": {"replicas": 2, "points": 6}}, None),
}


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(problem, "SMALL", 0)
    monkeypatch.setattr(disk, "HELD_BYTES", 200)


@pytest.mark.parametrize("method", [name if name in ("retis", "ffs") else long(name) for name in METHODS])
def test_paths_on_disk_give_the_run_that_paths_in_memory_give(tmp_path, large, monkeypatch, method):
    own, dynamics = METHODS[method]
    tables = changed(HOT, sampling={"method": method, "order": "x"} | own, dynamics=dynamics or HOT["dynamics"])
    monkeypatch.setattr(disk, "sync", lambda path: None)
    monkeypatch.setattr(loop, "_TIME_SLICE_SECONDS", 1000)

    def findings(name):
        out = tmp_path / name
        run(changed(tables, stop={"md_steps": 2e4}), out, "Reference", copies=1)
        moved = shutil.move(out, out.with_suffix(".moved"))
        done = run(changed(tables, stop={"md_steps": 9e4}), moved, "Reference", copies=1)
        result = {key: value for key, value in done.result.items() if not key.endswith("_seconds")}
        return result, [path.xyz.tolist() for path in done.paths()]

    on_disk = findings("disk")
    listed = {one["name"] for one in json.loads((tmp_path / "disk.moved/manifest.json").read_text())["shelved"]}
    assert {f"states/{file.name}" for file in tmp_path.glob("disk.moved/states/spool-*")} == listed
    assert listed or method == "committor"
    assert on_disk[0]["rate"] or on_disk[0].get("transition_time") or on_disk[0].get("committors")
    initialize = worker.Worker.__init__

    def in_memory(self, *arguments):
        initialize(self, *arguments)
        self._spill_directory = None

    monkeypatch.setattr(worker.Worker, "__init__", in_memory)
    assert findings("memory") == on_disk


@pytest.mark.long
def test_a_lean_flux_gives_the_rate_of_a_full_one(tmp_path, large, monkeypatch):
    """Here every tenth exit is a transition, so a wrong restart would show."""
    monkeypatch.setattr(disk, "HELD_BYTES", 2**16)
    tables = changed(HOT, dynamics__temperature=1, dynamics__friction=0.3, sampling__method="direct")
    full = run(changed(tables, stop__relative_error=0.01), tmp_path / "full").result.rate
    lean = run(changed(tables, stop__relative_error=0.025), tmp_path / "lean", "Reference", copies=1).result.rate
    assert_agrees(lean, full.value, full.stderr)


def test_velocities_are_fetched_only_where_they_are_needed(monkeypatch):
    rig, asked = Rig(Study.from_settings(**changed(HOT, dynamics=NVE | {"steps_per_frame": 1})), "Reference", 1), []
    monkeypatch.setattr(
        single, "get_state", lambda context, what, get=single.get_state: asked.append(what) or get(context, what)
    )
    request = Propagate(rig.thermal(), Until(0), 200, 0.5)
    (full,) = rig.segments(request)
    for changes, needed in (({"lean": True}, (full.frames[:-1, STATE] != 1).sum() + 1), ({"keep_all": False}, 1)):
        asked.clear()
        (segment,) = rig.segments(request._replace(**changes))
        assert sum(bool(what & single.VELOCITIES) for what in asked) == needed < 200
        known = ~np.isnan(segment.frames[:, COORDINATES + 1])
        assert known.sum() == needed
        assert np.array_equal(segment.frames[known], full.frames[-len(known) :][known])


def test_a_path_longer_than_memory_streams_and_a_damaged_one_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "HELD_BYTES", 2**18)
    job = Study.from_file("dimer-high-tis", {"system.particles": 400})._job
    rig = Rig(Study(job), "CPU", 1)
    rig.engine = choose(job.physics, job.start.positions, "CPU", 1, 1).engine(
        job.physics, 1, disk.SpillDirectory(tmp_path)
    )
    start = rig.thermal()
    tracemalloc.start()
    (segment,) = rig.segments(Propagate(start, Until(0), 1500, 0.5))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    (file,) = tmp_path.glob("states/*")
    assert peak < file.stat().st_size / 10
    path = Path.of(segment)
    assert positions_of(path.reversed().cut(3, 9)) == pytest.approx(positions_of(path)[-4:-10:-1])
    file.write_bytes(file.read_bytes()[:-8])
    with pytest.raises(RunError, match=file.name):
        path.snapshot(-1)


@pytest.fixture(scope="module")
def in_water(tmp_path_factory):
    """A bond angle's vibration stands in for a reaction, so that there are paths at once. Waters lie far off."""
    folder = tmp_path_factory.mktemp("water")
    topology, positions, _ = formats.solvated()
    cells = np.repeat(np.random.default_rng(0).integers(-2, 3, ((len(positions) - 22) // 3, 3)), 3, axis=0)
    file = formats.write_structure(
        folder / "start.pdb", topology, positions + np.vstack((np.zeros((22, 3)), cells @ formats.TRICLINIC))
    )
    tables = {
        "seed": 1,
        "system": {"structure": file, "forcefield": ["amber14/protein.ff14SB.xml", "amber14/tip3p.xml"]},
        "dynamics": {"kind": "langevin", "timestep": "1 fs", "temperature": "300 K", "friction": "5/ps"},
        "variables": {"bend": "angle(0, 1, 2)", "size": f"rmsd('element C', '{file}')"},
        "states": {"A": "bend < 1.92", "B": "bend > 2"},
        "sampling": {"method": "direct", "direct": {"replicas": 2}},
        "stop": {"md_steps": 1},
        "output": {"paths": 3, "atoms": "resid 0 to 30", "stride": 2},
    }
    tables["system"] |= {"nonbondedMethod": "CutoffPeriodic", "nonbondedCutoff": "0.6 nm", "constraints": "HBonds"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("openmm_rare._methods.direct.method.Direct.begin", short_burn_in)
        return run(changed(tables, stop={"md_steps": 500}), folder / "out", "CPU")


def short_burn_in(method, capacity):
    from openmm_rare._methods.direct.method import DirectPlan, DirectReplica

    return MethodState(DirectPlan(phase=Phase.BURN_IN, cycles=1, frames=64), [DirectReplica(0), DirectReplica(1)])


@pytest.mark.parametrize("form", ["nc", "dcd", "xtc"])
def test_export_gives_the_chosen_atoms_whole_and_together_from_a_to_b(in_water, tmp_path, form):
    assert cli("export", in_water.directory, "--out", tmp_path, "--format", form).returncode == 0
    kept = in_water.paths()
    assert (len(kept), kept[0].n_atoms) == (3, 22 + 3 * 28)
    for number, path in enumerate(kept):
        frames = mdtraj.load(str(tmp_path / f"path-{number:03}.{form}"), top=str(tmp_path / "topology.pdb"))
        bend = mdtraj.compute_angles(frames, [[0, 1, 2]], periodic=False)[:, 0]
        assert (len(frames), bend[0] < 1.94, bend[-1] > 1.98) == (len(path), True, True)
        assert frames.unitcell_vectors[0] == pytest.approx(formats.TRICLINIC, abs=2e-3)
        assert mdtraj.compute_distances(frames, [[a.index, b.index] for a, b in frames.top.bonds], False).max() < 0.2
        assert np.abs(frames.xyz - frames.xyz[:, 8:9]).max() < 1.6 < np.abs(path.xyz - path.xyz[:, 8:9]).max()
        assert path.time[:-1] == pytest.approx(0.002 * np.arange(len(path) - 1), abs=1e-6)


def test_the_kept_atoms_cannot_change_and_a_damaged_topology_is_named(in_water, tmp_path):
    out = shutil.copytree(in_water.directory, tmp_path / "copy")
    with pytest.raises(InputError, match=r"output\.atoms: the paths"):
        run(changed(in_water.settings, output__atoms="not water"), out, "CPU")
    (file := out / "paths/topology.pdb").write_text("".join(file.read_text().splitlines(keepends=True)[:30]))
    with pytest.raises(RunError, match=r"topology\.pdb is missing or damaged"):
        Run(out).paths()
