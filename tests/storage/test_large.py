"""A system that counts as large: its paths live on disk, and its flux fetches few velocities."""

import json
import shutil
import tempfile
import tracemalloc

import formats
import mdtraj
import numpy as np
import pytest
from support import LANGEVIN, WELL, WELL_RATE, Rig, assert_agrees, changed, cli, double_well, long, positions_of, run

from openmm_rare import InputError, Run, RunError, Study
from openmm_rare._engines.base import Propagate, Until
from openmm_rare._engines.choice import choose
from openmm_rare._engines.openmm import single
from openmm_rare._frames import disk, scratch
from openmm_rare._frames.layout import COORDINATES, STATE
from openmm_rare._methods.retis import method as retis
from openmm_rare._paths.path import Path
from openmm_rare._paths.spill import spill
from openmm_rare._runner import loop, worker
from openmm_rare._sampling import problem
from openmm_rare._sampling.contract import MethodState
from openmm_rare._sampling.records import Phase
from openmm_rare._storage.checkpoint import read_checkpoint
from openmm_rare._storage.manifest import read_manifest
from openmm_rare.moves import MoveRunner, shoot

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
    monkeypatch.setattr(scratch, "HELD_BYTES", 200)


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
        self._large = False

    monkeypatch.setattr(worker.Worker, "__init__", in_memory)
    assert findings("memory") == on_disk


@pytest.mark.long
def test_a_lean_flux_gives_the_rate_of_a_full_one(tmp_path, large, monkeypatch):
    """Here every tenth exit is a transition, so a wrong restart would show."""
    monkeypatch.setattr(scratch, "HELD_BYTES", 2**16)
    tables = changed(HOT, dynamics__temperature=1, dynamics__friction=0.3, sampling__method="direct")
    full = run(changed(tables, stop__relative_error=0.01), tmp_path / "full").result.rate
    lean = run(changed(tables, stop__relative_error=0.025), tmp_path / "lean", "Reference", copies=1).result.rate
    assert_agrees(lean, full.value, full.stderr)


@pytest.fixture
def sparse(large, monkeypatch):
    """Paths are thinned, and written in single precision after every few moves."""
    monkeypatch.setattr(retis, "LARGE", 0)
    monkeypatch.setattr(worker, "LARGE", 0)
    monkeypatch.setattr(scratch, "HELD_BYTES", 2**16)
    monkeypatch.setattr(disk, "sync", lambda path: None)
    monkeypatch.setattr(loop, "_TIME_SLICE_SECONDS", 0.1)


@pytest.mark.parametrize("move", ["auto", long("shoot")])
def test_retis_on_sparse_paths_gives_the_exact_rate_and_stores_few_frames(tmp_path, sparse, move):
    tables = changed(
        WELL, sampling={"method": "retis", "order": "x", "retis": {"move": move}}, stop__relative_error=0.1
    )
    run(changed(tables, stop={"md_steps": 2e6}), tmp_path / "out")
    done = run(tables, tmp_path / "out")
    assert_agrees(done.result.rate, WELL_RATE)
    manifest = read_manifest(done.directory)
    state = read_checkpoint(done.directory / manifest.checkpoint.name, MethodState)
    paths = [path for replica in state.work_units for path in replica.paths if path.end == 1 and path.length > 50]
    rows = np.concatenate([piece.frames.rows for path in paths for piece in path.pieces])
    assert np.mean(rows >= 0) < 0.25
    lowest = [done.current_path("0-", replica) for replica in range(4)]
    for path in lowest:
        known = np.isfinite(x := path.positions()[:, 0, 0])
        assert known[[0, 1, -2, -1]].all() and x[known] == pytest.approx(path.order()[known])
    runner = MoveRunner(Study.from_settings(**tables), done, platform="compiled")
    with pytest.raises(InputError, match="whole_paths"):
        runner.play(shoot, max(lowest, key=lambda path: path.length), runner.ensembles["0-"])
    assert done.paths() and len(done.records("routes"))
    assert all(len(path) > 10 and path.xyz[-1, 0, 0] > 0.9 for path in done.paths())
    profile = done.free_energy("x", bins=[np.linspace(-1.1, -0.1, 3)])
    x = np.linspace(-1.1, -0.1, 2001)
    weights = np.exp(-double_well(x) / 0.25)
    resistance = np.exp(double_well(np.linspace(-0.9, 0.9, 3601)) / 0.25)
    weights[400:] *= 1 - np.cumsum(resistance)[:1601] / resistance.sum()  # only what came from the reactant
    expected = np.log(weights[:1000].sum() / weights[1000:].sum())
    assert abs(profile["value"][1] - expected) < 3.5 * np.hypot(*profile["stderr"])


