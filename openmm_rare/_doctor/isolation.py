"""Calling a function in a process of its own, which may crash or hang."""

import os
import pickle
import pkgutil
import resource
import signal
import subprocess
import sys
from contextlib import suppress
from typing import Any

from openmm_rare._errors import InputError

_SECONDS = 120.0  # a GPU's kernels may have to be compiled, and modules read from a slow file system
_GRACE_SECONDS = 3.0


class LostError(Exception):
    """The process crashed, hung or raised an unforeseen error. The text says which, beginning with a verb."""


def isolated(function: str, *arguments: Any, plugins: bool = True) -> Any:
    """Return the result of the function named "module:name" from a new process. Raise its InputError, or LostError.

    Without `plugins`, importing OpenMM there loads no driver.
    """
    variables = {"PYTHONPATH": os.pathsep.join(sys.path)} | ({} if plugins else {"OPENMM_PLUGIN_DIR": os.devnull})
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        env=os.environ | variables,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        process_group=0,  # so that Ctrl-C reaches it once, through `_stop`
    )
    try:
        answer, errors = process.communicate(pickle.dumps((function, arguments)), _SECONDS)
    except subprocess.TimeoutExpired:
        raise LostError(f"gave no answer in {_SECONDS:g} s") from None
    finally:
        _stop(process)
    if process.returncode or not answer:
        status, said = process.returncode, errors.decode(errors="replace").strip().splitlines()
        how = f"crashed ({signal.strsignal(-status)})" if status < 0 else f"ended with status {status}"
        raise LostError(f"{how}: {said[-1]}" if said else how)
    result = pickle.loads(answer)
    if isinstance(result, InputError | LostError):
        raise result
    return result


def _stop(process: "subprocess.Popen[bytes]") -> None:
    """End a process, letting it clean up first. One that is stuck in the kernel is not waited for."""
    for end in (process.terminate, process.kill):
        end()
        with suppress(subprocess.TimeoutExpired):
            process.wait(_GRACE_SECONDS)
            return


def _serve() -> None:
    """Read a call from standard input, and write its result to standard output."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    signal.alarm(int(2 * _SECONDS))  # ends a hang even if the command has been killed
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)  # drivers print there
        function, arguments = pickle.load(sys.stdin.buffer)
        try:
            result = pkgutil.resolve_name(function)(*arguments)
        except InputError as error:
            result = InputError(error.message, error.key, error.file)  # a subclass may need OpenMM
        except Exception as error:
            result = LostError(f"failed with {type(error).__name__}: {error}")
        pickle.dump(result, answer)


if __name__ == "__main__":
    from openmm_rare._doctor import isolation  # under its own name, by which pickle finds LostError

    isolation._serve()
