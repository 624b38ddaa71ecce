"""What `doctor` prints."""

import textwrap
from collections.abc import Iterable

from openmm_rare._doctor.findings import Finding, Level

_LABELS = {Level.FINE: "ok", Level.NOTE: "note", Level.FAULT: "FAULT"}


def print_findings(findings: Iterable[Finding]) -> bool:
    """Print each finding as it comes, and then the remedies. Return whether nothing must change."""
    seen = []
    for finding in findings:
        seen.append(finding)
        print(_wrapped(f"{_LABELS[finding.level]:6} {finding.subject:15} ", finding.text), flush=True)
    for level, heading in ((Level.NOTE, "Consider:"), (Level.FAULT, "Change:")):
        subjects: dict[str, dict[str, None]] = {}
        for finding in seen:
            if finding.level is level:
                subjects.setdefault(finding.remedy, {})[finding.subject] = None
        if subjects:  # not wrapped, so that commands can be copied
            print(f"\n{heading}", *(f"- {', '.join(names)}: {remedy}" for remedy, names in subjects.items()), sep="\n")
    sound = all(finding.level is not Level.FAULT for finding in seen)
    if sound:
        print("\nNothing must change.")
    return sound


def _wrapped(start: str, text: str) -> str:
    indent = " " * len(start)
    return textwrap.fill(
        text, 120, initial_indent=start, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
