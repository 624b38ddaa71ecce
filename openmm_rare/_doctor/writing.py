"""Writing to a folder in each of the ways that a run does."""

import fcntl
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from openmm_rare._doctor.findings import Finding, fault, note
from openmm_rare._errors import InputError, RunError
from openmm_rare._storage.files import read_json, write_json, written_whole
from openmm_rare._storage.lock import locked
from openmm_rare._storage.records import read_records, write_records

ELSEWHERE = "Choose a place that you may write to, with room within your quota."
_CHUNK_BYTES, _CHUNKS, _TIMING_SECONDS = 2**23, 8, 2.0
_SLOW = 20e6  # bytes a second


def examine_writing(subject: str, scratch: Path, timed: bool) -> Iterator[Finding]:
    """Yield the findings on writing in an empty folder. The speed is measured only if `timed`, since it takes room."""
    for what, write in _WRITES.items():
        try:
            write(scratch)
        except (OSError, RuntimeError, InputError) as error:
            remedy = ELSEWHERE
            if write is _netcdf and os.environ["HDF5_USE_FILE_LOCKING"] != "FALSE":
                remedy = "Unset HDF5_USE_FILE_LOCKING, or set it to FALSE."
            yield fault(subject, f"{what} fails: {error.__cause__ or error}", remedy)
            return
    yield Finding(subject, f"{', '.join(_WRITES)}: all work")
    if not _locks_exclude(scratch):
        yield note(
            subject,
            "its file system has no locks, so a run guards its directory by a heartbeat",
            "Nothing is needed, but after a run was killed the next start waits 30 s.",
        )
    if timed:
        yield _speed(subject, scratch)


def _commit(scratch: Path) -> None:
    for number in range(2):  # the second replaces the first, as a manifest does
        write_json(scratch / "test.json", number)
        if read_json(scratch / "test.json") != number:
            raise RunError("a file does not read back as it was written")


def _netcdf(scratch: Path) -> None:
    records = np.arange(1000.0).view([("value", float)])
    with written_whole(scratch / "test.nc") as temporary:
        write_records(temporary, [records], len(records), {})
    if not np.array_equal(np.concatenate(list(read_records(scratch / "test.nc"))), records):
        raise RunError("a file does not read back as it was written")


def _lock(scratch: Path) -> None:
    with locked(scratch) as check:
        check()


_WRITES: dict[str, Callable[[Path], None]] = {
    "writing with fsync and rename": _commit,
    "NetCDF-4": _netcdf,
    "a run's lock": _lock,
}


def _locks_exclude(scratch: Path) -> bool:
    """Return whether the kernel's lock on a file keeps a second one from being taken."""
    with (scratch / "test.lock").open("w") as first, (scratch / "test.lock").open("w") as second:
        try:
            for file in (first, second):
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return False


def _speed(subject: str, scratch: Path) -> Finding:
    chunk = np.random.default_rng(0).bytes(_CHUNK_BYTES)  # which no file system can compress
    written, begun = 0, time.perf_counter()
    try:
        with (scratch / "test.bytes").open("wb") as file:
            while written < _CHUNKS * _CHUNK_BYTES and (not written or time.perf_counter() - begun < _TIMING_SECONDS):
                written += file.write(chunk)
                file.flush()
                os.fsync(file.fileno())
    except OSError as error:
        return fault(subject, f"writing fails after {written / 1e6:.0f} MB: {error}", ELSEWHERE)
    speed = written / (time.perf_counter() - begun)
    text = f"writes {speed / 1e6:,.0f} MB a second"
    if speed < _SLOW:
        return note(subject, text, "GPUs may wait for it. For a solvated system, use the cluster's scratch space.")
    return Finding(subject, text)
