"""The methods by name."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from pydantic import BaseModel

from openmm_rare._analysis.efficiency import SCHEMES
from openmm_rare._errors import InputError
from openmm_rare._methods.base import Method, Problem
from openmm_rare._methods.direct import Direct, DirectSettings
from openmm_rare._methods.ffs.method import Ffs
from openmm_rare._methods.ffs.settings import BranchingSettings, FfsSettings, check_trials
from openmm_rare._methods.tis.method import Tis
from openmm_rare._methods.tis.settings import TisSettings
from openmm_rare._model.dynamics import Dynamics


@dataclass(frozen=True)
class Entry:
    build: Callable[[Problem, Any], Method]
    settings: type[BaseModel]  # of its own table, [sampling.NAME]
    needs_order: bool
    needs_detailed_balance: bool = False
    needs_noise: bool = False
    paths_at_once: float = 10  # that are kept from one sitting, so that they come from all through the run
    check: Callable[[Any, tuple[float, ...] | None], None] = lambda *_: None  # of its settings against the interfaces

    def objection(self, dynamics: Dynamics) -> str | None:
        if self.needs_detailed_balance and dynamics.drift:
            return "integrates backward in time, which needs detailed balance, and a drift need not have it"
        if self.needs_noise and dynamics.kind == "nve":
            return "fires many trials from one state, and without noise they would all be the same trajectory"
        return None


METHODS: dict[str, Entry] = {
    "direct": Entry(Direct, DirectSettings, needs_order=False),
    "tis": Entry(Tis, TisSettings, needs_order=True, needs_detailed_balance=True),
    **{
        str(scheme): Entry(
            partial(Ffs, scheme),
            FfsSettings if scheme == "ffs" else BranchingSettings,
            needs_order=True,
            needs_noise=True,
            paths_at_once=math.inf,
            check=check_trials,
        )
        for scheme in SCHEMES
    },
}


def refuse_unsuitable(method: str, dynamics: Dynamics) -> None:
    if objection := METHODS[method].objection(dynamics):
        suitable = ", ".join(name for name, entry in METHODS.items() if not entry.objection(dynamics))
        raise InputError(f"{method} {objection}. Use one of: {suitable}.", "sampling.method")