@pytest.mark.parametrize(
    "tables",
    [
        long(changed(HOT, dynamics=NVE)),
        long(changed(HOT, system={"potential": "x^4 - 2*x^2 + 2*(y^2 - 1)^2", "start": [-1.0, 1.0]})),
    ],
    ids=["collisions and energies", "sub-basins"],
)
def test_no_part_of_retis_needs_a_frame_that_was_dropped(tmp_path, sparse, monkeypatch, tables):
    monkeypatch.setattr(loop, "_TIME_SLICE_SECONDS", 0.03)
    done = run(changed(tables, sampling={"method": "retis", "order": "x"}, stop={"relative_error": 0.3}), tmp_path)
    assert done.result.rate and len(done.records("frames"))
    assert len(done.records("energies" if tables["dynamics"]["kind"] == "nve" else "transfers"))


def test_paths_stay_whole_if_that_is_asked_for(tmp_path, sparse):
    sampling = {"method": "retis", "order": "x", "search": False, "retis": FEW | {"whole_paths": True}}
    done = run(changed(HOT, sampling=sampling, stop={"relative_error": 0.5}), tmp_path)
    state = read_checkpoint(tmp_path / read_manifest(tmp_path).checkpoint.name, MethodState)
    assert done.result.rate
    assert {type(path) for replica in state.work_units for path in replica.current_paths().values()} == {Path}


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


def test_a_trial_longer_than_memory_goes_to_a_nameless_file_and_a_damaged_path_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(scratch, "HELD_BYTES", 2**18)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    job = Study.from_file("dimer-high-tis", {"system.particles": 400})._job
    rig = Rig(Study(job), "CPU", 1)
    rig.engine = choose(job.physics, job.start.positions, "CPU", 1, 1).engine(job.physics, 1, large=True)
    start = rig.thermal()
    tracemalloc.start()
    (segment,) = rig.segments(Propagate(start, Until(0), 1500, 0.5))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1500 * job.physics.frame_bytes / 10
    assert not list(tmp_path.iterdir())
    path = Path.of(segment)
    positions = positions_of(path)
    assert np.array_equal(positions_of(path.reversed().cut(3, 9)), positions[-4:-10:-1])
    spill(path, disk.SpillDirectory(tmp_path), single_precision=True)
    assert np.array_equal(positions_of(path), positions.astype(np.float32))
    (file,) = tmp_path.glob("states/*")
    file.write_bytes(file.read_bytes()[:-8])
    with pytest.raises(RunError, match=file.name):
        path.snapshot(-1)


@pytest.mark.parametrize("count", [1, 4, 5, 7, 8, 9, 30])
@pytest.mark.parametrize("at_once", [1, 3, 20])
def test_a_scratch_writer_gives_back_what_it_got(monkeypatch, count, at_once):
    frames, writer = np.random.default_rng(0).random((count, 5)), scratch.ScratchWriter()
    monkeypatch.setattr(scratch, "HELD_BYTES", 8 * frames[0].nbytes)
    for first in range(0, count, at_once):
        writer.add(frames[first : first + at_once])
    found = writer.frames()
    assert isinstance(found, np.ndarray) == (count <= 8)
    assert np.array_equal(found, frames)


def test_a_full_temporary_directory_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(scratch, "HELD_BYTES", 8)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    with pytest.raises(RunError, match=r"missing.*Set TMPDIR"):
        scratch.ScratchWriter().add(np.zeros((2, 5)))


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
