"""The papers to cite for what a run used."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel

_OPENMM = "OpenMM: Eastman and others, J. Phys. Chem. B 128, 109 (2024)"
_TIS = "TIS: van Erp, Moroni and Bolhuis, J. Chem. Phys. 118, 7762 (2003)"
_ELABORATED = "Extensions of TIS: van Erp and Bolhuis, J. Comput. Phys. 205, 157 (2005)"
_TPS = "TPS: Dellago, Bolhuis, Csajka and Chandler, J. Chem. Phys. 108, 1964 (1998)"
_FFS = "Forward flux sampling: Allen, Frenkel and ten Wolde, J. Chem. Phys. 124, 194111 (2006)"
_PAPERS = {
    "direct": [],
    "tis": [_TIS, _ELABORATED],
    "retis": [_TIS, "RETIS: van Erp, Phys. Rev. Lett. 98, 268301 (2007)"],
    "pptis": ["PPTIS: Moroni, Bolhuis and van Erp, J. Chem. Phys. 120, 4055 (2004)", _ELABORATED],
    "time-tis": [_TIS, _ELABORATED],
    "tps": [_TPS],
    "tps-rate": [_TPS, "The TPS rate: Dellago, Bolhuis and Chandler, J. Chem. Phys. 110, 6617 (1999)"],
    "nested-tps": [_TPS, "Nested TPS: Bolhuis and Csanyi, Phys. Rev. Lett. 120, 250601 (2018)"],
    "committor": ["The committor histogram: Peters, J. Chem. Phys. 125, 241101 (2006)"],
    "reactive-flux": [
        "Reactive flux: Ruiz-Montero, Frenkel and Brey, Mol. Phys. 90, 925 (1997)",
        _ELABORATED,
        "MBAR: Shirts and Chodera, J. Chem. Phys. 129, 124105 (2008)",
    ],
    "ffs": [_FFS],
    "branched-growth": [_FFS],
    "rosenbluth": [_FFS],
}


def citations(method: str, settings: BaseModel, entries: Mapping[str, Any]) -> list[str]:
    move = getattr(settings, "move", None)
    used = {
        "Wire fencing: Zhang, Riccardi and van Erp, J. Chem. Phys. 158, 024113 (2023)": entries.get("cap") is not None,
        "Infinite swapping: Roet, Zhang and van Erp, J. Phys. Chem. A 126, 8878 (2022)": (
            getattr(settings, "swapping", None) == "infinite"
        ),
        "One-way shooting: Bolhuis, J. Phys.: Condens. Matter 15, S113 (2003)": move == "one-way",
        _ELABORATED: move in ("cbmc", "jets") or (method == "retis" and "activation_energy" in entries),
    }
    return list(dict.fromkeys([*_PAPERS.get(method, []), *(paper for paper in used if used[paper]), _OPENMM]))
