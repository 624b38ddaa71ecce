"""OpenMM's plugins in workers. A plugin's force can be deserialized only once its Python module has been imported."""

import sys
from contextlib import suppress
from importlib import import_module
from typing import Any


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
        return _import_all, (sorted(name for name in modules if name.partition(".")[0] not in ("openmm", "__main__")),)


def _import_all(modules: list[str]) -> None:
    for name in modules:
        with suppress(ImportError):  # the run may not use it
            import_module(name)


def _second(_: None, value: Any) -> Any:
    return value
