"""Functions in a user's Python files, named as in "build.py:make"."""

import importlib.util
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from openmm_rare._errors import InputError
from openmm_rare._systems.encodings import wide_encoding
from openmm_rare._systems.reading import read_text

# A PythonForce is serialized by the name of its function's module, so this is part of a System's digest.
BUILDER_MODULE = "_openmm_rare_user_code"


def split_name(text: str) -> tuple[str, str]:
    """Split "build.py:make" into the file and the function."""
    file, _, function = text.rpartition(":")
    if not (file and function.isidentifier()):
        raise InputError('name a file and a function in it, like "build.py:make".')
    return file, function


def load_module(file: Path, module_name: str) -> ModuleType:
    """Run a Python file as a module of this name."""
    read_text(file)
    if encoding := wide_encoding(file.read_bytes()):
        raise InputError(f"{file} is saved as {encoding}, which Python cannot read. Save it as UTF-8.")
    spec = importlib.util.spec_from_file_location(module_name, file)
    if spec is None or spec.loader is None:
        raise InputError(f'{file} is not a Python file. Write it like "build.py:make".')
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    with _as_script(file):
        spec.loader.exec_module(module)
    return module


def load_function(file: Path, name: str, module_name: str = "_openmm_rare_user_function") -> Callable[..., Any]:
    """Run a Python file as a module, and return its function of this name."""
    if not callable(function := getattr(load_module(file, module_name), name, None)):
        raise InputError(f"{file} defines no function '{name}'. Check the name.")
    return function


def call_user(file: Path, name: str) -> Any:
    """Load a function from a Python file, and call it with no arguments."""
    function = load_function(file.absolute(), name, BUILDER_MODULE)
    with _as_script(file):
        return function()


@contextmanager
def _as_script(file: Path) -> Iterator[None]:
    """Make the file's folder importable in this block, and turn its exceptions into InputError."""
    folder = str(file.resolve().parent)
    sys.path.insert(0, folder)
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{file} raised {type(error).__name__}: {error}. Try it as a script first.") from error
    finally:
        sys.path.remove(folder)


def described(error: Exception) -> str:
    """Return the kind and text of an exception, with the last line outside this package that it came through."""
    package = str(Path(__file__).parent.parent)
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(package) and "-packages" not in frame.filename]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{place}"
