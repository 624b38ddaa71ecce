"""What `doctor` finds of the folders that a run writes to, with stand-ins for a cluster's file systems."""

import errno
import fcntl
import os
import shutil
import tempfile
from types import SimpleNamespace

import netCDF4
import pytest

from openmm_rare._doctor import folders, mounts, writing
from openmm_rare._doctor.findings import Level
from openmm_rare._engines.compiled.cache import cache_directory
from openmm_rare._storage.lock import locked
from openmm_rare._storage.store import existing_run


@pytest.fixture
def disk(monkeypatch, tmp_path):
    """Makes `tmp_path` a roomy network file system, on a machine with no queue."""

    def mount(kind="lustre", gigabytes=1000):
        point = str(tmp_path.resolve()).replace(" ", r"\040")
        table = f"root / ext4 rw 0 0\nauto {point} autofs rw 0 0\nserver {point} {kind} rw 0 0\n"
        monkeypatch.setattr(mounts, "_MOUNTS", SimpleNamespace(read_text=lambda **_: table))
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=gigabytes * 1e9))

    for name in ("SLURM_JOB_ID", "PBS_JOBID", "TMPDIR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(shutil, "which", lambda _: None)
    monkeypatch.setattr(folders, "_TEMPORARY", (str(tmp_path / "tmp"),))
    monkeypatch.setattr(writing, "_CHUNK_BYTES", 1000)
    monkeypatch.setattr(writing, "_SLOW", 0)
    mount()
    return mount


def doubts(findings):
    return "\n".join(f"{one.level.name} {one.text} -> {one.remedy}" for one in findings if one.level is not Level.FINE)


def failing(code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    return fail


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_a_directory_that_does_not_exist_is_not_made(disk, tmp_path):
    (tmp_path / "other").touch()
    findings = folders.run_directory("run", tmp_path / "runs/new")
    assert doubts(findings) == ""
    assert "(lustre, 1,000.0 GB free)" in findings[0].text
    assert "MB a second" in findings[-1].text
    assert contents(tmp_path) == {tmp_path / "other": b""}


def test_a_live_run_keeps_its_lock_and_its_files(disk, tmp_path, monkeypatch):
    monkeypatch.setattr("openmm_rare._storage.lock._BEAT_SECONDS", 600)
    (tmp_path / "manifest.json").write_text("{}")
    with locked(tmp_path) as still_ours:
        before = contents(tmp_path)
        assert doubts(folders.run_directory("run", tmp_path)) == ""
        assert contents(tmp_path) == before
        still_ours()


def test_a_run_may_start_in_an_empty_directory_during_the_test(disk, tmp_path, monkeypatch):
    (tmp_path / "run").mkdir()
    monkeypatch.setitem(writing._WRITES, "starting a run", lambda _: existing_run(tmp_path / "run"))
    assert doubts(folders.run_directory("run", tmp_path / "run")) == ""
    assert contents(tmp_path) == {tmp_path / "run": False}


@pytest.mark.parametrize(
    ("owner", "name", "stand_in", "words"),
    [
        (os, "fsync", failing(errno.EDQUOT), "FAULT writing with fsync and rename fails"),
        (os, "mkdir", failing(errno.EROFS), "FAULT cannot write to"),
        (netCDF4, "Dataset", failing(errno.EIO), "FAULT NetCDF-4 fails"),
        (fcntl, "flock", failing(errno.ENOLCK), "NOTE its file system has no locks"),
        (fcntl, "flock", lambda *_: None, "NOTE its file system has no locks"),
        (writing, "_SLOW", float("inf"), "NOTE writes"),
    ],
)
def test_a_file_system_that_fails_is_named_and_left_clean(disk, tmp_path, monkeypatch, owner, name, stand_in, words):
    (tmp_path / "other").touch()
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, stand_in)
        (line,) = doubts(folders.run_directory("run", tmp_path)).splitlines()
    assert line.startswith(words)
    assert contents(tmp_path) == {tmp_path / "other": b""}


def test_hdf5_locking_is_blamed_where_the_user_has_turned_it_on(disk, tmp_path, monkeypatch):
    monkeypatch.setattr(netCDF4, "Dataset", failing(errno.ENOLCK))
    monkeypatch.setenv("HDF5_USE_FILE_LOCKING", "TRUE")
    assert "Unset HDF5_USE_FILE_LOCKING" in doubts(folders.run_directory("run", tmp_path))


def test_a_file_is_no_place_for_a_run(disk, tmp_path):
    (tmp_path / "run.toml").touch()
    for place in ("run.toml", "run.toml/run"):
        assert "Not a directory" in doubts(folders.run_directory("run", tmp_path / place))


def test_a_full_disk_is_a_fault_and_is_not_filled_further(disk, tmp_path, monkeypatch):
    disk(gigabytes=5)
    assert doubts(folders.run_directory("run", tmp_path)).startswith("NOTE")
    disk(gigabytes=0.1)
    monkeypatch.delattr(writing, "_speed")
    assert doubts(folders.run_directory("run", tmp_path)).startswith("FAULT")


@pytest.mark.parametrize(
    ("kind", "place", "in_job", "words"),
    [
        ("xfs", "tmp/run", True, "FAULT it looks local"),
        ("tmpfs", "run", True, "FAULT it looks local"),
        ("xfs", "run", True, "NOTE it looks local"),
        ("xfs", "tmp/run", False, "NOTE it is temporary"),
        ("xfs", "run", False, ""),
        ("nfs4", "tmp/run", True, ""),
        ("unheard-of", "run", True, ""),
    ],
)
def test_a_cluster_needs_a_shared_directory(disk, tmp_path, monkeypatch, kind, place, in_job, words):
    disk(kind)
    monkeypatch.setenv("SLURM_JOB_ID", "7" if in_job else "")
    assert doubts(folders.run_directory("run", tmp_path / place))[: len(words) or None] == words


@pytest.mark.parametrize(
    ("kind", "gigabytes", "named", "words"),
    [
        ("xfs", 100, ".", None),
        ("xfs", 1, ".", "may not fit"),
        ("gpfs", 100, ".", "over the network"),
        ("tmpfs", 100, ".", "the job's memory"),
        ("xfs", 100, "gone", "gone cannot be written"),
    ],
)
def test_the_temporary_directory_should_be_a_roomy_local_disk(
    disk, tmp_path, monkeypatch, kind, gigabytes, named, words
):
    disk(kind, gigabytes)
    monkeypatch.setenv("TMPDIR", str(tmp_path / named))
    monkeypatch.setattr(tempfile, "tempdir", None)
    (finding,) = folders.temporary_directory("temporary")
    assert finding.level is (Level.NOTE if words else Level.FINE)
    assert (words or "") in finding.text


@pytest.mark.parametrize("variable", ["OPENMM_RARE_CACHE", "XDG_CACHE_HOME", "HOME"])
def test_the_code_cache_is_the_engines_and_is_not_made(tmp_path, monkeypatch, variable):
    monkeypatch.delenv("OPENMM_RARE_CACHE")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv(variable, str(tmp_path / "new"))
    (finding,) = folders.code_cache("cache")
    assert contents(tmp_path) == {}
    assert finding.text == f"{cache_directory()} can be written"
    (tmp_path / "file").touch()
    monkeypatch.setenv(variable, str(tmp_path / "file/new"))
    assert "Set OPENMM_RARE_CACHE" in doubts(folders.code_cache("cache"))
