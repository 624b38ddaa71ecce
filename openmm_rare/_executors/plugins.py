"""What a worker must import before it can deserialize a System: OpenMM's plugins, and the file of a PythonForce."""

import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from openmm_rare._errors import InputError


class AfterPlugins:
    """A value that, when it is unpickled, first imports the plugins of the process that pickled it."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return _second, (_Plugins(), self._value)


class _Plugins:
    def __reduce__(self) -> tuple[Any, ...]:
        forces = sys.modules["openmm"].Force.__subclasses__() if "openmm" in sys.modules else ()
        modules = {force.__module__ for force in forces}
        plugins = sorted(name for name in modules if name.partition(".")[0] not in ("openmm", "__main__"))
        return _import_all, (plugins, _builder_file())


def _builder_file() -> str | None:
    """Return the user's file that has built the System, if there is one."""
    from openmm_rare._systems.user_code import BUILDER_MODULE  # slow to import

    module = sys.modules.get(BUILDER_MODULE)
    return None if module is None else module.__file__


def _import_all(plugins: list[str], builder_file: str | None) -> None:
    """Import what can be imported, since the run may not use all of it."""
    for name in plugins:
        with suppress(ImportError):
            import_module(name)
    if builder_file is not None and builder_file != _builder_file():
        from openmm_rare._systems.user_code import BUILDER_MODULE, load_module

        with suppress(InputError):
            load_module(Path(builder_file), BUILDER_MODULE)


def _second(_: None, value: Any) -> Any:
    return value
