import json
import shutil
from pathlib import Path

import mdtraj
import numpy as np
import pytest
import xarray
from support import WELL, WELL_RATE, assert_agrees, changed, run

from openmm_rare import Run, RunError, Study
from openmm_rare._runner import loop
from openmm_rare._storage import store

QUICK = changed(WELL, stop__relative_error=0.2)


@pytest.fixture(scope="module")
def dimer(tmp_path_factory):
    settings = {"seed": 1, "system.barrier": 4, "stop.relative_error": 0.3, "output.paths": 7}
    return Study.from_file("dimer-high-tis", settings).run(
        tmp_path_factory.mktemp("dimer"), platform="compiled", workers=1
    )


def test_result_json_has_the_promised_shape(dimer):
    result = json.loads((dimer.directory / "result.json").read_text())
    head = {key: result[key] for key in ("format_version", "method", "platform", "converged", "stop_reason")}
    assert list(head.values()) == [1, "tis", "compiled", True, "relative_error"]
    for key, unit in (("rate", "1/tau"), ("flux", "1/tau"), ("crossing_probability", "")):
        low, high = result[key]["ci95"]
        assert low < result[key]["value"] - result[key]["stderr"] < result[key]["value"] < high
        assert result[key]["unit"] == unit
    assert min(result[key] for key in ("md_steps", "cpu_seconds", "wall_seconds")) > 0


def test_paths_are_whole_trajectories_from_a_to_b(dimer):
    paths = dimer.paths()
    assert len(paths) == 7
    for path in paths:
        r = mdtraj.compute_distances(path, [[0, 1]])[:, 0]
        assert r[0] < 1.24001
        assert r[-1] > 1.73999
        assert np.all((r[1:-1] > 1.23999) & (r[1:-1] < 1.74001))
        assert np.abs(np.diff(path.xyz, 2, axis=0)).max() < 0.005, "a kink where two segments meet"
        assert path.time == pytest.approx(0.002 * np.arange(len(path)), abs=1e-5)


def test_files_open_in_xarray_and_mdtraj(dimer):
    tables = [xarray.load_dataset(file) for file in dimer.directory.glob("records/moves-*.nc")]
    assert sum(table.sizes["record"] for table in tables) == len(dimer.records("moves"))
    assert tables[0]["outcome"].attrs["flag_meanings"].startswith("accepted too_long")
    frames = mdtraj.load(
        sorted(map(str, dimer.directory.glob("paths/*.nc"))), top=str(dimer.directory / "topology.pdb")
    )
    assert len(frames) == sum(map(len, dimer.paths()))


@pytest.mark.long
def test_files_stay_few_however_many_commits(tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "_TIME_SLICE_SECONDS", 0.002)
    monkeypatch.setattr(loop, "_LONGEST_WAIT", 0)
    monkeypatch.setattr(loop, "_COMMIT_SECONDS", 0)
    done = run(changed(QUICK, output={"paths": 0}, stop={"md_steps": 4e5}), tmp_path)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    assert manifest["commits"] > 25
    assert len(list(tmp_path.rglob("*.nc"))) <= 1 + 8 * len(manifest["records"])
    assert sum(done.records(table)["steps"].sum() for table in manifest["records"]) == done.result["md_steps"]


def test_a_full_disk_loses_nothing_that_was_committed(tmp_path, monkeypatch, small_bootstrap):
    tables = changed(WELL, sampling__tis={"replicas": 4}, stop__relative_error=0.5)
    whole = run(tables, tmp_path / "whole").result
    run(changed(tables, stop={"md_steps": 1e5}), tmp_path / "out")
    steps = Run(tmp_path / "out").result["md_steps"]

    def no_room(path, *_):
        path.write_bytes(b"half a file")
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(store, "write_records", no_room)
        with pytest.raises(RunError, match="No space left"):
            run(tables, tmp_path / "out")
    assert Run(tmp_path / "out").result["md_steps"] == steps
    assert run(tables, tmp_path / "out").result.rate == whole.rate is not None


@pytest.mark.parametrize("pattern", ["checkpoint-*.nc", "records/moves-*.nc", "manifest.json"])
def test_a_damaged_file_is_named(tmp_path, pattern):
    run(changed(QUICK, stop={"md_steps": 3e5}), tmp_path)
    file = next(tmp_path.glob(pattern))
    file.write_bytes(file.read_bytes()[:-10])
    with pytest.raises(RunError, match=file.name):
        run(QUICK, tmp_path)


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "manifest.json").write_text('{"program": "openmm-rare", "format_version": 99}')
    with pytest.raises(RunError, match="Upgrade"):
        Run(tmp_path)


@pytest.mark.parametrize("archive", sorted(Path(__file__).with_name("released").glob("*.tar.xz")), ids=lambda p: p.name)
def test_directories_of_released_formats_open_and_resume(tmp_path, archive):
    """The archives were written by the release that introduced their format. Never write them again."""
    shutil.unpack_archive(archive, tmp_path, filter="data")
    old = Run(tmp_path)
    result, paths = old.result, old.paths()
    assert old.records("flux")["steps"].sum() > 0
    assert bool(paths) == (result.rate is not None)
    assert all(path.xyz[0, 0, 0] < -0.9 < 0.9 < path.xyz[-1, 0, 0] for path in paths)
    resumed = run(changed(old.settings, stop={"relative_error": 0.12}), tmp_path).result
    assert resumed["md_steps"] > result["md_steps"]
    assert_agrees(resumed.rate, WELL_RATE)


@pytest.mark.parametrize(
    "archive", sorted(Path(__file__).with_name("released").glob("methods/*.tar.xz")), ids=lambda p: p.name
)
def test_every_methods_released_directory_opens_whole_and_resumes(tmp_path, archive):
    """Each was stopped soon after its first estimate. Never write them again."""
    shutil.unpack_archive(archive, tmp_path, filter="data")
    old = Run(tmp_path)
    steps, tables = old.result["md_steps"], json.loads((tmp_path / "manifest.json").read_text())["records"]
    assert sum(old.records(table)["steps"].sum() for table in tables) == steps
    assert len(old.paths()) == len(old.path_weights())
    keys = set(old.result) - {"scheduling"}  # from [cluster], which is not stored
    resumed = run(changed(old.settings, stop={"md_steps": steps + 1000}), tmp_path).result
    assert resumed["md_steps"] > steps
    assert keys <= set(resumed)


def test_a_released_directory_keeps_its_prepared_structure(tmp_path):
    """Never write the archive again."""
    shutil.unpack_archive(
        Path(__file__).with_name("released") / "molecules/format-1-prepared.tar.xz", tmp_path, filter="data"
    )
    old = Run(tmp_path)
    steps, prepared = old.result["md_steps"], {file: file.read_bytes() for file in tmp_path.glob("start-*.nc")}
    resumed = run(changed(old.settings, stop={"md_steps": steps + 100}), tmp_path, "Reference", copies=1).result
    assert resumed["md_steps"] > steps
    assert {file: file.read_bytes() for file in tmp_path.glob("start-*.nc")} == prepared != {}
