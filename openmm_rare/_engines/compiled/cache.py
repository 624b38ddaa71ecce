"""Generated modules and their machine code, kept on disk."""

import fcntl
import hashlib
import importlib.util
import os
import shutil
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba

_HERE = Path(__file__).parent
# What the machine code holds beside the generated source. Numba would not notice a change in these.
_INLINED = (
    "lanes.py",
    "noise.py",
    "slots.py",
    "../../_frames/layout.py",
    "../../_cv/classifier.py",
    "../../_systems/windows.py",
)
_FLOATS, _INTEGERS = numba.float64, numba.int64
_SIGNATURES = {
    "evaluate": (_FLOATS[::1], _FLOATS[::1], _FLOATS[:, :, ::1], _FLOATS[:, ::1]),
    "advance": (
        *(_INTEGERS[::1], _FLOATS[:, ::1], _FLOATS[:, :, ::1], numba.uint64[::1], _FLOATS[:, :, ::1], _INTEGERS[::1]),
        *(_INTEGERS[:, ::1], _INTEGERS[::1], numba.uint64[::1], _FLOATS[:, :, ::1]),
        *(_FLOATS[:, ::1], _FLOATS[:, ::1], _FLOATS[::1]),
    ),
    "expanded_ensemble": (
        *(_FLOATS[:, ::1], _FLOATS[:, ::1], _INTEGERS[::1], _FLOATS[:, ::1], _INTEGERS[:, ::1], _FLOATS[:, :, ::1]),
        *(numba.uint64[::1], _FLOATS[:, :, ::1], _FLOATS[:, ::1], _FLOATS[:, ::1], _FLOATS[::1], _FLOATS),
    ),
}


def wanted_cache_directory() -> Path:
    """Return $OPENMM_RARE_CACHE or the user's cache directory. Raise RuntimeError if the user has no home."""
    base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("OPENMM_RARE_CACHE") or Path(base) / "openmm-rare")


def cache_directory() -> Path:
    """Make and return the wanted directory, or a temporary one if that cannot be written."""
    with suppress(OSError, RuntimeError):
        directory = wanted_cache_directory()
        directory.mkdir(parents=True, exist_ok=True)
        if os.access(directory, os.W_OK):
            return directory
    return Path(tempfile.mkdtemp(prefix="openmm-rare-"))


@cache
def compile_function(function: Any) -> Any:
    """Compile one of the package's own functions. Numba caches it beside the source, or in the user's cache."""
    try:
        return numba.njit(cache=True, error_model="numpy")(function)
    except RuntimeError:  # neither can be written
        return numba.njit(error_model="numpy")(function)


@cache
def load_module(source: str) -> ModuleType:
    """Compile the source, or load what an earlier run compiled. One process does so at a time."""
    parts = [source, numba.__version__, *((_HERE / name).read_text(encoding="utf-8") for name in _INLINED)]
    name = "openmm_rare_" + hashlib.sha256("\0".join(parts).encode()).hexdigest()[:24]
    folder = cache_directory() / name
    folder.mkdir(exist_ok=True)
    with (folder / "lock").open("a") as lock:
        with suppress(OSError):  # without locks the worst case is compiling twice, since all writes are atomic
            fcntl.flock(lock, fcntl.LOCK_EX)
        file = folder / f"{name}.py"
        if not file.exists() or file.read_bytes() != source.encode():
            temporary = file.with_suffix(f".{os.getpid()}")
            temporary.write_bytes(source.encode())
            temporary.replace(file)
        try:
            return _import(name, file)
        except Exception:  # a damaged cache fails in many ways. Any other fault will show again
            shutil.rmtree(folder / "__pycache__", ignore_errors=True)
            return _import(name, file)


def _import(name: str, file: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    for function, signature in _SIGNATURES.items():
        if hasattr(module, function):
            getattr(module, function).compile(signature)
    return module
