"""The two failures that reach a user as a message, with no traceback."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Bad input. The text names the file and the key, where they are known, and the remedy."""

    def __init__(self, message: str, key: str | None = None, file: str | None = None) -> None:
        super().__init__(message, key, file)
        self.message = message
        self.key = key
        self.file = file

    def __str__(self) -> str:
        return ": ".join(part for part in (self.file, self.key, self.message) if part)


class RunError(RuntimeError):
    """A run cannot go on, or its directory cannot be read. What was committed is kept."""


def damaged(path: object) -> RunError:
    """Return the error for a file of a run directory that cannot be read."""
    return RunError(f"{path} is missing or damaged. Restore it from a copy, or start a new run.")


def unwritable(path: object, error: Exception) -> RunError:
    """Return the error for a file of a run directory that cannot be written."""
    return RunError(f"cannot write {path}: {error}. Make room, then run the same command to resume.")


@contextmanager
def error_key(key: str) -> Iterator[None]:
    """Attach `key` to an `InputError` that has none yet."""
    try:
        yield
    except InputError as error:
        error.key = error.key or key
        raise


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known word nearest to `word`, or else all of them."""
    by_lower = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_lower, n=1)
    if nearest:
        return f"Did you mean '{by_lower[nearest[0]]}'?"
    return f"Choose from: {', '.join(sorted(by_lower.values()))}." if by_lower else "None is defined."
