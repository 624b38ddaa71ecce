"""One process at a time in a run directory."""

import fcntl
import itertools
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from openmm_rare._errors import InputError, RunError
from openmm_rare._storage.manifest import LOCK

_BEAT_SECONDS = 2.0
_SILENT_SECONDS = 30.0  # after which the owner counts as dead
_BUSY = "another process is running here. Wait for it or stop it; `openmm-rare status` shows its progress."


@contextmanager
def locked(directory: Path) -> Iterator[Callable[[], None]]:
    """Hold the directory's lock, or raise InputError if another process has it.

    The kernel's lock goes when its process does, but many cluster file systems have none, or one for each node. So the
    owner also writes a heartbeat to the file, and whoever finds another's entry there watches it for a while.

    It yields a check to make before writing, since a job that was suspended may have been taken for dead.
    """
    try:
        directory.mkdir(parents=True, exist_ok=True)
        file = os.fdopen(os.open(directory / LOCK, os.O_RDWR | os.O_CREAT, 0o666), "r+b", buffering=0)
    except OSError as error:
        raise InputError(f"cannot write here: {error.strerror}. Choose another place.", file=str(directory)) from error
    with file:
        held = _take(file, directory)
        entry, host = file.read(), socket.gethostname()
        if entry and not (held and entry.startswith(f"{host} ".encode())):
            deadline = time.monotonic() + _SILENT_SECONDS
            while time.monotonic() < deadline and (seen := (directory / LOCK).read_bytes()):
                if seen != entry:
                    raise InputError(_BUSY, file=str(directory))
                time.sleep(0.2)
            _take(file, directory)  # on NFS, closing the file that we watched has dropped it
        with _heartbeat(file, f"{host} {os.getpid()} ".encode()) as is_ours:

            def check() -> None:
                if not is_ours():
                    raise RunError(f"another process has taken over {directory}, so this one stops.")

            yield check


def _take(file: BinaryIO, directory: Path) -> bool:
    """Take the kernel's lock. Return False if the file system has none, and raise InputError if it is taken."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(_BUSY, file=str(directory)) from None
    except OSError:
        return False
    return True


@contextmanager
def _heartbeat(file: BinaryIO, owner: bytes) -> Iterator[Callable[[], bool]]:
    """Keep writing `owner` and a counter to the file. Yield a test of whether the entry is still ours."""
    over, beats = threading.Event(), itertools.count()

    def is_ours() -> bool:
        return os.pread(file.fileno(), len(owner), 0) in (owner, b"")

    def beat() -> None:
        with suppress(OSError):  # a full disk is for the store to report
            os.pwrite(file.fileno(), (owner + b"%d" % next(beats)).ljust(120), 0)
            os.fsync(file.fileno())

    def keep_beating() -> None:
        while not over.wait(_BEAT_SECONDS) and is_ours():
            beat()

    beat()
    thread = threading.Thread(target=keep_beating, daemon=True)
    thread.start()
    try:
        yield is_ours
    finally:
        over.set()
        thread.join()
        with suppress(OSError):
            if is_ours():
                file.truncate(0)
