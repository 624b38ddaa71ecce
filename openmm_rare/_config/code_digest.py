"""Digests of the user's code, by which a run directory knows that it has not changed."""

import ast
import hashlib
import inspect
import textwrap
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np


def digest(content: bytes) -> str:
    """Return a short SHA-256 digest, in hexadecimal."""
    return hashlib.sha256(content).hexdigest()[:16]


def source_digest(source: str, *more: object) -> str:
    """Return a digest of Python source and of `more`. Comments and layout do not count."""
    try:
        source = ast.unparse(ast.parse(textwrap.dedent(source)))
    except SyntaxError:  # the lines around a lambda need not be a statement
        source = "".join(source.split())
    return digest(repr((source, more)).encode())


def function_digest(function: Callable[..., Any]) -> str:
    """Return a digest of a function's own source, and of the plain values that it takes from outside."""
    function = inspect.unwrap(function)  # what a compiler or a cache holds differs from one process to the next
    if isinstance(function, partial):
        given = _plain_values([function.args, function.keywords])
        return digest(repr((function_digest(function.func), given)).encode())
    owner = getattr(function, "__self__", None) if inspect.isroutine(function) else function
    code = function if inspect.isroutine(function) else type(function).__call__
    values = list(getattr(owner, "__dict__", {}).values())
    try:
        seen = inspect.getclosurevars(code)
        values += [*seen.nonlocals.values(), *seen.globals.values(), *(code.__defaults__ or ())]
        source = inspect.getsource(code)
    except (OSError, TypeError, AttributeError):  # typed at a prompt, or not written in Python
        source = getattr(function, "__qualname__", type(function).__qualname__)
    return source_digest(source, _plain_values(values))


def _plain_values(values: Iterable[Any], depth: int = 3) -> list[Any]:
    """Return the numbers, strings and arrays among `values`, also from within containers down to `depth`."""
    found = []
    for one in values:
        if isinstance(one, int | float | str | np.ndarray | np.number):
            found.append(np.asarray(one).tolist())
        elif isinstance(one, list | tuple | range | dict) and depth:
            found.append(_plain_values(one.values() if isinstance(one, dict) else one, depth - 1))
    return found
