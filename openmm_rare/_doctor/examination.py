"""All the tests of a node, in order."""

from collections.abc import Iterator
from pathlib import Path

from openmm_rare._doctor.cores import examine_cores
from openmm_rare._doctor.file_systems import examine_file_systems
from openmm_rare._doctor.findings import Finding
from openmm_rare._doctor.platforms import examine_platforms


def examine(directory: Path, platform: str) -> Iterator[Finding]:
    """Yield the findings on this node, for runs in `directory` with `--platform platform`."""
    gpus = yield from examine_platforms(platform)
    yield from examine_cores(gpus)
    yield from examine_file_systems(directory)
