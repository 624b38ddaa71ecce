"""Pickling a value for a worker, with what it must import first. Importing this loads nothing heavy."""

import io
import pickle
import re
import socket
import sys
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import cloudpickle

from openmm_rare._errors import InputError, RunError

# In a System's XML: the pickled function of a PythonForce, in hexadecimal.
_FUNCTION = re.compile(r'(?<= function=")[0-9a-f]+(?="[^>]* type="Python\w*Force")')


class LoadError(RunError):
    """A worker lacks a module, a plugin or a file that the run needs. Trying again would not help."""


def load_error(error: BaseException, *failed_imports: str) -> LoadError:
    """Return the error for something that this worker could not load."""
    causes = " ".join(f"{text.rstrip('.')}." for text in (f"{type(error).__name__}: {error}", *failed_imports))
    return LoadError(
        f"a worker on {socket.gethostname()} cannot load the system or a function of yours. {causes} Workers need "
        f"the modules and OpenMM plugins of this command, and your files at the same paths. Theirs is {sys.executable}"
        ": install what is missing there, or add its folder to PYTHONPATH, and run again."
    )


def pack(value: Any) -> bytes:
    """Pickle a value, after the names of this process's OpenMM plugins and of the file that built its System."""
    forces = sys.modules["openmm"].Force.__subclasses__() if "openmm" in sys.modules else ()
    modules = {force.__module__ for force in forces}
    plugins = sorted(name for name in modules if name.partition(".")[0] not in ("openmm", "__main__"))
    stream = io.BytesIO()
    pickle.dump((plugins, _builder_file()), stream)
    _Pickler(stream).dump(value)
    return stream.getvalue()


def unpack(packed: bytes) -> Any:
    """Return the value that was packed, or raise LoadError."""
    stream = io.BytesIO(packed)
    failed_imports = list(_import_all(*pickle.load(stream)))  # no error yet, since the value may need none of them
    try:
        return pickle.load(stream)
    except MemoryError:
        raise
    except Exception as error:  # from whatever a user's module does
        raise load_error(error, *failed_imports) from error


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if "openmm" in sys.modules and type(value) is sys.modules["openmm"].System:
            return _load_system, (_FUNCTION.sub(_portable, value.__getstate__()),)
        return super().reducer_override(value)


class _ScriptFunction:
    """A function of the user's script, which no worker can import. It travels as its code, even by plain pickle."""

    def __init__(self, code: bytes) -> None:
        self._code, self._function = code, pickle.loads(code)

    def __reduce__(self) -> tuple[Any, ...]:
        return _ScriptFunction, (self._code,)

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)


def _portable(function: re.Match[str]) -> str:
    """Return the pickle of a PythonForce's function, in a form that does not refer to the user's script."""
    pickled = bytes.fromhex(function[0])
    if b"__main__" not in pickled:
        return function[0]
    return pickle.dumps(_ScriptFunction(cloudpickle.dumps(pickle.loads(pickled)))).hex()


def _load_system(xml: str) -> Any:
    for function in _FUNCTION.findall(xml):
        pickle.loads(bytes.fromhex(function))  # OpenMM would crash where this raises
    return import_module("openmm").XmlSerializer.deserialize(xml)


def _builder_file() -> str | None:
    """Return the user's file that has built the System, if there is one."""
    from openmm_rare._systems.user_code import BUILDER_MODULE  # slow to import

    module = sys.modules.get(BUILDER_MODULE)
    return None if module is None else module.__file__


def _import_all(plugins: list[str], builder_file: str | None) -> Iterator[str]:
    """Import what can be imported, and yield a sentence for each failure."""
    for name in plugins:
        try:
            import_module(name)
        except ImportError as error:
            yield f"The plugin {name} did not load: {error}"
    if builder_file is not None and builder_file != _builder_file():
        from openmm_rare._systems.user_code import BUILDER_MODULE, load_module

        try:
            load_module(Path(builder_file), BUILDER_MODULE)
        except InputError as error:
            sys.modules.pop(BUILDER_MODULE, None)  # a force must not come from a file that ran only in part
            yield f"{builder_file} did not load: {error.__cause__ or error}"
