"""Telling the user what has happened to workers and their jobs."""

import logging
import signal
from collections import Counter

from openmm_rare._executors.calls import HUNG_SECONDS, HUNG_STATUS

_MOST_LOGGED = 3  # of each kind


class Incidents:
    """Warnings that are logged when they arise, and kept for the result: the last of each kind."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._sentences: dict[str, str] = {}

    @property
    def warnings(self) -> list[str]:
        return list(self._sentences.values())

    def add(self, kind: str, text: str) -> None:
        self._counts[kind] += 1
        count = self._counts[kind]
        self._sentences[kind] = text if count == 1 else f"{text} (The last of {count} such cases.)"
        if count <= _MOST_LOGGED:  # unless the user has set up logging, this goes to standard error
            logging.getLogger("openmm_rare").warning("warning: %s", text)


def death(status: int) -> str:
    """Return how a process ended, to follow "it". `status` is its exit code, or minus the number of its signal."""
    if status == HUNG_STATUS:
        return f"hung for {HUNG_SECONDS / 60:.0f} minutes"
    if status >= 0:
        return f"exited with code {status}"
    name = {one.value: one.name for one in signal.Signals}.get(-status, f"signal {-status}")
    return f"was killed by {name}" + (", perhaps for lack of memory" if -status == signal.SIGKILL else "")
