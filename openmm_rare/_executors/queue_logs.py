"""Quoting the log of a job."""

import os
import re
from pathlib import Path

from openmm_rare._executors.incidents import death

_BYTES = 20_000  # that are read, from the end
_LINES = 6  # that are quoted
# Dask's routine lines and the frames of tracebacks, which would hide the cause.
_NOISE = re.compile(r"^\s| - INFO - |^(Traceback|During handling of|The above exception)")
_DEATH = re.compile(r"Worker process \d+ (?:was killed by signal (\d+)|exited with status (\d+))")  # by Dask's nanny


def log_summary(log: Path | None) -> str:
    """Return sentences that name a job's log, say how its worker last died, and quote its last lines."""
    if log is None:
        return "Its log is where job_extra_directives puts it."
    try:
        with log.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _BYTES))
            text = file.read().decode(errors="replace")
    except OSError:
        return f"There is no log {log} yet. If none comes, the job never ran, or its node cannot write to that folder."
    lines = [line.rstrip()[:300] for line in text.splitlines() if line.strip()]
    if not lines:
        return f"Its log {log} is empty."
    telling = list(dict.fromkeys(line for line in lines if not _NOISE.search(line))) or lines
    statuses = [-int(number) if number else int(code) for number, code in _DEATH.findall(text)]
    deaths = [f"Its worker {death(status)}. " for status in statuses if status not in (0, -15)]  # -15 ends any job
    return f'{"".join(deaths[-1:])}Its log {log} ends: "{" | ".join(telling[-_LINES:])}"'
