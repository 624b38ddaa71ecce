"""The papers that more than one method cites."""

from collections.abc import Mapping
from typing import Any

OPENMM_PAPER = "OpenMM: Eastman and others, J. Phys. Chem. B 128, 109 (2024)"
TIS_PAPER = "TIS: van Erp, Moroni and Bolhuis, J. Chem. Phys. 118, 7762 (2003)"
TIS_EXTENSIONS_PAPER = "Extensions of TIS: van Erp and Bolhuis, J. Comput. Phys. 205, 157 (2005)"
TPS_PAPER = "TPS: Dellago, Bolhuis, Csajka and Chandler, J. Chem. Phys. 108, 1964 (1998)"


def move_papers(move: object) -> list[str]:
    """Return the papers to cite for the value of a method's key `move`."""
    if move == "one-way":
        return ["One-way shooting: Bolhuis, J. Phys.: Condens. Matter 15, S113 (2003)"]
    return [TIS_EXTENSIONS_PAPER] if move in ("cbmc", "jets") else []


def fencing_papers(entries: Mapping[str, Any]) -> list[str]:
    """Return the paper on wire fencing, if the entries of a result show that it was used."""
    paper = "Wire fencing: Zhang, Riccardi and van Erp, J. Chem. Phys. 158, 024113 (2023)"
    return [] if entries.get("cap") is None else [paper]
