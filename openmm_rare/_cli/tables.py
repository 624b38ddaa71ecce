"""What `profile` and `compare` print: tables as CSV."""

import csv
import sys
from typing import Any

import numpy as np


def print_profile(variables: list[str], name: str, profile: dict[str, Any]) -> None:
    """Print a row for each bin that has a value: its centre, the value under the heading `name`, and its error."""
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow([*variables, name, "stderr"])
    for cell in zip(*np.nonzero(np.isfinite(profile["value"])), strict=True):
        centres = (axis[index : index + 2].mean() for axis, index in zip(profile["edges"], cell, strict=True))
        writer.writerow(
            [*(f"{centre:.6g}" for centre in centres), *(f"{profile[key][cell]:.4g}" for key in ("value", "stderr"))]
        )


def print_comparison(entries: list[dict[str, Any]]) -> None:
    """Print the entries of `Run.compare_paths`, a row for each interface."""
    writer, keys = csv.writer(sys.stdout, lineterminator="\n"), ("reactive", "unreactive", "difference")
    writer.writerow(["interface", *(name for key in keys for name in (key, "stderr"))])
    for entry in entries:
        cells = [(f"{one.value:.5g}", f"{one.stderr:.2g}") if one else ("", "") for one in map(entry.get, keys)]
        writer.writerow([f"{entry['interface']:.6g}", *(cell for pair in cells for cell in pair)])
