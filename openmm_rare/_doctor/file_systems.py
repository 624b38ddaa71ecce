"""Testing each folder in a process of its own, since a network file system may hang."""

from collections.abc import Iterator
from pathlib import Path

from openmm_rare._doctor.findings import Finding, fault
from openmm_rare._doctor.isolation import LostError, isolated


def examine_file_systems(directory: Path) -> Iterator[Finding]:
    """Yield the findings on the run directory, the temporary directory and the cache of compiled code."""
    for subject, test, *arguments in (
        ("run directory", "run_directory", directory),
        ("temporary files", "temporary_directory"),
        ("code cache", "code_cache"),
    ):
        try:
            yield from isolated(f"openmm_rare._doctor.folders:{test}", subject, *arguments, plugins=False)
        except LostError as error:
            yield fault(subject, f"the test {error}", "Choose another place, or tell the node's administrators.")
